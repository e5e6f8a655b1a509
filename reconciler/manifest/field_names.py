"""Finds the manifest's name for a field that an author wrote as the API or Terraform spells it."""

import re

from reconciler.manifest.field_places import all_field_names

# Names that differ only in case, `_` or `-` need no entry, such as `prevent_destroy`.
_FIELDS_BY_FOREIGN_NAME = {
    # The API's names.
    "assignedRoleIds": "roles",
    "assignedRoles": "roles",
    "id": "importId",
    "apiKeyIds": "queryEndpoints",
    "openApiKeys": "queryEndpoints",
    "serviceId": "service",
    "endpointId": "endpoint",
    # The names of Terraform and its ClickHouse provider.
    "expiration_date": "expireAt",
    "ip_access": "ipAccessList",
    "query_api_endpoints": "queryEndpoints",
    "role_ids": "roles",
    "lifecycle": "preventDestroy",
    "keepers": "trigger",
    "triggers": "trigger",
    "replace_triggered_by": "trigger",
    "rotation_days": "every",
    "import": "importId",
    "moved": "movedFrom",
    "removed": "forget",
    "resource": "keys",
    # Words that look more like a field which means something else.
    "endpoints": "queryEndpoints",
    "rotate": "rotation",
    "lifetime": "expireAfter",
    "enabled": "state",
    "disabled": "state",
    "status": "state",
}

_SET_BY_CLICKHOUSE = "ClickHouse sets this value, so remove the field."
_CREDENTIAL = (
    "A manifest never holds a credential, so remove this field. keyctl signs in with "
    "CLICKHOUSE_CLOUD_API_KEY and CLICKHOUSE_CLOUD_API_SECRET."
)
_ADVICE_BY_NAME_WITHOUT_FIELD = {
    "createdAt": _SET_BY_CLICKHOUSE,
    "keySuffix": _SET_BY_CLICKHOUSE,
    "usedAt": _SET_BY_CLICKHOUSE,
    "keyId": f"{_CREDENTIAL} To adopt an existing key, give its resource UUID as `importId`.",
    "keySecret": f"{_CREDENTIAL} To say where a new secret goes, use `secret`.",
    "token_key": _CREDENTIAL,
    "token_secret": _CREDENTIAL,
    "api_url": "A manifest cannot set the API's address. Use --api-url or CLICKHOUSE_API_URL.",
    "create_before_destroy": "A rotation always creates the new key first, so remove this field.",
}


def manifest_name_for(written_name: str) -> str | None:
    """Return the manifest's spelling of a field name, or None if there is no such field.

    Case and separators are ignored, so `expire_at` gives `expireAt`. The API's and Terraform's
    names are translated, so `role_ids` gives `roles`. Typos are not corrected.
    """
    normalized_name = _normalize(written_name)
    for name in all_field_names():
        if _normalize(name) == normalized_name:
            return name
    return _look_up(normalized_name, _FIELDS_BY_FOREIGN_NAME)


def advice_for_name_without_field(written_name: str) -> str | None:
    """Return advice if a name from the API or Terraform has no field in the manifest."""
    return _look_up(_normalize(written_name), _ADVICE_BY_NAME_WITHOUT_FIELD)


def _look_up(normalized_name: str, table: dict[str, str]) -> str | None:
    """Look up an already normalized name in a table, ignoring case and separators in its keys."""
    for name, entry in table.items():
        if _normalize(name) == normalized_name:
            return entry
    return None


def _normalize(name: str) -> str:
    """Remove the case and the separators from a name, so that `expire_at` equals `expireAt`."""
    return re.sub(r"[-_ ]", "", name).casefold()
