"""Converts between the API's JSON and keyctl's values.

Unknown fields of a reply are ignored. Most fields that are missing, or have the wrong type, are
read as empty.
"""

import ipaddress
import re
from collections.abc import Iterable, Mapping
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
    KeyEvent,
    LiveKey,
    Role,
    Settings,
)

# A role with any of these permissions counts as an admin role.
_ADMIN_PERMISSIONS = (
    "control-plane:organization:manage",
    "control-plane:organization:create-api-keys",
    "control-plane:organization:update-api-keys",
    "control-plane:organization:delete-api-keys",
    "control-plane:organization:manage-api-keys",
)
_FIELD_BY_ACTIVITY_TYPE = {"key_create": "created", "key_delete": "deleted"}
_FIELD_BY_UPDATE_TYPE = {
    "created": "created",
    "deleted": "deleted",
    "name-changed": "name",
    "state-changed": "state",
    "date-changed": "expireAt",
    "ip-access-list-changed": "ipAccessList",
}
_LONGEST_QUOTED_TIMESTAMP = 60


def key_request_body(settings: Settings, fields: Iterable[str]) -> Json:
    """Build the body of a request that sets these fields of a key to their values in `settings`."""
    settings_json = settings.to_json()
    body = {field: settings_json[field] for field in fields}
    if "roles" not in body:
        return body

    # The API takes the fixed legacy roles in one field, and all other roles in another.
    role_ids = [role["id"] for role in body.pop("roles")]
    if settings.roles.issubset(LEGACY_ROLES):
        body["roles"] = role_ids
    else:
        body["assignedRoleIds"] = role_ids
    return body


def as_text(value: Any) -> str:
    """Return a JSON value as text, or "" if it is not a string.

    The text is trimmed, as a manifest's text is. Characters that UTF-8 cannot encode are replaced.
    """
    if not isinstance(value, str):
        return ""
    return value.encode(errors="replace").decode().strip()


def as_texts(value: Any) -> list[str]:
    """Return the items of a JSON list as text, or an empty list if the value is not a list."""
    if not isinstance(value, list):
        return []
    return [as_text(item) for item in value]


def as_object(value: Any) -> Json:
    """Return a JSON value if it is an object, and otherwise an empty object."""
    if not isinstance(value, dict):
        return {}
    return value


def as_objects(value: Any) -> list[Json]:
    """Return the objects in a JSON list, or an empty list if the value is not a list."""
    if not isinstance(value, list):
        return []
    return [item for item in value if isinstance(item, dict)]


def as_safe_id(value: Any) -> str | None:
    """Return a JSON value if it is an ID that is safe in a URL path and in output, or else None."""
    if isinstance(value, str) and re.fullmatch(r"[\w-]{1,100}", value, re.ASCII):
        return value
    return None


def objects_by_id(rows: list[Any]) -> dict[str, Json]:
    """Index the objects in a JSON list by their `id`, leaving out any that has no usable ID."""
    rows_by_id = {}
    for row in as_objects(rows):
        row_id = as_safe_id(row.get("id"))
        if row_id is not None:
            rows_by_id[row_id] = row
    return rows_by_id


def parse_role(row: Json) -> Role:
    """Convert a row of the API's list of roles, and work out whether it is an admin role."""
    role_id = as_text(row.get("id"))
    name = as_text(row.get("name")) or role_id

    has_admin_permission = bool(_granted_admin_permissions(as_objects(row.get("policies"))))
    return Role(role_id, name, is_admin=has_admin_permission or _is_named_admin(name))


def _is_named_admin(role_name: str) -> bool:
    return role_name.casefold() == "admin"


def _granted_admin_permissions(policies: list[Json]) -> set[str]:
    """Return the admin permissions that some policy of a role allows and no policy denies."""
    allowed: set[str] = set()
    denied: set[str] = set()
    for policy in policies:
        effect = as_text(policy.get("allowDeny")).upper() or "ALLOW"
        permissions = _admin_permissions_matching(as_texts(policy.get("permissions")))
        if effect == "ALLOW":
            allowed |= permissions
        elif effect == "DENY":
            denied |= permissions
    return allowed - denied


def _admin_permissions_matching(patterns: list[str]) -> set[str]:
    """Return the admin permissions that match any of these patterns, which may hold wildcards."""
    matches = set()
    for permission in _ADMIN_PERMISSIONS:
        if any(fnmatchcase(permission, pattern) for pattern in patterns):
            matches.add(permission)
    return matches


def parse_assigned_roles(key_row: Json) -> list[Role]:
    """Return the roles that the API lists in a key's `assignedRoles`."""
    return [_parse_assigned_role(entry) for entry in as_objects(key_row.get("assignedRoles"))]


def _parse_assigned_role(entry: Json) -> Role:
    """Convert one entry of `assignedRoles`, in the API's JSON for a key, to a Role."""
    role_id = as_text(entry.get("roleId"))
    name = as_text(entry.get("roleName")) or role_id
    # `is_verified` means that keyctl knows what the role permits. The entry lists no permissions,
    # so keyctl knows that only for ClickHouse's built-in roles, which are called system roles.
    is_system_role = entry.get("roleName") in SYSTEM_ROLES and entry.get("roleType") != "custom"
    return Role(role_id, name, is_admin=_is_named_admin(name), is_verified=is_system_role)


