"""Checks whether a plan fits the organization's quota of API keys."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, warning
from reconciler.model.changes import Create, Delete, DeleteOld, NewKey, Origin
from reconciler.model.keys import Quota
from reconciler.plans.plan import Plan, Recovery
from reconciler.plans.waiting_deletes import handles_awaited_by
from reconciler.remedies.actions import Rotate

DOCUMENTED_QUOTA = 100


class _Priority(NamedTuple):
    """A sort key for new keys that compete for room. Those that can best wait sort last."""

    lacks_leftover_key: bool  # A leftover key takes up a place even if its handle has to wait.
    adds_a_key: bool
    is_not_revocation: bool
    is_scheduled: bool
    predecessor_expires_at: float


def adds_a_key(change: NewKey) -> bool:
    """Return whether the organization has one key more once this change is done."""
    return isinstance(change, Create) or bool(change.overlap)


def fits_without_deletes(plan: Plan, quota: Quota | None) -> bool:
    """Return whether the quota has a place for each new key, even if the plan deletes no key."""
    if not plan.new_keys:
        return True
    return _key_count_now(plan, quota) + len(plan.new_keys) <= _limit_of(quota)


def fits_only_one_at_a_time(plan: Plan, quota: Quota | None) -> bool:
    """Return whether making all of the plan's new keys at once would exceed the quota."""
    key_count = _key_count_before_creates(plan, plan.new_keys, quota)
    return key_count + len(plan.new_keys) > _limit_of(quota)


def count_missing_places(plan: Plan, new_keys: list[NewKey], quota: Quota | None) -> int:
    """Return how many places the quota lacks for these new keys, if the plan's others wait."""
    if not new_keys:
        return 0
    return max(0, _peak_key_count(plan, new_keys, quota) - _limit_of(quota))


def handles_with_resumable_key(plan: Plan) -> set[str]:
    """Return the handles whose new key may exist already, because an interrupted run made it."""
    return {
        recovery.create.handle
        for recovery in _leftovers_to_delete_or_reuse(plan)
        if recovery.create.may_be_in_use
    }


def check_quota(plan: Plan, quota: Quota | None) -> Iterator[Diagnostic]:
    """Refuse a plan that needs more keys than the quota allows, or warn if the quota is unknown."""
    new_keys = plan.new_keys
    if not new_keys:
        return

    peak_count = _peak_key_count(plan, new_keys, quota)
    limit = _limit_of(quota)
    if peak_count <= limit:
        return

    need = f"this plan needs room for {peak_count} keys, counting old keys during a replacement"
    remedy = _describe_remedy(plan)
    if quota is None:
        yield warning(
            f"{need}. keyctl could not read the organization's quota, which is {limit} by "
            f"default. {remedy}"
        )
        return

    error = Diagnostic(f"{need}, but the organization's quota is {limit}. {remedy}")
    yield error.for_handles(*_handles_that_do_not_fit(plan, quota))


def _handles_that_do_not_fit(plan: Plan, quota: Quota) -> list[str]:
    """Return the handles whose new keys do not fit in the organization's quota of keys.

    The new keys take the free places in order of priority. The caller rejects only the returned
    handles, so that a run can still create the keys that fit.
    """
    fitting_keys: list[NewKey] = []
    handles_without_room = []
    for change in new_keys_by_priority(plan):
        if count_missing_places(plan, [*fitting_keys, change], quota):
            handles_without_room.append(change.handle)
        else:
            fitting_keys.append(change)
    return handles_without_room


def new_keys_by_priority(plan: Plan) -> list[NewKey]:
    """List the plan's new keys in the order in which they get the quota's free places."""
    handles_with_leftover = {
        recovery.create.handle for recovery in _leftovers_to_delete_or_reuse(plan)
    }
    return sorted(plan.new_keys, key=lambda change: _priority_of(change, handles_with_leftover))


def _peak_key_count(plan: Plan, new_keys: list[NewKey], quota: Quota | None) -> int:
    """Return the most API keys that the organization would have at once while creating `new_keys`.

    With 98 keys and three rotations, that is 101, because each old key stays for a while.
    """
    count_at_start = _key_count_before_creates(plan, new_keys, quota)
    return count_at_start + _peak_increase_in_keys(plan, new_keys)


