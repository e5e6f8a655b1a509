"""Checks whether a plan fits the organization's quota of API keys."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, warning
from reconciler.model.changes import Create, Delete, DeleteOld, NewKey, Origin
from reconciler.model.keys import Quota
from reconciler.plans.plan import Plan

DOCUMENTED_QUOTA = 100


class _Priority(NamedTuple):
    """A sort key for new keys that compete for room. Those that can best wait sort last."""

    adds_a_key: bool
    is_not_revocation: bool
    is_scheduled: bool
    predecessor_expires_at: float


def adds_a_key(change: NewKey) -> bool:
    """Return whether the organization has one key more once this change is done."""
    return isinstance(change, Create) or bool(change.overlap)


def fits_only_one_at_a_time(plan: Plan, quota: Quota | None) -> bool:
    """Return whether making all of the plan's new keys at once would exceed the quota."""
    return _key_count_before_creates(plan, quota) + len(plan.new_keys) > _limit_of(quota)


def check_quota(plan: Plan, quota: Quota | None) -> Iterator[Diagnostic]:
    """Refuse a plan that needs more keys than the quota allows, or warn if the quota is unknown."""
    new_keys = plan.new_keys
    if not new_keys:
        return

    peak_count = _key_count_before_creates(plan, quota) + _room_needed_for(new_keys)
    limit = _limit_of(quota)
    if peak_count <= limit:
        return

    need = f"this plan needs room for {peak_count} keys, counting old keys during a replacement"
    remedy = _describe_remedy(plan)
    if quota is None:
        yield warning(f"{need}. The quota could not be read; it is {limit} by default. {remedy}")
        return

    # The error names only the least urgent new keys, so that a run can still make the rest.
    excess = peak_count - limit
    least_urgent = sorted(new_keys, key=_priority_of)[-excess:]
    error = Diagnostic(f"{need}, but the organization's quota is {limit}. {remedy}")
    yield error.for_handles(*(change.handle for change in least_urgent))


def _room_needed_for(new_keys: list[NewKey]) -> int:
    """Return how much free room the quota must have for these creates and replacements.

    A replacement that deletes its old key at once does not raise the total. It still needs room for
    one key for a moment, because the new key is created before the old key is deleted.
    """
    lasting_additions = [change for change in new_keys if adds_a_key(change)]
    return max(1, len(lasting_additions))


def _limit_of(quota: Quota | None) -> int:
    return quota.limit if quota else DOCUMENTED_QUOTA


def _key_count_before_creates(plan: Plan, quota: Quota | None) -> int:
    """Count the keys that the organization will have when the plan starts to create keys."""
    key_count = len(plan.live.keys)
    if quota:
        key_count = max(key_count, quota.usage)

    freed_ids = _leftover_key_ids_needing_no_room(plan) | _key_ids_deleted_before_creates(plan)
    freed_live_ids = freed_ids & plan.live.keys.keys()
    return key_count - len(freed_live_ids)


def _leftover_key_ids_needing_no_room(plan: Plan) -> set[str]:
    """Return the IDs of the keys from interrupted runs that need no room of their own in the quota.

    An apply usually deletes such a key, or uses it in place of a planned new key, which is counted
    already. The key needs its own room only if it must keep working beside the new key.
    """
    key_ids = set()
    for recovery in plan.recoveries:
        if recovery.key_id is not None and not recovery.needs_quota:
            key_ids.add(recovery.key_id)
    return key_ids


def _key_ids_deleted_before_creates(plan: Plan) -> set[str]:
    """Return the IDs of the keys that the plan deletes early enough to make room for new keys.

    The changes of one manifest entry run in order, so a delete after its create comes too late.
    """
    key_ids = set()
    handles_already_created = set()
    for change in plan.changes:
        is_too_late = change.handle in handles_already_created
        if isinstance(change, NewKey):
            handles_already_created.add(change.handle)
        elif isinstance(change, Delete | DeleteOld) and not is_too_late:
            key_ids.add(change.before.id)
    return key_ids


def _describe_remedy(plan: Plan) -> str:
    """Tell the user how to make room in the quota."""
    remedy = "Delete some keys, or ask ClickHouse support to raise it."
    old_keys = plan.prior.state.old_keys()
    if any(old.settings.is_expired(plan.live.now) for _handle, old in old_keys):
        remedy += " `keyctl rotate` deletes the old keys that have expired."
    return remedy


def _priority_of(change: NewKey) -> _Priority:
    """Rank a new key by how urgently it needs room in the quota. The most urgent sorts first."""
    expire_at = change.before.settings.expire_at if change.before else None
    return _Priority(
        adds_a_key=adds_a_key(change),
        is_not_revocation=not change.revokes,
        is_scheduled=change.origin is Origin.CLOCK,
        predecessor_expires_at=expire_at.timestamp() if expire_at else math.inf,
    )
