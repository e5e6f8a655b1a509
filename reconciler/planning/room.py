"""Makes room for new keys in a full key quota, by deleting old keys before they are created.

How much room is needed depends on which changes the checks hold. So the checks judge a plan without
these deletes, and the deletes are chosen afresh for the changes that remain.
"""

from dataclasses import replace

from reconciler.model.changes import Change, NewKey, Reason
from reconciler.model.keys import Quota
from reconciler.planning import spare_keys
from reconciler.planning.checks import quota
from reconciler.plans.plan import Plan


def with_room_for_new_keys(plan: Plan, key_quota: Quota | None) -> Plan:
    """Make room in the key quota for the plan's new keys, by first deleting old keys.

    Only as many old keys are deleted as are needed.
    """
    if quota.fits_without_deletes(plan, key_quota):
        return plan

    fitting_keys: list[NewKey] = []
    by_priority = quota.new_keys_by_priority(plan)
    # Replacing a revoked key is urgent, so those replacements get room before other new keys.
    revocations_first = sorted(by_priority, key=lambda change: not change.revokes)
    for new_key in revocations_first:
        missing_places = quota.count_missing_places(plan, [*fitting_keys, new_key], key_quota)
        if missing_places:
            deletes = spare_keys.deletes_that_could_help(new_key, plan)
            if len(deletes) < missing_places:
                continue  # This key cannot fit, so delete nothing. The quota check rejects it.
            reason = Reason.ROOM_FOR_REVOCATION if new_key.revokes else Reason.ROOM_FOR_NEW_KEY
            plan = _with_early_deletes(plan, deletes[:missing_places], reason)
        fitting_keys.append(new_key)
    return plan


def _with_early_deletes(plan: Plan, deletes: list[Change], reason: Reason) -> Plan:
    """Return a plan that deletes these old keys early, to free quota for new keys.

    Each delete goes before the new key of its own manifest entry (its handle), if there is one.
    """
    changes = list(plan.changes)
    for delete in deletes:
        if delete in changes:
            # The plan has this delete already, so only move it forward.
            changes.remove(delete)
            _insert_before_new_key(delete, changes)
        else:
            # The delete is new, so it needs a reason to show to the user.
            _insert_before_new_key(replace(delete, reason=reason), changes)

    # A plan lists its changes by handle. The sort is stable, so each handle's order stays.
    changes.sort(key=lambda change: change.handle)
    return replace(plan, changes=tuple(changes))


def _insert_before_new_key(delete: Change, changes: list[Change]) -> None:
    """Insert a delete into `changes`, just before the new key of the same manifest entry (handle).

    The delete must come first, because it frees a place in the key quota. If the entry gets no new
    key, the delete goes at the end.
    """
    for index, change in enumerate(changes):
        if isinstance(change, NewKey) and change.handle == delete.handle:
            changes.insert(index, delete)
            return
    changes.append(delete)


def without_deletes_for_room(plan: Plan) -> Plan:
    """Undo `with_room_for_new_keys`, so that the plan deletes no key early for the quota's sake.

    The deletes that were added are removed. A delete that was moved forward has the reason
    `OVERLAP_CUT`, and goes back to the end of its handle's changes, after the new key.
    """
    changes = [change for change in plan.changes if not change.only_makes_room]
    changes.sort(key=lambda change: (change.handle, change.reason is Reason.OVERLAP_CUT))
    return replace(plan, changes=tuple(changes))