def parse_key(row: Any, organization_roles: Mapping[str, Role]) -> LiveKey:
    """Convert the API's JSON for a key. `organization_roles` holds the known roles by ID."""
    key_id = as_safe_id(as_object(row).get("id"))
    if key_id is None:
        raise ApiError("the API sent a key without an ID, so its reply cannot be trusted.")

    settings = Settings(
        name=as_text(row.get("name")),
        roles=_parse_key_roles(row, organization_roles),
        state=as_text(row.get("state")).lower() or "enabled",
        expire_at=_parse_time_field(row, "expireAt"),
        access_list=_parse_access_list(row),
    )
    return LiveKey(
        id=key_id,
        settings=settings,
        suffix=as_text(row.get("keySuffix")) or None,
        created_at=_parse_time_field(row, "createdAt"),
        used_at=_parse_time_field(row, "usedAt"),
    )


def _parse_key_roles(key_row: Json, organization_roles: Mapping[str, Role]) -> frozenset[Role]:
    """Return the roles of a key, from the API's JSON for the key.

    An organization uses either the fixed legacy roles, which are in the field `roles`, or custom
    roles, which are in `assignedRoles`. With custom roles, `roles` is empty or out of date.
    """
    # An organization has either all of the legacy roles or none, so looking for one is enough.
    uses_legacy_roles = LEGACY_ROLES[0].id in organization_roles
    if uses_legacy_roles:
        key_roles = [Role(id=name, name=name) for name in as_texts(key_row.get("roles"))]
    else:
        key_roles = parse_assigned_roles(key_row)

    # Prefer the organization's record of each role, which also says what the role permits.
    return frozenset(organization_roles.get(role.id, role) for role in key_roles)


def _parse_access_list(key_row: Json) -> frozenset[AccessEntry]:
    """Return the entries of a key's IP access list."""
    entries = []
    for entry in as_objects(key_row.get("ipAccessList")):
        source = _normalize_source(as_text(entry.get("source")))
        description = as_text(entry.get("description"))
        entries.append(AccessEntry(source, description))
    return frozenset(entries)


@lru_cache(maxsize=4096)
def _normalize_source(source: str) -> str:
    """Return an IP address or network in keyctl's standard spelling, and other text unchanged."""
    try:
        return format_network(ipaddress.ip_network(source, strict=False))
    except ValueError:
        return source


def _parse_time_field(row: Json, field: str) -> datetime | None:
    """Return the timestamp in a JSON field, or None if the field is absent or empty."""
    if not row.get(field):
        return None

    timestamp = str(row[field])
    try:
        return parse_time(timestamp)
    except ValueError:
        quoted = quote(timestamp, _LONGEST_QUOTED_TIMESTAMP)
        raise ApiError(f"the API sent {quoted} as `{field}`, which is not a timestamp.") from None


def parse_activity(row: Json) -> Activity | None:
    """Convert a row of the activity log. Return None if it is not about a key, or has no time."""
    if not row.get("targetKeyId"):
        return None
    happened_at = _parse_time_field(row, "createdAt")
    if happened_at is None:
        return None

    return Activity(
        key_id=as_text(row["targetKeyId"]),
        field=_changed_field(row),
        at=happened_at,
        actor_type=as_text(row.get("actorType")),
        actor=as_text(row.get("actorDetails")) or as_text(row.get("actorId")),
        user_agent=as_text(row.get("userAgent")),
    )


def parse_key_event(row: Json) -> KeyEvent:
    """Convert a row of the activity log to a KeyEvent, leaving any unreadable part empty.

    The events show what was done with a leaked key. An incomplete row is still evidence, so this
    function rejects no row.
    """
    try:
        happened_at = _parse_time_field(row, "createdAt")
    except ApiError:
        happened_at = None

    return KeyEvent(
        field=_changed_field(row),
        key_id=_strip_type_prefix(as_text(row.get("targetKeyId"))),
        at=happened_at,
        actor_id=_strip_type_prefix(as_text(row.get("actorId"))),
        actor_details=as_text(row.get("actorDetails")),
    )


def _strip_type_prefix(reference: str) -> str:
    """Return the ID in a reference, which the API writes either bare or as in `apiKey/ID`."""
    return reference.rpartition("/")[2]


def _changed_field(row: Json) -> str:
    """Say what happened to an API key, according to one row of the activity log.

    Return "created", "deleted", the name of the changed setting (such as "roles"), or "" if the row
    is not recognized.
    """
    # The API reports a creation or a deletion either in `type` or in `keyUpdateType`.
    activity_type = as_text(row.get("type"))
    if activity_type in _FIELD_BY_ACTIVITY_TYPE:
        return _FIELD_BY_ACTIVITY_TYPE[activity_type]

    update_type = as_text(row.get("keyUpdateType"))
    if "role" in update_type:  # Any kind of update that mentions roles counts as a change of roles.
        return "roles"
    return _FIELD_BY_UPDATE_TYPE.get(update_type, "")
