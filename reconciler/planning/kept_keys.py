"""Gives up the expired keys that are kept for an alarm, when a new key needs their place."""

from collections.abc import Iterator
from dataclasses import replace

from reconciler.model.changes import DeleteOld, Origin
from reconciler.model.keys import Quota
from reconciler.model.manifest import Manifest
from reconciler.planning import late_users, old_keys
from reconciler.planning.checks.quota import check_quota
from reconciler.planning.trust import trust_in_state
from reconciler.plans.plan import Plan


def delete_if_room_is_needed(plan: Plan, manifest: Manifest, quota: Quota | None) -> Plan:
    """Return the plan with kept keys deleted first, but no more of them than its new keys need.

    `rotate` keeps an old key that expired under its users, so that `check` can report them. That
    alarm must not keep another key from being created or rotated.
    """
    for delete in list(_deletes_of_kept_keys(plan, manifest)):
        lacks_room = any(check_quota(plan, quota))
        if not lacks_room:
            break
        # The sort is stable, so the delete comes before its own handle's new key.
        changes = sorted([delete, *plan.changes], key=lambda change: change.handle)
        plan = replace(plan, changes=tuple(changes))
    return plan


def _deletes_of_kept_keys(plan: Plan, manifest: Manifest) -> Iterator[DeleteOld]:
    """Yield a delete for each key that is kept for an alarm, and that the plan leaves alone."""
    planned_key_ids = {change.before.id for change in plan.changes if change.before}
    for handle, old_key in plan.prior.state.old_keys():
        if old_key.id in planned_key_ids:
            continue
        if not late_users.has_locked_out_users(handle, old_key, plan.prior, plan.live):
            continue

        delete = old_keys.due_change(handle, old_key, plan.prior, plan.live)
        if isinstance(delete, DeleteOld) and _may_delete_unasked(handle, plan, manifest):
            # The delete completes an earlier rotation, so it is no part of a review or a digest.
            yield replace(delete, origin=Origin.EARLIER_RUN)


def _may_delete_unasked(handle: str, plan: Plan, manifest: Manifest) -> bool:
    """Return whether any run may delete this handle's expired keys, whatever its own work is.

    It may not if the keys are to be moved or forgotten, or if the state's word on them is in doubt.
    """
    if handle in manifest.forget or handle in plan.prior.moves or handle in plan.prior.newer_keys:
        return False
    trust = trust_in_state(manifest, plan.prior, plan.live)
    return not trust.possibly_forged_key_ids(handle)
