"""Finds the spare keys: the old keys that may be deleted early, if the key quota is full.

An old key is one that a rotation has replaced. `room.py` decides how many spare keys must go.
"""

from collections.abc import Iterator
from enum import IntEnum, auto

from reconciler.model.changes import Change, DeleteOld, NewKey, Origin, Reason
from reconciler.model.keys import Quota
from reconciler.model.lifecycle import OldKey, Phase
from reconciler.model.manifest import Manifest
from reconciler.planning import late_users
from reconciler.planning.checks import quota
from reconciler.planning.trust import trust_in_state
from reconciler.plans.plan import Plan


class _Loss(IntEnum):
    """What the team loses if an old key is deleted early. The smallest loss sorts first."""

    NOTHING = auto()  # The key has expired, or this run was going to delete it anyway.
    CHANCE_TO_RESTORE = auto()  # The key does not work, but someone could make it work again.
    LAST_MOMENTS = auto()  # The key works, and would end as soon as the new key is delivered.
    LOCKOUT_ALARM = auto()  # Only this ended key shows `check` that its users are locked out.


def find_spare_keys(
    draft: Plan, manifest: Manifest, key_quota: Quota | None
) -> tuple[DeleteOld, ...]:
    """List the rotated-out keys that may be deleted to make room in the key quota, as deletes.

    A key can go if it no longer works, or if it is due to be deleted anyway. `draft` is the plan
    before its checks have run.
    """
    if quota.fits_without_deletes(draft, key_quota):
        return ()

    # The draft already deletes these keys. They still count as spare, because a check may later
    # remove those deletes from the plan.
    due_key_ids = {
        change.before.id
        for change in draft.changes
        if isinstance(change, DeleteOld) and _is_due_without_review(change)
    }
    deletes = []
    for handle, old_key in _old_keys_that_are_ours_to_delete(draft, manifest):
        still_works = old_key.settings.is_usable(draft.live.now)
        if still_works and old_key.id not in due_key_ids:
            continue
        # The origin `EARLIER_RUN` exempts the delete from review. So adding the delete does not
        # invalidate a reviewed plan if the quota fills up before the apply.
        deletes.append(DeleteOld(handle, old_key.record, after=None, origin=Origin.EARLIER_RUN))
    return tuple(deletes)


def _is_due_without_review(delete: DeleteOld) -> bool:
    """Return whether an old key is to be deleted now, whatever becomes of the manifest's edits."""
    must_wait_for_new_key = delete.reason is Reason.OVERLAP_CUT
    return delete.origin is not Origin.MANIFEST and not must_wait_for_new_key


def _old_keys_that_are_ours_to_delete(
    plan: Plan, manifest: Manifest
) -> Iterator[tuple[str, OldKey]]:
    """Yield the old keys that keyctl may delete without a review, each with its handle."""
    trust = trust_in_state(manifest, plan.prior, plan.live)
    for handle, old_key in plan.prior.state.old_keys():
        if handle in manifest.forget:
            continue  # `forget` promises to leave the handle's live keys as they are.
        if handle in plan.prior.newer_keys:
            continue  # The state is out of date for this handle.
        if trust.possibly_forged_key_ids(handle):
            continue  # A forged state may have listed someone else's key under this handle.
        if old_key.phase is Phase.STANDBY:
            continue  # A destination may hold this key, and its record is the only sign of that.
        yield handle, old_key


def deletes_that_could_help(new_key: NewKey, plan: Plan) -> list[Change]:
    """List the deletes of old keys that could make room in the quota for a new key, best first."""
    deletes = [delete for delete in plan.spare_key_deletes if _can_be_added(delete, plan)]
    if not new_key.revokes:
        return _deletes_for_ordinary_new_key(deletes, plan)

    # Replacing a revoked key is urgent, so any of those deletes will do. The plan may also delete
    # this handle's own old keys after it delivers the new secret. Those deletes can run earlier.
    deletes_after_delivery = [
        change for change in plan.changes_for(new_key.handle) if change.reason is Reason.OVERLAP_CUT
    ]
    return _by_smallest_loss([*deletes_after_delivery, *deletes], plan)


def _can_be_added(delete: DeleteOld, plan: Plan) -> bool:
    """Return whether an old key's delete is safe to add to the plan, and is not in it already."""
    if delete.before.id in plan.live.running_key_ids:
        return False  # keyctl must not delete the key that it authenticates with.

    changes = plan.changes_for(delete.handle)
    if changes:
        deleted_ids = {change.before.id for change in changes if isinstance(change, DeleteOld)}
        return delete.before.id not in deleted_ids

    # The handle has no changes, so any clean-up of an interrupted create is approved separately.
    # Giving the handle a change would drop that approval step, and the clean-up would run
    # unapproved. So add the delete only if the handle has no such clean-up.
    return all(create.handle != delete.handle for create in plan.recovered_creates)


def _deletes_for_ordinary_new_key(deletes: list[DeleteOld], plan: Plan) -> list[Change]:
    """Choose the old keys to delete early to free quota for a new key that is not urgent.

    Such a key can normally wait until the daily rotation deletes the expired keys. It does not wait
    if the quota is taken up by a key that keyctl would keep for days.
    """
    if plan.live.endpoints.error_is_temporary:
        return []  # A delete must first unbind the key's endpoints, which cannot be read now.

    # These keys stopped working while in use, and are kept for `keyctl check` to report.
    kept_for_report = [
        delete for delete in deletes if _loss_from(delete, plan) is _Loss.LOCKOUT_ALARM
    ]
    if not kept_for_report:
        return []  # The new key can wait.

    candidates: list[Change] = [
        delete
        for delete in deletes
        if delete in kept_for_report or delete.before.settings.is_expired(plan.live.now)
    ]
    return _by_smallest_loss(candidates, plan)


def _by_smallest_loss(deletes: list[Change], plan: Plan) -> list[Change]:
    return sorted(deletes, key=lambda delete: _loss_from(delete, plan))


def _loss_from(delete: Change, plan: Plan) -> _Loss:
    """Rate the harm of deleting an old key early, so that the least harmful deletes go first."""
    assert delete.before is not None
    old_key = plan.prior[delete.handle].old_key(delete.before.id)
    assert old_key is not None
    still_works = old_key.settings.is_usable(plan.live.now)

    if delete.reason is Reason.OVERLAP_CUT:
        # The plan deletes this key anyway, once the new key is delivered. Deleting it first costs
        # its users only the moments until then.
        return _Loss.LAST_MOMENTS if still_works else _Loss.NOTHING
    if late_users.has_locked_out_users(delete.handle, old_key, plan.prior, plan.live):
        return _Loss.LOCKOUT_ALARM  # `keyctl check` needs this key to report its locked-out users.
    if still_works:
        return _Loss.NOTHING  # Callers pass a working key only if its delete is due anyway.
    if old_key.settings.is_expired(plan.live.now):
        return _Loss.NOTHING
    return _Loss.CHANCE_TO_RESTORE  # Someone could still make the key work, as by enabling it.
