"""The guard for `preventDestroy`: a protected key may be rotated, but not otherwise ended."""

from collections.abc import Iterator, Mapping

from reconciler.core.errors import Diagnostic
from reconciler.model.changes import Action, Change, Delete, Reason, Replace
from reconciler.model.manifest import DesiredKey
from reconciler.plans.plan import Plan


def check_change(change: Change, key: DesiredKey | None, plan: Plan) -> Iterator[Diagnostic]:
    """Refuse to delete or replace a key that has `preventDestroy`, except by a rotation."""
    if not isinstance(change, Delete | Replace):
        return
    if change.before.id not in plan.live.keys:
        return  # The key is gone already.

    protected_in_state = change.before.prevent_destroy
    protected_in_manifest = key is not None and key.prevent_destroy
    if not protected_in_state and not protected_in_manifest:
        return
    if isinstance(change, Replace) and _may_replace_protected_key(change, key):
        return
    yield _protection_error(change.handle, change.action, key)


def _may_replace_protected_key(change: Replace, key: DesiredKey | None) -> bool:
    """Return whether `preventDestroy` allows this replacement.

    It allows a rotation that the manifest declares, and the completion of a replacement that was
    allowed when it began.
    """
    declares_rotation = key is not None and key.rotation is not None
    has_generated_secret = change.before.hash_data_summary is None
    if declares_rotation and has_generated_secret and change.reason is not Reason.ON_DEMAND:
        return True

    if change.reason is Reason.REPLACE_UNFINISHED:
        return True  # That `--replace` began before the key was protected.

    # If the state already had the key as protected, only a rotation can have begun to replace it.
    is_resumed = change.reason in (Reason.INTERRUPTED, Reason.UNCLEAR_DELIVERY)
    keeps_destinations = change.before.has_same_destinations(change.after)
    return is_resumed and keeps_destinations and change.before.prevent_destroy


def check_recoveries(plan: Plan, keys: Mapping[str, DesiredKey]) -> Iterator[Diagnostic]:
    """Refuse to delete a protected key whose first create was interrupted, if it may be in use.

    Such a key is not its handle's current key yet. If the handle leaves the manifest, a recovery
    would delete it, and no change in the plan would show that.
    """
    for recovery in plan.recoveries:
        create = recovery.create
        if create.handle in keys or plan.prior[create.handle].current:
            continue  # The handle is still declared, or this create is not its first.

        may_be_in_use = create.may_be_in_use and recovery.key_id in plan.live.keys
        if may_be_in_use and create.record.prevent_destroy:
            error = _protection_error(create.handle, Action.DELETE, key=None)
            yield error.for_handles(create.handle)


def _protection_error(handle: str, action: Action, key: DesiredKey | None) -> Diagnostic:
    return Diagnostic(
        f"{handle} has `preventDestroy`, but this plan would {action} it. To allow that, declare "
        "the key with `preventDestroy: false` and apply that alone first.",
        key.location_of("preventDestroy") if key else None,
    )
