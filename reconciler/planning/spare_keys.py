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
    """Prepare a delete for each replaced key that could be given up if the key quota is full.

    A key qualifies if it no longer works, or is due to be deleted anyway. A later step adds as many
    of these deletes to the plan as it needs. `draft` is the plan before its safety checks have run.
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
        # `EARLIER_RUN` marks the delete as needing no approval. So a plan that someone has approved
        # stays valid, even if the quota fills up later and this delete has to be added.
        deletes.append(DeleteOld(handle, old_key.record, after=None, origin=Origin.EARLIER_RUN))
    return tuple(deletes)


def _is_due_without_review(delete: DeleteOld) -> bool:
    """Return whether an old key is to be deleted now, whatever becomes of the manifest's edits."""
    must_wait_for_new_key = delete.reason is Reason.OVERLAP_CUT
    return delete.origin is not Origin.MANIFEST and not must_wait_for_new_key


def _old_keys_that_are_ours_to_delete(
    plan: Plan, manifest: Manifest
) -> Iterator[tuple[str, OldKey]]:
    """Yield each replaced key that keyctl could safely delete unasked, with its manifest name."""
    trust = trust_in_state(manifest, plan.prior, plan.live)
    for handle, old_key in plan.prior.state.old_keys():
        if handle in manifest.forget:
            continue  # The user has told keyctl to stop managing these keys, but to keep them.
        if handle in plan.prior.newer_keys:
            continue  # The API has a newer key than keyctl's state file, so that file is outdated.
        if trust.possibly_forged_key_ids(handle):
            continue  # A forged state may have listed someone else's key under this handle.
        if old_key.phase is Phase.STANDBY:
            # An interrupted run may have written this key to a secret store. Deleting the key would
            # also delete the only record of that.
            continue
        yield handle, old_key


def deletes_that_could_help(new_key: NewKey, plan: Plan) -> list[Change]:
    """List the deletes of old keys that could free quota for a new key, least harmful first."""
    spare_deletes = [delete for delete in plan.spare_key_deletes if _can_be_added(delete, plan)]
    replaces_revoked_key = new_key.revokes
    if not replaces_revoked_key:
        return _deletes_for_ordinary_new_key(spare_deletes, plan)

    # Replacing a revoked key is urgent, so every spare key may go. So may the old keys that this
    # replacement would delete anyway after storing its new secret (`OVERLAP_CUT`).
    deletes_after_delivery = [
        change for change in plan.changes_for(new_key.handle) if change.reason is Reason.OVERLAP_CUT
    ]
    return _by_smallest_loss([*deletes_after_delivery, *spare_deletes], plan)


def _can_be_added(delete: DeleteOld, plan: Plan) -> bool:
    """Return whether an old key's delete is safe to add to the plan, and is not in it already."""
    if delete.before.id in plan.live.running_key_ids:
        return False  # keyctl must not delete the key that it authenticates with.

    changes_of_entry = plan.changes_for(delete.handle)
    if changes_of_entry:
        deleted_ids = {
            change.before.id for change in changes_of_entry if isinstance(change, DeleteOld)
        }
        return delete.before.id not in deleted_ids

    # The plan may have to clean up a key that an interrupted run began to create for this manifest
    # entry. A reviewer approves that clean-up as a step of its own only while the entry has no
    # changes. Adding the delete would remove that step, so the clean-up would run unapproved.
    has_clean_up = any(create.handle == delete.handle for create in plan.recovered_creates)
    return not has_clean_up


def _deletes_for_ordinary_new_key(deletes: list[DeleteOld], plan: Plan) -> list[Change]:
    """Choose which old keys may be deleted early to free quota for a new key that is not urgent.

    Usually none: the new key can wait for the daily job, which deletes expired keys. But that job
    keeps a key for days if it stopped working while in use, so that `keyctl check` can report the
    lockout. If there is such a key, waiting would take too long, so it and any expired key may go.
    """
    if plan.live.endpoints.error_is_temporary:
        return []  # A key must be detached from its Query API endpoints, which are unreadable now.

    kept_for_lockout_report = [
        delete for delete in deletes if _loss_from(delete, plan) is _Loss.LOCKOUT_ALARM
    ]
    if not kept_for_lockout_report:
        return []  # The new key can wait.

    candidates: list[Change] = [
        delete
        for delete in deletes
        if delete in kept_for_lockout_report or delete.before.settings.is_expired(plan.live.now)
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
        # The plan deletes this key anyway, right after it stores the new key's secret. Deleting it
        # first shortens its life only by moments.
        return _Loss.LAST_MOMENTS if still_works else _Loss.NOTHING
    if late_users.has_locked_out_users(delete.handle, old_key, plan.prior, plan.live):
        # The key stopped working while in use. `keyctl check` reports that only while it exists.
        return _Loss.LOCKOUT_ALARM
    if still_works:
        return _Loss.NOTHING  # A working key is offered for deletion only when its time is up.
    if old_key.settings.is_expired(plan.live.now):
        return _Loss.NOTHING
    return _Loss.CHANCE_TO_RESTORE  # The key is disabled, say, and could be enabled again.
