"""Suggests `movedFrom` where a plan's delete and create look like one renamed handle.

This is only advice, so it accepts weaker signs than `planning/links.py`, whose links decide the
order of the changes.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, warning
from reconciler.core.text import short_list
from reconciler.model.changes import Create, Delete
from reconciler.model.lifecycle import Cause
from reconciler.model.manifest import DesiredKey
from reconciler.model.record import KeyRecord
from reconciler.plans.links import Link, LinkField
from reconciler.plans.plan import Plan

# The fields for which this module suggests `movedFrom`, if a new key shares one with a deleted key.
# For `importId` and `hashData`, another check makes that suggestion.
_FIELDS_NEEDING_SUGGESTION = (LinkField.SECRET, LinkField.NAME, LinkField.ROTATION)


class _Trait(NamedTuple):
    """Something that a deleted key and a new key have in common after a rename."""

    wording: str  # This completes "has the same ...".
    value_of: Callable[[KeyRecord], Hashable]


def _access(record: KeyRecord) -> Hashable:
    """Return what a key allows, and which kind of place holds its secret.

    The name and the destinations' paths are left out, because they often follow the handle.
    """
    addresses = frozenset(entry.source for entry in record.settings.access_list)
    destination_kinds = frozenset(destination.kind for destination in record.destinations)
    return (record.settings.roles, addresses, destination_kinds, record.hash_data_summary)


def _access_and_lifetime(record: KeyRecord) -> Hashable:
    """Return a key's access, together with its state, its expiry and its rotation."""
    settings = record.without_computed_expiry().settings
    expiry = (settings.expire_at, record.expire_after)
    return (_access(record), settings.state, expiry, record.schedule, record.trigger)


_TRAITS_STRONGEST_FIRST = (
    _Trait("name", lambda record: record.settings.name),
    _Trait("settings", _access_and_lifetime),
    _Trait("roles and addresses", _access),
)


def suggest_moved_from(plan: Plan, keys: Mapping[str, DesiredKey]) -> Iterator[Diagnostic]:
    """Warn if the plan deletes one key and creates another that looks like the same key renamed.

    A user who renames a manifest entry (a handle) must add `movedFrom` to keep its key and secret.
    """
    deleted_keys = _deleted_keys_that_may_be_renamed(plan)
    new_keys = _keys_of_new_handles(plan)

    # First take the likely renames (`links`) that the planner has found already.
    for rename in plan.links:
        if rename.old_handle in deleted_keys and rename.new_handle in new_keys:
            del deleted_keys[rename.old_handle], new_keys[rename.new_handle]
            yield from _suggest_for_known_rename(rename, keys)

    # Then pair the remaining keys by a trait that a rename leaves unchanged, such as the key's name
    # or roles. Remove each pair, so that a weaker trait does not match it again.
    for trait in _TRAITS_STRONGEST_FIRST:
        matches = _match_by_trait(trait, new_keys=new_keys, deleted_keys=deleted_keys)
        for new_handle, old_handles in matches.items():
            yield _suggestion(keys[new_handle], old_handles, trait.wording)
            del new_keys[new_handle]
            for old_handle in old_handles:
                deleted_keys.pop(old_handle, None)


def _suggest_for_known_rename(rename: Link, keys: Mapping[str, DesiredKey]) -> Iterator[Diagnostic]:
    """Suggest `movedFrom` for a manifest entry that has a field in common with a deleted entry.

    Suggest nothing if that field is `importId` or `hashData`, because other checks cover those.
    """
    if rename.field in _FIELDS_NEEDING_SUGGESTION:
        yield _suggestion(keys[rename.new_handle], [rename.old_handle], f"`{rename.field}`")


def _deleted_keys_that_may_be_renamed(plan: Plan) -> dict[str, KeyRecord]:
    """Return the keys that the plan deletes, but that the user may have meant only to rename.

    Say the user renames the manifest entry `etl`, so the plan deletes its key and creates another.
    The caller spots the two keys' similar settings, and advises how to keep the old key. That
    advice would be wrong for a key that is gone or may have leaked, so those keys are left out. The
    result is indexed by entry name (handle).
    """
    records = {}
    for change in plan.changes:
        if isinstance(change, Delete) and _key_exists_and_shows_no_sign_of_leak(change, plan):
            key = change.before
            # Prefer the settings that came from the manifest to any later edits in the console.
            records[change.handle] = plan.prior.last_applied.get(key.id, key)
    return records


def _key_exists_and_shows_no_sign_of_leak(delete: Delete, plan: Plan) -> bool:
    """Return whether a key that the plan deletes still exists, and shows no sign of a leak."""
    key = delete.before
    could_list_keys = not plan.live.is_offline
    if could_list_keys and key.id not in plan.live.keys:
        return False  # The key is gone already.
    if key.cut_off:
        return False  # Someone stopped the key from working, as by disabling it after a leak.

    was_reported_as_leaked = plan.prior[delete.handle].cause is Cause.SUSPECTED_LEAK
    return not was_reported_as_leaked


def _keys_of_new_handles(plan: Plan) -> dict[str, KeyRecord]:
    """Return the keys that the plan creates for handles which have had no key, by handle."""
    return {
        change.handle: change.after
        for change in plan.changes
        if isinstance(change, Create) and plan.prior[change.handle].current is None
    }


def _match_by_trait(
    trait: _Trait, *, new_keys: Mapping[str, KeyRecord], deleted_keys: Mapping[str, KeyRecord]
) -> dict[str, list[str]]:
    """Find likely renames: a new key and a deleted key that share a trait, such as their roles.

    Keys are indexed by handle, their name in the manifest. For example, `{"etl2": ["etl"]}` says
    that the new key `etl2` has the same trait as the deleted key `etl`.
    """
    old_handles_by_value = defaultdict(list)
    for old_handle, record in deleted_keys.items():
        old_handles_by_value[trait.value_of(record)].append(old_handle)

    matches = {}
    for new_handle, record in new_keys.items():
        old_handles = old_handles_by_value.get(trait.value_of(record))
        if old_handles:
            matches[new_handle] = old_handles
    return matches


def _suggestion(key: DesiredKey, old_handles: Sequence[str], shared_trait: str) -> Diagnostic:
    """Build the warning that suggests `movedFrom` for a key that looks like a renamed key.

    `shared_trait` says what the key has in common with the deleted keys, such as "`name`".
    """
    if len(old_handles) == 1:
        advice = f"If you only renamed the handle, add `movedFrom: {old_handles[0]}`"
    else:
        advice = "If you only renamed one of those handles, add `movedFrom` with that handle"

    message = (
        f"{key.handle} has the same {shared_trait} as {short_list(old_handles)}, which this plan "
        f"deletes. {advice} to the block of {key.handle}. Otherwise the old secret stops working."
    )
    return warning(message, key.location_of())
