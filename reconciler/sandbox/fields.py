"""Checks the fields of a request's body, and rewrites them as the real server might."""

import base64
import ipaddress
from collections.abc import Collection
from datetime import UTC, datetime
from typing import Any

from reconciler.sandbox.behaviour import Behaviour
from reconciler.sandbox.messages import Json, bad_request
from reconciler.sandbox.roles import LEGACY

_EDITABLE_FIELDS = {"name", "state", "expireAt", "ipAccessList", "roles", "assignedRoleIds"}
_SHA256_BYTES = 32


def format_time(moment: datetime) -> str:
    """Format a time as the API does, such as `2030-01-31T12:00:00.000Z`."""
    iso_text = moment.astimezone(UTC).isoformat(timespec="milliseconds")
    return iso_text.replace("+00:00", "Z")


def parse_time(value: Any, field_name: str) -> datetime:
    """Parse an ISO 8601 timestamp that has a time zone, or reject the request with a 400."""
    rejection = bad_request(f"'{field_name}' must be an ISO-8601 timestamp")
    try:
        moment = datetime.fromisoformat(value)
    except (TypeError, ValueError):
        raise rejection from None

    if moment.tzinfo is None:
        raise rejection
    return moment


def reject_unknown_fields(body: Json, allowed_names: Collection[str]) -> None:
    """Reject a request with a 400 if its body has a field that is not allowed."""
    for name in sorted(body):
        if name not in allowed_names:
            raise bad_request(f"'{name}' is not allowed")


def read_key_settings(
    body: Json, *, organization_roles: list[Json], now: datetime, behaviour: Behaviour
) -> Json:
    """Validate the body of a request that creates or updates a key, and return what to store."""
    reject_unknown_fields(body, _EDITABLE_FIELDS)

    settings = dict(body)
    if "name" in body:
        settings["name"] = _read_name(body["name"], behaviour)
    if "state" in body:
        _check_state(body["state"])
    if "expireAt" in body:
        settings["expireAt"] = _read_expiry(body["expireAt"], now, behaviour)
        if settings["expireAt"] is None and behaviour.ignores_null_expiry:
            del settings["expireAt"]
    if "ipAccessList" in body:
        settings["ipAccessList"] = _read_access_list(body["ipAccessList"], behaviour)

    # An organization that has no roles of its own still uses the fixed legacy roles.
    if organization_roles:
        _check_custom_roles(body, organization_roles)
    else:
        _check_legacy_roles(body)
    return settings


def _read_name(name: Any, behaviour: Behaviour) -> str:
    """Validate a key's name, and return as much of it as the sandbox is set to store."""
    if not isinstance(name, str) or name == "":
        raise bad_request("'name' must be a non-empty string")

    stored_name = name[: behaviour.longest_name]
    if stored_name != name and not behaviour.cuts_long_names:
        raise bad_request(f"'name' must be at most {behaviour.longest_name} characters long")
    return stored_name


def _check_state(state: Any) -> None:
    if state not in ("enabled", "disabled"):
        raise bad_request("'state' must be 'enabled' or 'disabled'")


def _read_expiry(value: Any, now: datetime, behaviour: Behaviour) -> str | None:
    """Validate the `expireAt` of a request to the fake API, and return the text to store.

    None means no expiry. `behaviour` holds the switches with which tests vary the fake API.
    """
    if value in (None, ""):
        return None

    expiry = parse_time(value, field_name="expireAt")
    if expiry <= now and not behaviour.accepts_past_expiry:
        raise bad_request("'expireAt' must be in the future")

    rewrites_in_standard_format = behaviour.respells_settings
    if rewrites_in_standard_format:
        return format_time(expiry)
    return str(value)


def _read_access_list(entries: Any, behaviour: Behaviour) -> list[Json]:
    """Validate a key's `ipAccessList`, and return the entries that the sandbox stores."""
    normalized_entries = []
    try:
        for entry in entries:
            network = ipaddress.ip_network(str(entry["source"]), strict=False)
            if network.version == 6 and not behaviour.accepts_ipv6:
                raise bad_request("'ipAccessList' takes only IPv4 addresses")
            description = entry.get("description") or ""
            normalized_entries.append({"source": str(network), "description": description})
    except (KeyError, TypeError, ValueError):
        raise bad_request("'ipAccessList' needs an IP or CIDR in each 'source'") from None

    if not behaviour.respells_settings:
        return list(entries)  # The sandbox is set to store the list exactly as it was sent.
    # The real server might normalize and reorder the list. Do both, so that a client cannot rely on
    # getting back exactly what it sent.
    return sorted(normalized_entries, key=lambda entry: entry["source"], reverse=True)


def _check_custom_roles(body: Json, organization_roles: list[Json]) -> None:
    """Validate a request's roles for an organization that assigns roles by their IDs."""
    if "roles" in body:
        raise bad_request(
            "Organization has migrated to Custom Roles. Use 'assignedRoleIds' instead of 'roles'."
        )
    role_ids = [role["id"] for role in organization_roles]
    _check_roles_exist(body, field_name="assignedRoleIds", known_roles=role_ids)


def _check_legacy_roles(body: Json) -> None:
    """Validate a request's roles for an organization that uses the fixed legacy role names."""
    if "assignedRoleIds" in body:
        raise bad_request("Organization has not migrated to Custom Roles. Use 'roles'.")
    _check_roles_exist(body, field_name="roles", known_roles=list(LEGACY))


def _check_roles_exist(body: Json, *, field_name: str, known_roles: list[str]) -> None:
    """Reject a request with a 400 unless this field is absent or is a list of known roles."""
    roles = body.get(field_name, [])
    is_valid = isinstance(roles, list) and all(role in known_roles for role in roles)
    if not is_valid:
        raise bad_request(f"'{field_name}' holds an unknown role")


def read_hash_data(value: Any) -> Json:
    """Validate `hashData`, the hashes of a credential that the client made, and return a copy."""
    if not _is_valid_hash_data(value):
        raise bad_request("'hashData' needs two base64 SHA-256 hashes and a 4-character suffix")
    return dict(value)


def _is_valid_hash_data(value: Any) -> bool:
    """Return whether a JSON value holds two base64 SHA-256 hashes and a 4-character suffix."""
    try:
        key_id_hash = base64.b64decode(value["keyIdHash"], validate=True)
        secret_hash = base64.b64decode(value["keySecretHash"], validate=True)
        suffix_length = len(value["keyIdSuffix"])
    except (KeyError, TypeError, ValueError):
        return False

    hashes_are_sha256 = len(key_id_hash) == _SHA256_BYTES and len(secret_hash) == _SHA256_BYTES
    return hashes_are_sha256 and suffix_length == 4
