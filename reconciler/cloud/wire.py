"""The API's JSON, to and from keyctl's values. Unknown fields are ignored."""

import ipaddress
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Any

from reconciler.cloud.failures import ApiError
from reconciler.core.clock import parse_time
from reconciler.core.text import quote
from reconciler.model.addresses import AccessEntry, format_network
from reconciler.model.keys import (
    LEGACY_ROLES,
    SYSTEM_ROLES,
    Activity,
    Json,
    LiveKey,
    Role,
    Settings,
)

_ADMIN_PERMISSIONS = tuple(
    f"control-plane:organization:{name}"
    for name in (
        "manage",
        *(f"{verb}-api-keys" for verb in ("create", "update", "delete", "manage")),
    )
)
_ACTIVITY_FIELDS = {
    "created": "created",
    "deleted": "deleted",
    "name-changed": "name",
    "state-changed": "state",
    "date-changed": "expireAt",
    "ip-access-list-changed": "ipAccessList",
}


def body(settings: Settings, fields: Iterable[str]) -> Json:
    """A request that sets `fields`."""
    data = settings.to_json()
    request = {name: data[name] for name in fields}
    if "roles" in request:
        ids = [role["id"] for role in request.pop("roles")]
        request["roles" if settings.roles <= {*LEGACY_ROLES} else "assignedRoleIds"] = ids
    return request


def text(value: Any) -> str:
    """Trimmed like a manifest's text, and safe to encode."""
    return value.encode(errors="replace").decode().strip() if isinstance(value, str) else ""


def identifier(value: Any) -> str | None:
    """An ID that is safe in a URL path and in any output."""
    safe = isinstance(value, str) and re.fullmatch(r"[\w-]{1,100}", value, re.ASCII)
    return value if safe else None


def objects(value: Any) -> list[Json]:
    return [item for item in value if isinstance(item, dict)] if isinstance(value, list) else []


def texts(value: Any) -> list[str]:
    return [text(item) for item in value] if isinstance(value, list) else []


def _time(row: Json, field: str) -> datetime | None:
    try:
        return parse_time(str(row[field])) if row.get(field) else None
    except ValueError:
        said = quote(str(row[field]), 60)
        raise ApiError(f"the API sent {said} as `{field}`, which is not a timestamp.") from None


@lru_cache(maxsize=4096)
def _source(source: str) -> str:
    try:
        return format_network(ipaddress.ip_network(source, strict=False))
    except ValueError:
        return source


def role(row: Json) -> Role:
    effective: set[str] = set()
    for effect in ("ALLOW", "DENY"):
        named = {
            permission
            for policy in objects(row.get("policies"))
            if (text(policy.get("allowDeny")).upper() or "ALLOW") == effect
            for pattern in texts(policy.get("permissions"))
            for permission in _ADMIN_PERMISSIONS
            if fnmatchcase(permission, pattern)
        }
        effective = named if effect == "ALLOW" else effective - named
    name = text(row.get("name")) or text(row.get("id"))
    return Role(text(row.get("id")), name, bool(effective) or name.casefold() == "admin")


def assigned_roles(row: Json) -> list[Role]:
    return [
        replace(
            role({"id": entry.get("roleId"), "name": entry.get("roleName")}),
            is_verified=entry.get("roleName") in SYSTEM_ROLES and entry.get("roleType") != "custom",
        )
        for entry in objects(row.get("assignedRoles"))
    ]


def key(row: Any, roles: Mapping[str, Role]) -> LiveKey:
    """`roles` are the organization's, by ID. They decide which of a key's role fields is true."""
    key_id = identifier(row.get("id")) if isinstance(row, dict) else None
    if key_id is None:
        raise ApiError("the API sent a key without an ID, so its reply cannot be trusted.")
    if LEGACY_ROLES[0].id in roles:
        held = [Role(name, name) for name in texts(row.get("roles"))]
    else:
        held = assigned_roles(row)
    settings = Settings(
        text(row.get("name")),
        frozenset(roles.get(found.id, found) for found in held),
        text(row.get("state")).lower() or "enabled",
        _time(row, "expireAt"),
        frozenset(
            AccessEntry(_source(text(entry.get("source"))), text(entry.get("description")))
            for entry in objects(row.get("ipAccessList"))
        ),
    )
    suffix = text(row.get("keySuffix")) or None
    return LiveKey(key_id, settings, suffix, _time(row, "createdAt"), _time(row, "usedAt"))


def activity(row: Json) -> Activity | None:
    at = _time(row, "createdAt") if row.get("targetKeyId") else None
    if at is None:
        return None
    kind = text(row.get("keyUpdateType"))
    return Activity(
        text(row["targetKeyId"]),
        "roles" if "role" in kind else _ACTIVITY_FIELDS.get(kind, ""),
        at,
        text(row.get("actorType")),
        text(row.get("actorDetails")) or text(row.get("actorId")),
        text(row.get("userAgent")),
        text(row.get("actorId")),
    )
