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
from reconciler.plans.links import LinkField
from reconciler.plans.plan import Plan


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
    deleted_keys = _keys_worth_keeping(plan)
    new_keys = _keys_of_new_handles(plan)

    # First take the pairs that the planner has found already. In each, one field of the new entry
    # (`link.field`) matches the deleted entry's key.
    for link in plan.links:
        if link.old_handle not in deleted_keys or link.new_handle not in new_keys:
            continue
        del deleted_keys[link.old_handle], new_keys[link.new_handle]
        # If the field is `importId` or `hashData`, another check suggests `movedFrom`. If it is
        # `movedFrom` itself, there is nothing to suggest.
        if link.field in (LinkField.SECRET, LinkField.NAME, LinkField.ROTATION):
            yield _suggestion(keys[link.new_handle], [link.old_handle], f"`{link.field}`")

    # Then pair the remaining keys by a trait that a rename leaves unchanged, such as the key's name
    # or roles. Remove each pair, so that a weaker trait does not match it again.
    for trait in _TRAITS_STRONGEST_FIRST:
        matches = _match_handles(trait, new_keys=new_keys, deleted_keys=deleted_keys)
        for new_handle, old_handles in matches.items():
            yield _suggestion(keys[new_handle], old_handles, trait.wording)
            del new_keys[new_handle]
            for old_handle in old_handles:
                deleted_keys.pop(old_handle, None)


def _keys_worth_keeping(plan: Plan) -> dict[str, KeyRecord]:
    """Return the keys that the plan deletes, but that the user may have meant only to rename.

    The result maps each key's name in the manifest to its record. It leaves out a key that is gone
    already or may have leaked, since keyctl should not suggest keeping such a key.
    """
    records = {}
    for change in plan.changes:
        if not isinstance(change, Delete):
            continue
        is_gone = not plan.live.is_offline and change.before.id not in plan.live.keys
        may_have_leaked = plan.prior[change.handle].cause is Cause.SUSPECTED_LEAK
        # `cut_off` means that someone stopped the key, as by disabling it after a leak.
        if is_gone or may_have_leaked or change.before.cut_off:
            continue
        # The caller compares this record with the new manifest entries. So use the settings that
        # keyctl last applied, which are free of any edits made in the console.
        records[change.handle] = plan.prior.last_applied.get(change.before.id, change.before)
    return records


def _keys_of_new_handles(plan: Plan) -> dict[str, KeyRecord]:
    """Return the keys that the plan creates for handles which have had no key, by handle."""
    return {
        change.handle: change.after
        for change in plan.changes
        if isinstance(change, Create) and plan.prior[change.handle].current is None
    }


def _match_handles(
    trait: _Trait, *, new_keys: Mapping[str, KeyRecord], deleted_keys: Mapping[str, KeyRecord]
) -> dict[str, list[str]]:
    """Map each new handle to the deleted handles whose keys resemble its key.

    Two keys resemble each other if they have the same value for `trait`, which is something that
    renaming a handle would leave unchanged, such as the key's name.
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
