"""Turns checked manifest data into desired keys, filling in the defaults."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

from reconciler import destinations
from reconciler.core.clock import parse_duration
from reconciler.core.errors import Diagnostic, SourceLocation
from reconciler.core.text import did_you_mean, sanitize
from reconciler.manifest.structure import MAX_ERRORS
from reconciler.manifest.tree import Document, Path
from reconciler.model.addresses import AccessEntry
from reconciler.model.destination import in_delivery_order
from reconciler.model.keys import HashData, Json, parse_optional_time
from reconciler.model.manifest import DesiredKey, Manifest, NamedEndpoint, Policy, Rotation
from reconciler.model.record import DEFAULT_OVERLAP

_EXPIRY = ("expireAt", "expireAfter")
_REQUIRED = {
    "roles": "",
    "ipAccessList": " Write [0.0.0.0/0] to allow every address.",
}


def build(data: Any, document: Document, broken: list[Path]) -> tuple[Manifest, list[Diagnostic]]:
    """Whatever is sound in `data`, so that its further faults are reported in the same run."""
    # Past MAX_ERRORS, faults go unlisted and nothing is known to be sound.
    if () in broken or ("keys",) in broken or len(broken) >= MAX_ERRORS:
        return Manifest({}), []
    spoiled = {path[:1] for path in broken} | {path[:2] for path in broken}
    defaults = data.get("defaults") or {}
    keys: dict[str, DesiredKey] = {}
    found: list[Diagnostic] = []
    for handle, own in data["keys"].items():
        if not isinstance(own, dict) or not isinstance(defaults, dict):
            continue
        fields = _with_defaults(own, defaults)
        sound = not {("keys", handle), ("defaults",)} & spoiled
        faults = list(_clashes(handle, own, defaults, document))
        for name, hint in _REQUIRED.items():
            if name not in fields and (sound or not did_you_mean(name, fields)):  # Else a typo.
                message = f"{sanitize(handle)}: `{name}` is required, here or in `defaults`.{hint}"
                faults.append(Diagnostic(message, document.place(("keys", handle))))
        found += faults
        if sound and not faults:
            try:
                keys[handle] = _key(handle, own, fields, document)
            except ValueError as error:  # A destination's own rule.
                owner = ("keys", handle) if "secret" in own else ("defaults",)
                found.append(Diagnostic(f"{handle}: {error}", document.place((*owner, "secret"))))
        if len(found) > MAX_ERRORS:
            break
    policy = Policy() if ("policy",) in spoiled else _policy(data.get("policy") or {})
    model = data.get("roleModel", "auto")
    manifest = Manifest(keys, data.get("organizationId"), model, data.get("backend"), policy)
    scope, forget = (None if (name,) in spoiled else data.get(name) for name in ("scope", "forget"))
    return manifest._replace(scope=scope and tuple(scope), forget=frozenset(forget or ())), found


def _with_defaults(own: Json, defaults: Json) -> Json:
    sets_expiry = any(name in own for name in _EXPIRY)
    inherited = {n: value for n, value in defaults.items() if not (sets_expiry and n in _EXPIRY)}
    return {**inherited, **own}


def _clashes(handle: str, own: Json, defaults: Json, document: Document) -> Iterator[Diagnostic]:
    for path, fields in ((("keys", handle), own), (("defaults",), defaults)):
        if all(fields.get(name) for name in _EXPIRY):
            message = "`expireAt` and `expireAfter` exclude each other. Keep one."
            yield Diagnostic(message, document.place((*path, "expireAfter"), label=True))
    if own.get("hashData") and own.get("secret"):
        message = "`secret` cannot go with `hashData`: keyctl never sees this key's secret."
        yield Diagnostic(message, document.place(("keys", handle, "secret")))


def _key(handle: str, own: Json, fields: Json, document: Document) -> DesiredKey:
    def at(*path: str | int) -> SourceLocation:
        inherited = path and path[0] not in own and path[0] in fields
        return document.place(("defaults", *path) if inherited else ("keys", handle, *path))

    hashes, secret, rotation = fields.get("hashData"), fields.get("secret"), fields.get("rotation")
    written = destinations.read(secret, handle) if secret and not hashes else ()
    declared = in_delivery_order(each.with_handle(handle) for each in written) or (
        destinations.DEFAULT,
    )
    queries = fields.get("queryEndpoints")
    listed = queries if isinstance(queries, list) else None
    return DesiredKey(
        handle=handle,
        name=fields.get("name", handle),
        roles=tuple(fields["roles"]),
        state=fields.get("state", "enabled"),
        expire_at=parse_optional_time(fields.get("expireAt")),
        expire_after=_duration(fields.get("expireAfter")),
        access_list=frozenset(map(_access, fields["ipAccessList"])),
        hash_data=hashes
        and HashData(hashes["keyIdHash"], hashes["keyIdSuffix"], hashes["keySecretHash"]),
        destinations=() if hashes else declared,
        prevent_destroy=fields.get("preventDestroy", False),
        rotation=None if rotation is None else _rotation(rotation),
        import_id=fields.get("importId"),
        moved_from=fields.get("movedFrom"),
        location_of=at,
        endpoints=None
        if listed is None
        else tuple(NamedEndpoint(q["service"], q.get("endpoint")) for q in listed),
        ignores_endpoints=queries == "ignore",
        owner=fields.get("owner") or None,
        max_overlap=None if hashes else _duration(fields.get("maxOverlap")) or None,
    )


def _access(entry: str | Json) -> AccessEntry:
    if isinstance(entry, str):
        return AccessEntry(entry)
    return AccessEntry(entry["source"], entry.get("description") or "")


def _duration(text: str | None) -> timedelta | None:
    return parse_duration(text) if text else None


def _rotation(data: Json) -> Rotation:
    overlap = parse_duration(data["overlap"]) if "overlap" in data else DEFAULT_OVERLAP
    return Rotation(_duration(data.get("every")), overlap, data.get("trigger") or None)


def _policy(data: Json) -> Policy:
    return Policy(
        data.get("requireExpiry", False),
        _duration(data.get("maxLifetime")),
        data.get("forbidOpenAccess", False),
        tuple(data.get("forbiddenRoles", ())),
        frozenset(data.get("exempt", ())),
        data.get("maxDeletes"),
    )