def _peak_increase_in_keys(plan: Plan, new_keys: list[NewKey]) -> int:
    """Return the most extra API keys that exist at any one moment while `new_keys` are created.

    An addition leaves one extra key for good. A swap creates a key and then deletes the old key.
    """
    additions = [change for change in new_keys if adds_a_key(change)]
    extra_at_end = len(additions)
    has_swaps = len(additions) < len(new_keys)
    if not has_swaps:
        return extra_at_end

    # The swaps run first, one at a time. So during a swap, the extra keys are that swap's new key
    # and any additions that an interrupted run has made already.
    made_by_interrupted_run = handles_with_resumable_key(plan)
    existing_additions = [key for key in additions if key.handle in made_by_interrupted_run]
    extra_during_swap = 1 + len(existing_additions)
    return max(extra_at_end, extra_during_swap)


def _limit_of(quota: Quota | None) -> int:
    return quota.limit if quota else DOCUMENTED_QUOTA


def _key_count_now(plan: Plan, quota: Quota | None) -> int:
    """Count the organization's keys. The quota's own count may include keys that are not listed."""
    listed_count = len(plan.live.keys)
    if quota is None:
        return listed_count
    return max(listed_count, quota.usage)


def _key_count_before_creates(plan: Plan, new_keys: list[NewKey], quota: Quota | None) -> int:
    """Count the API keys that take up quota before a run adds `new_keys`.

    Say the organization has 100 keys, and the plan first deletes two, which leaves 98. One of those
    was left over by an interrupted run. This run will either delete it, or reuse it as one of
    `new_keys`, which the caller counts separately. Either way it must not count here, so the result
    is 97.
    """
    deleted_ids = _key_ids_deleted_before_creates(plan)
    leftover_ids = _ids_of_leftovers_cleaned_up(plan, new_keys)

    ids_to_subtract = (deleted_ids | leftover_ids).intersection(plan.live.keys)
    return _key_count_now(plan, quota) - len(ids_to_subtract)


def _ids_of_leftovers_cleaned_up(plan: Plan, keys_to_create: list[NewKey]) -> set[str]:
    """Return the IDs of the keys that interrupted runs left, and that this run deletes or reuses.

    The run may create only some of the plan's new keys (`keys_to_create`). A manifest entry whose
    new key is postponed keeps its leftover key.
    """
    planned_handles = {change.handle for change in plan.new_keys}
    postponed_handles = planned_handles - {change.handle for change in keys_to_create}
    return {
        leftover.key_id
        for leftover in _leftovers_to_delete_or_reuse(plan)
        if leftover.key_id and leftover.create.handle not in postponed_handles
    }


def _leftovers_to_delete_or_reuse(plan: Plan) -> list[Recovery]:
    """Return the interrupted creates whose live keys need no room of their own in the quota.

    An apply usually deletes such a key, or uses it in place of a planned new key, which is counted
    already. The key needs its own room only if it must keep working beside the new key.
    """
    return [
        recovery
        for recovery in plan.recoveries
        if recovery.key_id in plan.live.keys
        and not recovery.needs_quota
        and not handles_awaited_by(recovery, plan)
    ]


def _key_ids_deleted_before_creates(plan: Plan) -> set[str]:
    """Return the IDs of the keys that the plan deletes early enough to free quota for new keys."""
    key_ids = set()
    handles_already_created = set()
    for change in plan.changes:
        # A delete is too late if it runs after the create of its own manifest entry (its handle).
        # It is also too late if it waits for another entry's create: when a user renames an entry,
        # the key under the old name may be kept until the key under the new name exists.
        is_too_late = change.handle in handles_already_created or handles_awaited_by(change, plan)
        if isinstance(change, NewKey):
            handles_already_created.add(change.handle)
        elif isinstance(change, Delete | DeleteOld) and not is_too_late:
            key_ids.add(change.before.id)
    return key_ids


def _describe_remedy(plan: Plan) -> str:
    """Tell the user how to make room in the quota."""
    remedy = "Delete some keys, or ask ClickHouse support to raise the quota."
    old_keys = plan.prior.state.old_keys()
    if any(old.settings.is_expired(plan.live.now) for _handle, old in old_keys):
        remedy += f" To delete the old keys that have expired, {plan.advisor.how_to(Rotate())}."
    return remedy


def _priority_of(change: NewKey, handles_with_leftover: set[str]) -> _Priority:
    """Rank a new key by how urgently it needs room in the quota. The most urgent sorts first."""
    expire_at = change.before.settings.expire_at if change.before else None
    return _Priority(
        lacks_leftover_key=change.handle not in handles_with_leftover,
        adds_a_key=adds_a_key(change),
        is_not_revocation=not change.revokes,
        is_scheduled=change.origin is Origin.CLOCK,
        predecessor_expires_at=expire_at.timestamp() if expire_at else math.inf,
    )
