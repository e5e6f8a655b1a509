"""Turns a manifest's checked data into desired keys, with the defaults filled in."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any, NamedTuple

from reconciler import destinations
from reconciler.core.clock import parse_duration
from reconciler.core.errors import Diagnostic
from reconciler.core.text import did_you_mean, sanitize
from reconciler.manifest.declared import EXPIRY_FIELDS, DeclaredKey
from reconciler.manifest.destination_settings import find_names_spoiled_by_handle
from reconciler.manifest.document import Document, FieldPath
from reconciler.manifest.field_names import manifest_name_for
from reconciler.manifest.limits import MAX_ERRORS
from reconciler.manifest.structure import SchemaCheck
from reconciler.model.addresses import AccessEntry
from reconciler.model.destination import Destination, in_delivery_order
from reconciler.model.keys import HashData, Json, parse_optional_time
from reconciler.model.manifest import DesiredKey, Manifest, NamedEndpoint, Policy, Rotation
from reconciler.model.record import DEFAULT_OVERLAP

_HINTS_BY_REQUIRED_FIELD = {
    "roles": "",
    "ipAccessList": " Write [0.0.0.0/0] to allow every address.",
}


class BuiltManifest(NamedTuple):
    """The valid parts of a manifest, and the errors that were found while building them."""

    manifest: Manifest
    errors: list[Diagnostic]


class _BuiltKeys(NamedTuple):
    valid_keys: dict[str, DesiredKey]
    errors: list[Diagnostic]


def build_manifest(schema_check: SchemaCheck, document: Document) -> BuiltManifest:
    """Build a manifest from the parts of its data that passed the schema check.

    The valid parts are built even if other parts are invalid, so that one run reports all errors.
    """
    if _is_unusable(schema_check):
        return BuiltManifest(Manifest(keys={}), errors=[])

    data = schema_check.data
    invalid_paths = _paths_containing_errors(schema_check)
    built_keys = _build_keys(_declared_keys(data, document), invalid_paths)

    valid_sections = {name: value for name, value in data.items() if (name,) not in invalid_paths}
    manifest = Manifest(
        keys=built_keys.valid_keys,
        organization_id=data.get("organizationId"),
        role_model=data.get("roleModel", "auto"),
        backend=data.get("backend"),
        policy=_build_policy(valid_sections.get("policy") or {}),
        scope=_build_scope(valid_sections.get("scope")),
        forget=frozenset(valid_sections.get("forget") or ()),
    )
    return BuiltManifest(manifest, built_keys.errors)


def _is_unusable(schema_check: SchemaCheck) -> bool:
    """Return whether a manifest's schema errors leave no part that is known to be valid."""
    error_paths = schema_check.errors_by_path.keys()
    root_is_invalid = () in error_paths
    keys_section_is_invalid = ("keys",) in error_paths
    # Errors past the limit are not listed, so any part of the manifest might have one.
    has_unlisted_errors = len(error_paths) >= MAX_ERRORS
    return root_is_invalid or keys_section_is_invalid or has_unlisted_errors


def _paths_containing_errors(schema_check: SchemaCheck) -> set[FieldPath]:
    """Return the path of every field that has a schema error, and the paths of its ancestors.

    An error at ("keys", "etl", "state") also marks ("keys", "etl") and ("keys",).
    """
    paths = set()
    for error_path in schema_check.errors_by_path:
        for length in range(1, len(error_path) + 1):
            paths.add(error_path[:length])
    return paths


def _declared_keys(data: Json, document: Document) -> Iterator[DeclaredKey]:
    """Yield each entry of a manifest's `keys:` section, combined with the manifest's defaults.

    Anything that is not a mapping is skipped, because the schema check has reported it already.
    """
    defaults = data.get("defaults") or {}
    if not isinstance(defaults, dict):
        return

    for handle, fields in data["keys"].items():
        if isinstance(fields, dict):
            yield DeclaredKey(
                handle=handle, explicit_fields=fields, defaults=defaults, document=document
            )


