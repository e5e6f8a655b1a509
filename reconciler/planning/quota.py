"""Whether a plan fits the organization's key quota."""

from dataclasses import replace

from reconciler.errors import Diagnostic, warning
from reconciler.model.keys import Quota
from reconciler.model.plan import Action, Change, Plan

DOCUMENTED_QUOTA = 100


def adds_a_key(change: Change) -> bool:
    """Whether one more key remains once the change is done."""
    return change.action is Action.CREATE or (change.creates and bool(change.overlap))


def fit(plan: Plan, quota: Quota | None) -> Plan:
    """The plan, with a diagnostic if it cannot fit, and marked if it fits only one at a time."""
    creating = [change for change in plan.changes if change.creates]
    if not creating:
        return plan
    freed = {recovery.key_id for recovery in plan.recoveries}
    waiting: set[str] = set()  # What follows a handle's new key makes no room for it.
    for change in plan.changes:
        if change.creates:
            waiting.add(change.handle)
        elif change.action is Action.DELETE and change.before and change.handle not in waiting:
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
    return replace(plan, diagnostics=(*plan.diagnostics, found))
