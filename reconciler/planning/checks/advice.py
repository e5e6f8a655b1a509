"""Warnings about what a plan allows, but the user probably does not intend."""

from collections.abc import Iterator, Mapping

from reconciler.core.errors import Diagnostic, warning
from reconciler.model.changes import Action, Delete, OldKeyChange
from reconciler.model.lifecycle import Phase
from reconciler.model.manifest import DesiredKey
from reconciler.plans.plan import Plan


def warn_about_likely_mistakes(plan: Plan, keys: Mapping[str, DesiredKey]) -> Iterator[Diagnostic]:
    """Warn about keys that nobody can use, rotations that are stuck, and accidental recreates."""
    changed_handles = {
        change.handle for change in plan.changes if not isinstance(change, OldKeyChange)
    }
    for handle, key in keys.items():
        if not key.access_list:
            message = f"{handle}: the empty `ipAccessList` denies all addresses."
            yield warning(message, key.location_of("ipAccessList"))

        if _runs_with_old_key(plan, handle):
            message = (
                f"{handle}: keyctl still runs with the old key, which gets no end until a run "
                "authenticates with the new one. Check that this job reads the key's destination."
            )
            yield warning(message, key.location_of("secret"))

        if handle not in changed_handles and _needs_expiry_warning(plan, key):
            message = f"{handle} has expired. Move its expiry, or replace it."
            yield warning(message, key.location_of())

    yield from _warn_about_missing_moves(plan, keys)


def _runs_with_old_key(plan: Plan, handle: str) -> bool:
    """Return whether keyctl still authenticates with a key that this handle has rotated away."""
    return any(
        old.phase is Phase.AWAITING_SUCCESSOR and old.id in plan.live.running_key_ids
        for old in plan.prior[handle].old_keys
    )


def _needs_expiry_warning(plan: Plan, key: DesiredKey) -> bool:
    """Return whether the handle's current key has expired, and nothing else accounts for that."""
    current = plan.prior[key.handle].current
    if current is None or not current.settings.is_expired(plan.live.now):
        return False
    if current.cut_off:
        return False  # Someone stopped the key on purpose.

    # `policy.warn_about_fixed_expiry` reports a rotating key whose `expireAt` has passed.
    is_reported_elsewhere = key.is_past_expiry(plan.live.now) and bool(key.schedule.every)
    return not is_reported_elsewhere


def _warn_about_missing_moves(plan: Plan, keys: Mapping[str, DesiredKey]) -> Iterator[Diagnostic]:
    """Suggest `movedFrom` where a plan deletes one key and creates another with the same name."""
    deleted_handles_by_name = {
        change.before.settings.name: change.handle
        for change in plan.changes
        if isinstance(change, Delete)
    }
    for change in plan.changes:
        if change.action is not Action.CREATE:
            continue

        key = keys[change.handle]
        deleted_handle = deleted_handles_by_name.get(key.name)
        if deleted_handle:
            message = (
                f"{change.handle} has the name of {deleted_handle}, which is deleted. To keep that "
                f"key, add `movedFrom: {deleted_handle}`."
            )
            yield warning(message, key.location_of())
