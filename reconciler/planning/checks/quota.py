"""Whether a plan fits the organization's key quota."""

import math
from collections.abc import Iterator

from reconciler.core.errors import Diagnostic, warning
from reconciler.model.changes import Create, Delete, DeleteOld, NewKey, Origin
from reconciler.model.keys import Quota
from reconciler.plans.plan import Plan

DOCUMENTED_QUOTA = 100


def adds_a_key(change: NewKey) -> bool:
    """Whether one more key remains once the change is done."""
    return isinstance(change, Create) or bool(change.overlap)


def _base(plan: Plan, quota: Quota | None) -> int:
    """How many keys there are once the deletes that come first are done."""
    freed = {recovery.key_id for recovery in plan.recoveries if not recovery.needs_quota}
    waiting: set[str] = set()  # What follows a handle's new key makes no room for it.
    for change in plan.changes:
        if isinstance(change, NewKey):
            waiting.add(change.handle)
        elif isinstance(change, Delete | DeleteOld) and change.handle not in waiting:
            freed.add(change.before.id)
    usage = max(len(plan.live.keys), quota.usage if quota else 0)
    return usage - len(freed & plan.live.keys.keys())


def fits_only_one_at_a_time(plan: Plan, quota: Quota | None) -> bool:
    """Whether the new keys fit only one at a time."""
    return _base(plan, quota) + len(plan.new_keys) > (quota.limit if quota else DOCUMENTED_QUOTA)


def check_quota(plan: Plan, quota: Quota | None) -> Iterator[Diagnostic]:
    creating = plan.new_keys
    peak = _base(plan, quota) + max(1, sum(map(adds_a_key, creating)))
    limit = quota.limit if quota else DOCUMENTED_QUOTA
    if not creating or peak <= limit:
        return
    need = f"this plan needs room for {peak} keys, counting old keys during a replacement"
    remedy = "Delete some keys, or ask ClickHouse support to raise it."
    if any(old.settings.is_expired(plan.live.now) for _, old in plan.prior.state.old_keys()):
        remedy += " `keyctl rotate` deletes the old keys that have expired."
    if quota is None:
        yield warning(f"{need}. The quota could not be read; it is {limit} by default. {remedy}")
        return
    creating = sorted(creating, key=_urgency)[limit - peak :]  # Those that can wait give way.
    found = Diagnostic(f"{need}, but the organization's quota is {limit}. {remedy}")
    yield found.for_handles(*(change.handle for change in creating))


def _urgency(change: NewKey) -> tuple[bool, bool, bool, float]:
    expire_at = change.before.settings.expire_at if change.before else None
    expires = expire_at.timestamp() if expire_at else math.inf
    return adds_a_key(change), not change.revokes, change.origin is Origin.CLOCK, expires