def _build_keys(declared_keys: Iterator[DeclaredKey], invalid_paths: set[FieldPath]) -> _BuiltKeys:
    """Build each of a manifest's keys that is valid, and collect the errors of the other keys.

    `invalid_paths` names the parts of the manifest that failed the schema check.
    """
    valid_keys = {}
    errors: list[Diagnostic] = []
    defaults_are_invalid = ("defaults",) in invalid_paths

    for key in declared_keys:
        has_schema_errors = defaults_are_invalid or ("keys", key.handle) in invalid_paths
        field_errors = _find_field_errors(key, has_schema_errors=has_schema_errors)
        errors += field_errors

        if not has_schema_errors and not field_errors:
            try:
                valid_keys[key.handle] = _build_key(key)
            except ValueError as error:
                # A secret store, such as Vault, has rejected its settings in the `secret:` block.
                errors.append(Diagnostic(f"{key.handle}: {error}", key.location_of("secret")))

        if len(errors) > MAX_ERRORS:
            break
    return _BuiltKeys(valid_keys, errors)


def _find_field_errors(key: DeclaredKey, *, has_schema_errors: bool) -> list[Diagnostic]:
    """Return the errors in a manifest key's fields that the schema check cannot find."""
    errors = [
        *_find_conflicting_fields(key),
        *_find_missing_fields(key, has_schema_errors=has_schema_errors),
    ]
    if not has_schema_errors:
        # A setting such as `path: apps/{handle}` must stay valid with the key's name filled in.
        errors += find_names_spoiled_by_handle(key)
    return errors


def _find_conflicting_fields(key: DeclaredKey) -> Iterator[Diagnostic]:
    """Yield an error for each pair of fields that a key, or its defaults, may not set together."""
    key_path = ("keys", key.handle)
    document = key.document

    expiry_message = "`expireAt` and `expireAfter` exclude each other. Remove one of them."
    if _sets_both_expiry_fields(key.explicit_fields):
        yield Diagnostic(expiry_message, document.location_of_name((*key_path, "expireAfter")))
    if _sets_both_expiry_fields(key.defaults):
        yield Diagnostic(expiry_message, document.location_of_name(("defaults", "expireAfter")))

    if key.explicit_fields.get("hashData") and key.explicit_fields.get("secret"):
        message = "`secret` cannot go with `hashData`: keyctl never sees this key's secret."
        yield Diagnostic(message, key.location_of("secret"))


def _sets_both_expiry_fields(fields: Json) -> bool:
    """Return whether both `expireAt` and `expireAfter` have a value."""
    return all(fields.get(name) for name in EXPIRY_FIELDS)


def _find_missing_fields(key: DeclaredKey, *, has_schema_errors: bool) -> Iterator[Diagnostic]:
    """Yield an error for each required field that neither a key nor the defaults give."""
    for name, hint in _HINTS_BY_REQUIRED_FIELD.items():
        if name in key.fields:
            continue

        # If the field is there under a wrong name, the schema check has reported that already.
        if has_schema_errors and _is_misspelled(name, key):
            continue

        message = f"{sanitize(key.handle)}: `{name}` is required, here or in `defaults`.{hint}"
        yield Diagnostic(message, key.location_of())


def _is_misspelled(name: str, key: DeclaredKey) -> bool:
    """Return whether a key has a required field under a misspelled name, or the API's name."""
    if did_you_mean(name, key.fields):
        return True
    return any(manifest_name_for(written_name) == name for written_name in key.fields)


def _build_key(key: DeclaredKey) -> DesiredKey:
    """Convert a key's validated manifest fields to the typed form that the planner works with.

    Raises ValueError if the key's `secret:` block breaks a rule of the secret store that it names.
    """
    fields = key.fields
    return DesiredKey(
        handle=key.handle,
        name=fields.get("name", key.handle),
        roles=tuple(fields["roles"]),
        state=fields.get("state", "enabled"),
        expire_at=parse_optional_time(fields.get("expireAt")),
        expire_after=_parse_optional_duration(fields.get("expireAfter")),
        access_list=frozenset(_build_access_entry(entry) for entry in fields["ipAccessList"]),
        hash_data=_build_hash_data(fields.get("hashData")),
        destinations=_build_destinations(key),
        prevent_destroy=fields.get("preventDestroy", False),
        rotation=_build_rotation(fields.get("rotation")),
        import_id=fields.get("importId"),
        moved_from=fields.get("movedFrom"),
        location_of=key.location_of,
        endpoints=_build_endpoints(fields.get("queryEndpoints")),
        ignores_endpoints=fields.get("queryEndpoints") == "ignore",
        owner=fields.get("owner") or None,
        max_overlap=_build_max_overlap(fields),
    )


