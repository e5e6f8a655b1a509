"""Makes room in a full quota for the replacement of a key that may have leaked."""

from collections.abc import Iterator
from dataclasses import replace

from reconciler.model.changes import Change, DeleteOld, NewKey, Origin, Reason
from reconciler.model.keys import Quota
from reconciler.model.manifest import Manifest
from reconciler.planning import old_keys
from reconciler.planning.checks import quota
from reconciler.planning.trust import trust_in_state
from reconciler.plans.plan import Plan


def with_room_for_revocations(plan: Plan, manifest: Manifest, key_quota: Quota | None) -> Plan:
    """Return the plan with just enough old keys deleted first for its revocations to fit the quota.

    Old keys that have ended go first, whichever handle they belong to, because they serve nobody.
    Next are the old keys that a replacement would delete afterwards anyway. If all of those do not
    free enough room, the plan comes back unchanged, and the check of the quota refuses it.
    """
    revocations = [change for change in plan.new_keys if change.revokes]
    missing_places = quota.count_missing_places(plan, revocations, key_quota)
    if not missing_places:
        return plan

    deletes = [*_deletes_of_ended_keys(plan, manifest), *_deletes_that_follow(revocations, plan)]
    if len(deletes) < missing_places:
        return plan
    return _with_deletes_before_new_keys(plan, deletes[:missing_places])


def _deletes_of_ended_keys(plan: Plan, manifest: Manifest) -> Iterator[Change]:
    """Yield a delete for each old key that no longer works and is due to go, but is not planned."""
    planned_key_ids = {change.before.id for change in plan.changes if change.before}
    handles = _handles_whose_old_keys_may_go(plan, manifest)

    for handle, old_key in plan.prior.state.old_keys():
        if handle not in handles or old_key.id in planned_key_ids:
            continue
        if old_key.settings.is_usable(plan.live.now):
            continue

        change = old_keys.due_change(handle, old_key, plan.prior, plan.live)
        if isinstance(change, DeleteOld):
            # This delete completes an earlier rotation. With that origin it needs no review and is
            # no part of the digest, so a review stays valid if the quota fills up after it.
            yield replace(change, origin=Origin.EARLIER_RUN)


def _handles_whose_old_keys_may_go(plan: Plan, manifest: Manifest) -> set[str]:
    """Return the handles whose ended keys keyctl may delete for the sake of another handle.

    That leaves out a handle whose keys are to be forgotten, whose state is outdated or may be
    forged, or whose interrupted create the plan settles, which may need a review of its own.
    """
    handles = set(plan.prior.state.handles())
    handles -= manifest.forget
    handles -= plan.prior.newer_keys.keys()
    handles -= {create.handle for create in plan.recovered_creates}

    trust = trust_in_state(manifest, plan.prior, plan.live)
    return {handle for handle in handles if not trust.possibly_forged_key_ids(handle)}


def _deletes_that_follow(new_keys: list[NewKey], plan: Plan) -> Iterator[Change]:
    """Yield the deletes of old keys that the plan makes as soon as these new keys are delivered."""
    for new_key in new_keys:
        for change in plan.changes_for(new_key.handle):
            if change.reason is Reason.OVERLAP_CUT:
                yield change


def _with_deletes_before_new_keys(plan: Plan, deletes: list[Change]) -> Plan:
    """Return the plan with these deletes placed so that none comes after its handle's new key.

    A delete that the plan has already is moved.
    """
    before_new_keys = []
    from_new_keys_on = []
    for change in plan.changes:
        if change in deletes:
            continue
        if isinstance(change, NewKey) or change.reason is Reason.OVERLAP_CUT:
            from_new_keys_on.append(change)
        else:
            before_new_keys.append(change)

    # The sort is stable, so each handle's changes keep this order.
    changes = [*before_new_keys, *deletes, *from_new_keys_on]
    changes.sort(key=lambda change: change.handle)
    return replace(plan, changes=tuple(changes))
