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
    """Make room in the key quota for the plan's new keys, by deleting just enough old keys first.

    New keys that replace a revoked key get room before the others.
    """
    if quota.fits_without_deletes(plan, key_quota):
        return plan

    fitting_keys: list[NewKey] = []
    by_priority = quota.new_keys_by_priority(plan)
    for new_key in sorted(by_priority, key=lambda change: not change.revokes):
        missing_places = quota.count_missing_places(plan, [*fitting_keys, new_key], key_quota)
        if missing_places:
            deletes = spare_keys.deletes_that_could_help(new_key, plan)
            if len(deletes) < missing_places:
                continue  # This key cannot fit, so delete nothing. The quota check rejects it.
            plan = _with_early_deletes(plan, deletes[:missing_places], for_key=new_key)
        fitting_keys.append(new_key)
    return plan


def _with_early_deletes(plan: Plan, deletes: list[Change], *, for_key: NewKey) -> Plan:
    """Return the plan with these deletes of old keys placed before their handles' new keys.

    A delete that the plan has already is moved. Any other delete is added, with a reason that tells
    the user why the key goes: `for_key` needs its place in the quota.
    """
    reason = Reason.ROOM_FOR_REVOCATION if for_key.revokes else Reason.ROOM_FOR_NEW_KEY
    changes = list(plan.changes)
    for delete in deletes:
        if delete in changes:
            changes.remove(delete)
            _insert_before_new_key(delete, changes)
        else:
            _insert_before_new_key(replace(delete, reason=reason), changes)

    # A plan lists its changes by handle. The sort is stable, so each handle's order stays.
    changes.sort(key=lambda change: change.handle)
    return replace(plan, changes=tuple(changes))


def _insert_before_new_key(delete: Change, changes: list[Change]) -> None:
    """Insert a delete just before its handle's new key, or at the end if the handle gets none."""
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