def _build_access_entry(entry: str | Json) -> AccessEntry:
    """Convert an item of `ipAccessList`, which is an IP range or a mapping with a description."""
    if isinstance(entry, str):
        return AccessEntry(entry)
    return AccessEntry(entry["source"], entry.get("description") or "")


def _build_hash_data(hashes: Json | None) -> HashData | None:
    """Convert a key's optional `hashData:`, the hashes of a credential that its owner made."""
    if not hashes:
        return None
    return HashData(
        key_id_hash=hashes["keyIdHash"],
        key_id_suffix=hashes["keyIdSuffix"],
        key_secret_hash=hashes["keySecretHash"],
    )


def _build_destinations(key: DeclaredKey) -> tuple[Destination, ...]:
    """Return the stores that a key's secret is delivered to, as its `secret:` block lists them."""
    knows_only_hash_of_secret = bool(key.fields.get("hashData"))
    if knows_only_hash_of_secret:
        return ()  # The key's owner has the secret, and keyctl has nothing to deliver.

    secret_block = key.fields.get("secret")
    if not secret_block:
        return (destinations.DEFAULT,)

    stores = destinations.read(secret_block, key.handle)
    # In a path such as `apps/{handle}`, fill in the key's name in the manifest (its handle).
    return in_delivery_order(store.with_handle(key.handle) for store in stores)


def _build_rotation(rotation: Json | None) -> Rotation | None:
    """Convert a key's optional `rotation:` block, which says when to replace the key."""
    if rotation is None:
        return None

    overlap = DEFAULT_OVERLAP
    if "overlap" in rotation:
        overlap = parse_duration(rotation["overlap"])

    return Rotation(
        every=_parse_optional_duration(rotation.get("every")),
        overlap=overlap,
        trigger=rotation.get("trigger") or None,
    )


def _build_endpoints(query_endpoints: Any) -> tuple[NamedEndpoint, ...] | None:
    """Convert a key's `queryEndpoints:` list, or return None if the field is absent or `ignore`."""
    if not isinstance(query_endpoints, list):
        return None
    return tuple(
        NamedEndpoint(service=entry["service"], endpoint=entry.get("endpoint"))
        for entry in query_endpoints
    )


def _build_max_overlap(fields: Json) -> timedelta | None:
    """Return a key's `maxOverlap`, the longest that its old key may keep working after a rotation.

    Return None if the setting is absent or zero. A key with `hashData` ignores the setting, because
    it is never rotated: only its owner can make a new credential.
    """
    if fields.get("hashData"):
        return None

    max_overlap = _parse_optional_duration(fields.get("maxOverlap"))
    if max_overlap == timedelta(0):
        return None
    return max_overlap


def _build_policy(policy: Json) -> Policy:
    """Convert a manifest's `policy:` section, which holds the rules that all keys must meet."""
    return Policy(
        require_expiry=policy.get("requireExpiry", False),
        max_lifetime=_parse_optional_duration(policy.get("maxLifetime")),
        forbid_open_access=policy.get("forbidOpenAccess", False),
        forbidden_roles=tuple(policy.get("forbiddenRoles", ())),
        exempt=frozenset(policy.get("exempt", ())),
        max_deletes=policy.get("maxDeletes"),
    )


def _build_scope(name_patterns: list[str] | None) -> tuple[str, ...] | None:
    """Convert a manifest's optional `scope:`, the globs for the key names that it covers."""
    if name_patterns is None:
        return None
    return tuple(name_patterns)


def _parse_optional_duration(text: str | None) -> timedelta | None:
    if not text:
        return None
    return parse_duration(text)
