"""Finds fields that contradict each other, which a JSON Schema cannot express."""

from collections.abc import Iterator
from datetime import timedelta

from reconciler.core.clock import format_duration
from reconciler.core.errors import Diagnostic, warning
from reconciler.core.text import did_you_mean, quote
from reconciler.manifest.document import Document
from reconciler.model.credential import CREDENTIAL_PARTS
from reconciler.model.hosted_secret import ReadableSecret
from reconciler.model.keys import LEGACY_ROLES
from reconciler.model.manifest import DesiredKey, Manifest

_MAX_EXEMPTION_WARNINGS = 20


def check_manifest(manifest: Manifest, document: Document) -> Iterator[Diagnostic]:
    """Yield the errors and the warnings for a manifest's fields that do not fit together."""
    for key in manifest.keys.values():
        yield from _check_name_and_roles_are_given(key)
        yield from _check_legacy_roles(key, manifest)
        yield from _check_move_source_is_gone(key, manifest)
        yield from _check_key_is_not_forgotten(key, manifest)
        yield from _check_lifetime_is_positive(key)
        yield from _check_key_can_be_rotated(key)
        yield from _check_rotation_period(key)
        yield from _check_max_overlap(key)
        yield from _check_whole_credential_is_stored(key)
        yield from _warn_about_destination_settings(key)
    yield from _warn_about_unknown_exemptions(manifest, document)


def _check_name_and_roles_are_given(key: DesiredKey) -> Iterator[Diagnostic]:
    """Yield an error if a key that keyctl would create has an empty name or no roles."""
    if key.import_id:
        return  # An imported key exists already, and may lack what a new key needs.

    if not key.name:
        yield Diagnostic(f"{key.handle}: `name` must not be empty.", key.location_of("name"))
    if not key.roles:
        yield Diagnostic(f"{key.handle}: `roles` must not be empty.", key.location_of("roles"))


def _check_legacy_roles(key: DesiredKey, manifest: Manifest) -> Iterator[Diagnostic]:
    """Yield an error for each role of a key that does not exist under `roleModel: legacy`."""
    if manifest.role_model != "legacy":
        return

    legacy_names = [role.name for role in LEGACY_ROLES]
    for index, role in enumerate(key.roles):
        if role.lower() not in legacy_names:
            message = (
                f"{key.handle}: {quote(role, limit=60)} is not a legacy role. With "
                "`roleModel: legacy`, the roles are: "
                f"{', '.join(legacy_names)}.{did_you_mean(role, legacy_names)}"
            )
            yield Diagnostic(message, key.location_of("roles", index))


def _check_move_source_is_gone(key: DesiredKey, manifest: Manifest) -> Iterator[Diagnostic]:
    """Yield an error if a key was renamed with `movedFrom`, but its old entry is still there."""
    if key.moved_from in manifest.keys:
        message = (
            f"{key.handle}: `movedFrom` names {key.moved_from}, which is still declared. Remove "
            f"{key.moved_from} from `keys`, or remove `movedFrom` if the move has been applied."
        )
        yield Diagnostic(message, key.location_of("movedFrom"))


def _check_key_is_not_forgotten(key: DesiredKey, manifest: Manifest) -> Iterator[Diagnostic]:
    """Yield an error if a declared key is also in `forget:`, the list of keys to stop managing.

    A key that was renamed counts under both its handle and its `movedFrom` handle.
    """
    forgotten_handles = {key.handle, key.moved_from} & manifest.forget
    for handle in forgotten_handles:
        message = (
            f"`forget` lists {handle}, which {key.handle} still declares. Remove {handle} from "
            f"`forget`, or remove {key.handle} from `keys`."
        )
        yield Diagnostic(message, key.location_of())


def _check_lifetime_is_positive(key: DesiredKey) -> Iterator[Diagnostic]:
    """Yield an error if a key's `expireAfter` is zero."""
    if key.expire_after == timedelta(0):
        message = f"{key.handle}: `expireAfter` must be more than 0s."
        yield Diagnostic(message, key.location_of("expireAfter"))


def _check_key_can_be_rotated(key: DesiredKey) -> Iterator[Diagnostic]:
    """Yield an error if a key asks for rotation, but its owner supplies its credential."""
    if key.rotation is not None and key.hash_data:
        message = (
            f"{key.handle}: `rotation` cannot go with `hashData`, since only the key's owner can "
            "make a new credential. Remove `rotation`, or write `rotation: null` if it comes from "
            "`defaults`."
        )
        yield Diagnostic(message, key.location_of("rotation"))


