"""What a schema cannot say: fields that contradict each other, and keys that collide."""

from collections.abc import Callable, Hashable, Iterator
from datetime import timedelta

from reconciler.core.clock import format_duration
from reconciler.core.errors import Diagnostic, warning
from reconciler.core.text import did_you_mean, quote, sanitize
from reconciler.manifest.tree import Document
from reconciler.model.credential import CREDENTIAL_PARTS
from reconciler.model.keys import LEGACY_ROLES
from reconciler.model.manifest import DesiredKey, Manifest


def check(manifest: Manifest, document: Document) -> Iterator[Diagnostic]:
    for key in manifest.keys.values():
        yield from _own_fields(key, manifest)
        yield from _timing(key)
        yield from _max_overlap(key)
        for doubt in filter(
            None, (destination.settings_warning for destination in key.destinations)
        ):
            yield warning(f"{key.handle}: {doubt}", key.location_of("secret"))
    yield from _collisions(manifest)
    yield from _destinations(manifest)
    yield from _half_placed(manifest)
    for handle in sorted(manifest.policy.exempt - manifest.keys.keys())[:20]:
        hint = did_you_mean(handle, manifest.keys)
        message = f"policy.exempt names {quote(handle)}, which is not a valid key here.{hint}"
        yield warning(message, document.place(("policy", "exempt")))


def _own_fields(key: DesiredKey, manifest: Manifest) -> Iterator[Diagnostic]:
    # An adopted key may lack what a new one needs.
    for field, value in (("name", key.name), ("roles", key.roles)):
        if not value and not key.import_id:
            yield Diagnostic(f"{key.handle}: `{field}` must not be empty.", key.location_of(field))
    if key.moved_from in manifest.keys:
        message = (
            f"{key.handle}: `movedFrom` names {key.moved_from}, which is still declared. "
            "Remove that key, or remove `movedFrom` if the move has been applied."
        )
        yield Diagnostic(message, key.location_of("movedFrom"))
    for handle in {key.handle, key.moved_from} & manifest.forget:
        message = f"`forget` lists {handle}, which {key.handle} still declares. Remove one of them."
        yield Diagnostic(message, key.location_of())
    choices = [role.name for role in LEGACY_ROLES]
    for index, role in enumerate(key.roles if manifest.role_model == "legacy" else ()):
        if role.lower() not in choices:
            message = f"{key.handle}: {quote(role, 60)} is not a legacy role: {', '.join(choices)}."
            yield Diagnostic(message + did_you_mean(role, choices), key.location_of("roles", index))


def _timing(key: DesiredKey) -> Iterator[Diagnostic]:
    handle, lifetime = key.handle, key.expire_after
    if lifetime == timedelta():
        yield Diagnostic(
            f"{handle}: `expireAfter` must be more than 0s.", key.location_of("expireAfter")
        )
    if key.rotation is None:
        return
    every, overlap, _ = key.rotation
    if key.hash_data:
        message = (
            f"{handle}: `rotation` cannot go with `hashData`, since only the owner can make a "
            "new credential. Remove it, or write `rotation: null` to opt out of the default."
        )
        yield Diagnostic(message, key.location_of("rotation"))
    if every is None:
        return
    period = f"`rotation.every` ({format_duration(every)})"
    if not every:
        yield Diagnostic(
            f"{handle}: {period} must be more than 0s.", key.location_of("rotation", "every")
        )
    elif lifetime and lifetime <= every:
        message = f"{handle}: `expireAfter` must be longer than {period}, or the key expires first."
        yield Diagnostic(message, key.location_of("expireAfter"))
    elif lifetime and lifetime < every + overlap:
        message = f"{handle}: `expireAfter` cuts short the overlap that follows {period}."
        yield warning(message, key.location_of("expireAfter"))
    elif overlap > every:
        message = f"{handle}: the overlap is longer than {period}, so old keys will pile up."
        yield warning(message, key.location_of("rotation"))


def _max_overlap(key: DesiredKey) -> Iterator[Diagnostic]:
    longest, every, lifetime = key.max_overlap, key.schedule.every, key.expire_after
    if longest and longest < key.schedule.overlap:
        overlap = format_duration(key.schedule.overlap)
        message = f"{key.handle}: `maxOverlap` must be at least the overlap ({overlap})."
        yield Diagnostic(message, key.location_of("maxOverlap"))
    elif (
        longest
        and every
        and lifetime
        and every + key.schedule.overlap <= lifetime < every + longest
    ):
        message = (
            f"{key.handle}: `expireAfter` leaves no room for `maxOverlap`, so an old key may "
            f"expire while it is needed. Make it {format_duration(every + longest)} or more."
        )
        yield warning(message, key.location_of("expireAfter"))


# The field to point at, what must be unique, and the complaint.
_UNIQUE: tuple[tuple[str, Callable[[DesiredKey], Hashable], str], ...] = (
    ("", lambda key: key.handle.lower(), "differs only in case from {}. Rename one."),
    (
        "name",
        lambda key: None if key.import_id else key.name,
        "has the same name as {}. Only imported keys may share a name.",
    ),
    ("importId", lambda key: key.import_id, "has the same `importId` as {}."),
    ("movedFrom", lambda key: key.moved_from, "has the same `movedFrom` as {}."),
    (
        "hashData",
        lambda key: key.hash_data and key.hash_data.key_id_hash,
        "has the same `keyIdHash` as {}. Each key needs its own credential.",
    ),
)


def _collisions(manifest: Manifest) -> Iterator[Diagnostic]:
    for field, identity, complaint in _UNIQUE:
        seen: dict[Hashable, DesiredKey] = {}
        for key in manifest.keys.values():
            value = identity(key)
            if value is not None and (first := seen.setdefault(value, key)) is not key:
                other = f"{first.handle} (line {first.location_of().line})"
                yield Diagnostic(f"{key.handle} {complaint.format(other)}", key.location_of(field))


def _destinations(manifest: Manifest) -> Iterator[Diagnostic]:
    writers: dict[Hashable, DesiredKey] = {}
    for key in manifest.keys.values():
        parts = {part for destination in key.destinations for _, part in destination.field_map}
        if parts and (lost := [half for half in CREDENTIAL_PARTS if half not in parts]):
            message = (
                f"{key.handle}: no name in `fields` gets {' or '.join(lost)}. The API shows it "
                "once, so it would be lost."
            )
            yield Diagnostic(message, key.location_of("secret"))
        for destination in key.destinations:
            slots = destination.slots
            if first := next((writers[slot] for slot in slots if slot in writers), None):
                message = (
                    f"{key.handle} has the same destination as {first.handle} (line "
                    f"{first.location_of().line}): one secret would overwrite the other. "
                    "Give each its own "
                    "place, as with {handle} in a path."
                )
                if first is key:
                    message = f"{key.handle}: two of its destinations write to the same place."
                yield Diagnostic(message, key.location_of("secret"))
            writers |= dict.fromkeys(slots, first or key)


def _half_placed(manifest: Manifest) -> Iterator[Diagnostic]:
    """Whether two secrets of one name are the same must not depend on the environment."""
    seen: dict[str, tuple[str, set[str]]] = {}
    for key in manifest.keys.values():
        for each in key.destinations:
            first, said = seen.setdefault(
                each.without_location.label, (key.handle, {*dict(each.location)})
            )
            if lacking := sorted(said ^ {*dict(each.location)}):
                message = (
                    f"{key.handle} and {first} both name "
                    f"{sanitize(each.without_location.label)}, and only "
                    f"one says in which {lacking[0]}. Give both a `{lacking[0]}`."
                )
                yield Diagnostic(message, key.location_of("secret"))
