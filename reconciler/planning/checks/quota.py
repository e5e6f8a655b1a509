"""Whether a plan fits the organization's key quota."""

from dataclasses import replace

from reconciler.core.errors import Diagnostic, warning
from reconciler.model.changes import Create, Delete, DeleteOld, NewKey
from reconciler.model.keys import Quota
from reconciler.model.plan import Plan

DOCUMENTED_QUOTA = 100


def adds_a_key(change: NewKey) -> bool:
    """Whether one more key remains once the change is done."""
    return isinstance(change, Create) or bool(change.overlap)


def fit(plan: Plan, quota: Quota | None) -> Plan:
    """The plan, with a diagnostic if it cannot fit, and marked if it fits only one at a time."""
    creating = plan.new_keys
    if not creating:
        return plan
    freed = {recovery.key_id for recovery in plan.recoveries}
    waiting: set[str] = set()  # What follows a handle's new key makes no room for it.
    for change in plan.changes:
        if isinstance(change, NewKey):
            waiting.add(change.handle)
        elif isinstance(change, Delete | DeleteOld) and change.handle not in waiting:
            freed.add(change.before.id)
    usage = max(len(plan.live.keys), quota.usage if quota else 0)
    base = usage - len(freed & plan.live.keys.keys())
    peak = base + max(1, sum(map(adds_a_key, creating)))
    limit = quota.limit if quota else DOCUMENTED_QUOTA
    if peak <= limit:
        return replace(plan, one_at_a_time=base + len(creating) > limit)
    need = f"this plan needs room for {peak} keys, counting old keys during a replacement"
    remedy = "Delete some keys, or ask ClickHouse support to raise it."
    if quota:
        found = Diagnostic(f"{need}, but the organization's quota is {limit}. {remedy}")
    else:
        found = warning(f"{need}. The quota could not be read; it is {limit} by default. {remedy}")
    return plan.finding([found])