def _check_rotation_period(key: DesiredKey) -> Iterator[Diagnostic]:
    """Yield the most serious problem, if any, with how often a key is rotated.

    The period must fit the key's lifetime, and also the overlap, which is how long the old key
    keeps working after a rotation.
    """
    if key.rotation is None or key.rotation.every is None:
        return

    period = key.rotation.every
    overlap = key.rotation.overlap
    lifetime = key.expire_after
    period_text = f"`rotation.every` ({format_duration(period)})"

    if period == timedelta(0):
        problem = f"{period_text} must be more than 0s."
        yield Diagnostic(f"{key.handle}: {problem}", key.location_of("rotation", "every"))
    elif lifetime and lifetime <= period:
        problem = (
            f"`expireAfter` must be longer than {period_text}, or the key expires before it is "
            "rotated."
        )
        yield Diagnostic(f"{key.handle}: {problem}", key.location_of("expireAfter"))
    elif lifetime and lifetime < period + overlap:
        problem = (
            "`expireAfter` cuts short the overlap, which is how long the old key keeps working "
            f"after a rotation. Make `expireAfter` at least {period_text} plus `rotation.overlap`."
        )
        yield warning(f"{key.handle}: {problem}", key.location_of("expireAfter"))
    elif overlap > period:
        problem = f"`rotation.overlap` is longer than {period_text}, so old keys will pile up."
        yield warning(f"{key.handle}: {problem}", key.location_of("rotation"))


def _check_max_overlap(key: DesiredKey) -> Iterator[Diagnostic]:
    """Yield a problem if a key's `maxOverlap` does not fit its overlap or its lifetime.

    After a rotation, the old key works for at least the overlap, and for at most `maxOverlap`.
    """
    if not key.max_overlap:
        return

    overlap = key.schedule.overlap
    if key.max_overlap < overlap:
        overlap_text = format_duration(overlap)
        message = (
            f"{key.handle}: `maxOverlap` must be at least as long as `rotation.overlap` "
            f"({overlap_text})."
        )
        yield Diagnostic(message, key.location_of("maxOverlap"))
        return

    period = key.schedule.every
    lifetime = key.expire_after
    if not period or not lifetime:
        return
    if lifetime < period + overlap:
        return  # The check of the rotation period reports a lifetime that is this short.

    needed_lifetime = period + key.max_overlap
    if lifetime < needed_lifetime:
        message = (
            f"{key.handle}: `expireAfter` leaves no room for `maxOverlap`, so an old key may "
            f"expire while it is needed. Make `expireAfter` {format_duration(needed_lifetime)} or "
            "more."
        )
        yield warning(message, key.location_of("expireAfter"))


def _check_whole_credential_is_stored(key: DesiredKey) -> Iterator[Diagnostic]:
    """Yield an error if a key's secret stores, taken together, omit its key ID or its secret."""
    stored_parts: set[str] = set()
    for destination in key.destinations:
        stored_parts.update(part for _field_name, part in destination.field_map)
    if not stored_parts:
        return  # keyctl stores nothing for a key whose owner made the credential.

    lost_parts = [part for part in CREDENTIAL_PARTS if part not in stored_parts]
    if lost_parts:
        message = (
            f"{key.handle}: no name in `fields` gets {' or '.join(lost_parts)}. The API shows a "
            "credential only once, so it would be lost. Map one name to keyId and another to "
            "keySecret."
        )
        yield Diagnostic(message, key.location_of("secret"))


def _warn_about_destination_settings(key: DesiredKey) -> Iterator[Diagnostic]:
    """Warn about settings of a key's secret stores that are valid, but probably a mistake.

    An example is a Vault `path` that begins with `v1/`, which keyctl adds itself.
    """
    for destination in key.destinations:
        if not isinstance(destination, ReadableSecret):
            continue  # Only stores that keyctl can read back, such as Vault, have such warnings.
        advice = destination.settings_warning
        if advice:
            yield warning(f"{key.handle}: {advice}", key.location_of("secret"))


def _warn_about_unknown_exemptions(manifest: Manifest, document: Document) -> Iterator[Diagnostic]:
    """Yield a warning for each name in `policy.exempt` that is not one of the manifest's keys."""
    unknown_handles = sorted(manifest.policy.exempt - manifest.keys.keys())
    for handle in unknown_handles[:_MAX_EXEMPTION_WARNINGS]:
        hint = did_you_mean(handle, manifest.keys)
        message = (
            f"policy.exempt names {quote(handle)}, which is not the handle of a valid key in this "
            f"manifest.{hint}"
        )
        yield warning(message, document.location_of(("policy", "exempt")))
