"""Checks the body of a create or an update, and rewrites it as the real server might."""

import base64
import ipaddress
from datetime import UTC, datetime
from typing import Any

from reconciler.sandbox.messages import Json, bad_request
from reconciler.sandbox.roles import LEGACY

MIGRATED = "Organization has migrated to Custom Roles. Use 'assignedRoleIds' instead of 'roles'."
_EDITABLE = {"name", "state", "expireAt", "ipAccessList", "roles", "assignedRoleIds"}


def stamp(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def read_time(value: Any, field: str) -> datetime:
    try:
        moment = datetime.fromisoformat(value)
    except (TypeError, ValueError):
        moment = None
    if moment is None or moment.tzinfo is None:
        raise bad_request(f"'{field}' must be an ISO-8601 timestamp")
    return moment


def settings(body: Json, roles: list[Json], now: datetime) -> Json:
    """The stored form of the settings in `body`. No `roles` means a legacy organization."""
    if unknown := sorted(set(body) - _EDITABLE):
        raise bad_request(f"'{unknown[0]}' is not allowed")
    stored = dict(body)
    if "name" in body and not (isinstance(body["name"], str) and body["name"]):
        raise bad_request("'name' must be a non-empty string")
    if body.get("state", "enabled") not in ("enabled", "disabled"):
        raise bad_request("'state' must be 'enabled' or 'disabled'")
    if "expireAt" in body:
        stored["expireAt"] = _expiry(body["expireAt"], now)
    if "ipAccessList" in body:
        stored["ipAccessList"] = _access_list(body["ipAccessList"])
    _check_roles(body, roles)
    return stored


def hash_data(value: Any) -> Json:
    try:
        sizes = {
            len(base64.b64decode(value[name], validate=True))
            for name in ("keyIdHash", "keySecretHash")
        }
        valid = sizes == {32} and len(value["keyIdSuffix"]) == 4
    except (KeyError, TypeError, ValueError):
        valid = False
    if not valid:
        raise bad_request("'hashData' needs two base64 SHA-256 hashes and a 4-character suffix")
    return dict(value)


def _expiry(value: Any, now: datetime) -> str | None:
    if value in (None, ""):
        return None
    moment = read_time(value, "expireAt")
    if moment <= now:
        raise bad_request("'expireAt' must be in the future")
    return stamp(moment)


def _access_list(entries: Any) -> list[Json]:
    try:
        stored = [
            {
                "source": str(ipaddress.ip_network(str(entry["source"]), strict=False)),
                "description": entry.get("description") or "",
            }
            for entry in entries
        ]
    except (KeyError, TypeError, ValueError):
        raise bad_request("'ipAccessList' needs an IP or CIDR in each 'source'") from None
    return sorted(stored, key=lambda entry: entry["source"], reverse=True)


def _check_roles(body: Json, roles: list[Json]) -> None:
    if roles and "roles" in body:
        raise bad_request(MIGRATED)
    if not roles and "assignedRoleIds" in body:
        raise bad_request("Organization has not migrated to Custom Roles. Use 'roles'.")
    field = "assignedRoleIds" if roles else "roles"
    choices = [role["id"] for role in roles] or list(LEGACY)
    given = body.get(field, [])
    if not isinstance(given, list) or any(role not in choices for role in given):
        raise bad_request(f"'{field}' holds an unknown role")
