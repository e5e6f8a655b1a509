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
    """Return a delete for each replaced key that could be given up if the key quota is full.

    The deletes are only kept in reserve. A later step adds as many to the plan as it needs.
    """
    if quota.fits_without_deletes(draft, key_quota):
        return ()

    due_key_ids = _ids_of_keys_due_for_deletion(draft)
    deletes = []
    for handle, old_key in _old_keys_that_are_ours_to_delete(draft, manifest):
        has_stopped_working = not old_key.settings.is_usable(draft.live.now)
        if has_stopped_working or old_key.id in due_key_ids:
            deletes.append(_delete_needing_no_approval(handle, old_key))
    return tuple(deletes)


def _ids_of_keys_due_for_deletion(draft: Plan) -> set[str]:
    """Return the IDs of the replaced keys that a draft plan deletes without needing a review.

    The final plan may lack these deletes, because a safety check can still remove them.
    """
    return {
        change.before.id
        for change in draft.changes
        if isinstance(change, DeleteOld) and _is_due_without_review(change)
    }


def _delete_needing_no_approval(handle: str, old_key: OldKey) -> DeleteOld:
    """Build a delete of a replaced key that can be added to a plan after the plan was approved.

    That is needed if the key quota fills up between the approval and the apply.
    """
    already_approved = Origin.EARLIER_RUN  # Reviews ignore the changes that have this origin.
    return DeleteOld(handle, old_key.record, after=None, origin=already_approved)


def _is_due_without_review(delete: DeleteOld) -> bool:
    """Return whether an old key is to be deleted now, whatever becomes of the manifest's edits."""
    return delete.origin is not Origin.MANIFEST and not _is_planned_after_new_key(delete)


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
    # A spare key is an old key that has stopped working, or that is due to be deleted anyway.
    spare_deletes = [delete for delete in plan.spare_key_deletes if _can_add_to_plan(delete, plan)]
    replaces_revoked_key = new_key.revokes
    if replaces_revoked_key:
        return _deletes_for_urgent_new_key(new_key, spare_deletes, plan)
    return _deletes_for_ordinary_new_key(spare_deletes, plan)


def _deletes_for_urgent_new_key(
    new_key: NewKey, spare_deletes: list[DeleteOld], plan: Plan
) -> list[Change]:
    """List the deletes that could free quota for an urgent new key, least harmful first.

    The plan may delete some old keys right after it makes the new key. Those deletes could run
    first instead, so they are listed together with `spare_deletes`.
    """
    changes = plan.changes_for(new_key.handle)
    later_deletes = [change for change in changes if _is_planned_after_new_key(change)]
    return _least_harmful_first([*later_deletes, *spare_deletes], plan)


def _is_planned_after_new_key(change: Change) -> bool:
    """Return whether a change deletes an old key right after the new key's secret is stored."""
    return change.reason is Reason.OVERLAP_CUT


def _can_add_to_plan(delete: DeleteOld, plan: Plan) -> bool:
    """Return whether an old key's delete is safe to add to the plan, and is not in it already."""
    key_id = delete.before.id
    if key_id in plan.live.running_key_ids:
        return False  # keyctl must not delete the key that it authenticates with.
    if _extra_change_would_bypass_review(delete.handle, plan):
        return False

    is_already_planned = any(
        isinstance(change, DeleteOld) and change.before.id == key_id
        for change in plan.changes_for(delete.handle)
    )
    return not is_already_planned


def _extra_change_would_bypass_review(handle: str, plan: Plan) -> bool:
    """Return whether adding a change to a manifest entry would let a risky delete go unreviewed.

    Say an interrupted run left key A behind under the entry named `handle`, and this plan may
    delete A while tidying up. If the entry has no changes, keyctl asks for a review of that delete
    itself. If it has changes, keyctl goes by those alone. So adding a first change, which needs no
    review, would leave nothing to ask for one.
    """
    if plan.changes_for(handle):
        return False  # The entry has changes already, so one more makes no difference.
    # These are the interrupted requests whose keys, like A, the plan may delete.
    interrupted_creates = plan.recovered_creates
    return any(create.handle == handle for create in interrupted_creates)


def _deletes_for_ordinary_new_key(possible_deletes: list[DeleteOld], plan: Plan) -> list[Change]:
    """List the deletes that could free quota for a routine new key, least harmful first.

    The new key can usually wait for the daily job to delete old keys. But that job keeps a key for
    days if it expired while in use, to warn about the lockout. Rather than wait that long, list
    that key, and ahead of it any other expired key that could go in its place.
    """
    if plan.live.endpoints.error_is_temporary:
        # A deleted key must be taken off its Query API endpoints, which cannot be read now.
        return []

    lockout_deletes = [
        delete for delete in possible_deletes if _is_evidence_of_lockout(delete, plan)
    ]
    if not lockout_deletes:
        return []

    candidates: list[Change] = [
        delete
        for delete in possible_deletes
        if delete in lockout_deletes or delete.before.settings.is_expired(plan.live.now)
    ]
    return _least_harmful_first(candidates, plan)


def _is_evidence_of_lockout(delete: DeleteOld, plan: Plan) -> bool:
    """Return whether deleting an old key would silence an alarm that its users are locked out."""
    return _loss_from(delete, plan) is _Loss.LOCKOUT_ALARM


def _least_harmful_first(deletes: list[Change], plan: Plan) -> list[Change]:
    return sorted(deletes, key=lambda delete: _loss_from(delete, plan))


def _loss_from(delete: Change, plan: Plan) -> _Loss:
    """Return what the team would lose if an old key were deleted right away, to free quota.

    The delete is of one of two kinds. The plan may have it already, timed for just after a new
    key's secret is stored. Moving it ahead of the new key leaves the old key's users without access
    for a few moments. Or the delete is an extra one, of a "spare" key: a key that has stopped
    working, or is due to be deleted anyway.
    """
    assert delete.before is not None
    old_key = plan.prior[delete.handle].old_key(delete.before.id)
    assert old_key is not None

    if _is_planned_after_new_key(delete):
        still_works = old_key.settings.is_usable(plan.live.now)
        return _Loss.LAST_MOMENTS if still_works else _Loss.NOTHING
    return _loss_from_spare_key(delete.handle, old_key, plan)


def _loss_from_spare_key(handle: str, spare_key: OldKey, plan: Plan) -> _Loss:
    """Return what the team would lose if an old key that is no longer needed were deleted now.

    The caller passes only a key that has stopped working, or one that still works but is due to be
    deleted in this run anyway.
    """
    if late_users.has_locked_out_users(handle, spare_key, plan.prior, plan.live):
        # `keyctl check` warns that the key's users have lost access, but only while it exists.
        return _Loss.LOCKOUT_ALARM
    if spare_key.settings.is_usable(plan.live.now):
        return _Loss.NOTHING  # The key was about to be deleted anyway.
    if spare_key.settings.is_expired(plan.live.now):
        return _Loss.NOTHING  # The key's time is up, so nobody is meant to use it again.
    return _Loss.CHANCE_TO_RESTORE  # The key is only switched off, and could be switched on again.
