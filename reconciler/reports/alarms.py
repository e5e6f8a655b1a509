"""What `status` says of old keys: who is waited for, and when someone must act."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import NamedTuple

from reconciler.core.clock import format_age, format_time
from reconciler.model.changes import Origin, Reason
from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import Keyring, OldKey, Phase
from reconciler.model.prior import PriorState
from reconciler.model.record import Schedule
from reconciler.planning import handover, old_keys

LATE = timedelta(days=1)
LAST_CALL = timedelta(days=3)
FINISH = "If no run is under way, run `keyctl rotate` or `keyctl apply` to finish it."


class Alarm(NamedTuple):
    code: str
    message: str
    remedy: str


class Wait(NamedTuple):
    """An old key that `maxOverlap` keeps."""

    id: str
    awaited: handover.WaitReason | None
    used_at: datetime | None
    end: datetime


def waits(ring: Keyring, live: LiveOrganization) -> Iterator[Wait]:
    for old in ring.old_keys:
        if old.earliest_end and old.overlap_end and old.settings.is_usable(live.now):
            end = min(old.overlap_end, old.settings.expire_at or old.overlap_end)
            yield Wait(
                old.id, handover.reason_to_wait(old, ring, live), live.keys[old.id].used_at, end
            )


def of_old_key(
    handle: str, old: OldKey, schedule: Schedule, prior: PriorState, live: LiveOrganization
) -> list[Alarm]:
    if found := _overdue(handle, old, prior, live):
        return found
    if old.phase is Phase.AWAITING_MERGE and (last := old.settings.expire_at):
        message = f"its old key {old.id}, which its users still have, ends on {format_time(last)}"
        return [Alarm("expiring", message, "Merge its file before then.")]
    if old.phase in (Phase.STANDBY, Phase.AWAITING_MERGE) or not old.settings.is_usable(live.now):
        return []
    end = old.overlap_end or old.overlap_start + schedule.overlap
    if old.phase is Phase.AWAITING_SUCCESSOR:
        advice = (
            "Make the pipeline read the new key from its destination, then run `keyctl rotate`."
        )
    else:
        end = min(end, old.settings.expire_at or end)
        advice = f"Find its consumer, and make it read the new secret before {format_time(end)}."
    # `usedAt` is cut to the minute, so use in the minute of the handover proves nothing.
    half = max(
        (old.overlap_start + (end - old.overlap_start) / 2).replace(second=0, microsecond=0),
        old.overlap_start,
    )
    late, used_at = min(half, old.earliest_end or half), live.keys[old.id].used_at
    has_successor = handover.successor_is_used(old, prior[handle], live)
    is_last_call = old.earliest_end and live.now >= max(end - LAST_CALL, late)
    has_left = old.earliest_end and has_successor and used_at and live.now - used_at > LATE
    if used_at and used_at >= late and (is_last_call or not has_left):
        used = f"was still used {format_age(live.now - used_at)} ago"
        return [Alarm("old-key-in-use", f"its old key {old.id} {used}", advice)]
    if old.phase is Phase.AWAITING_SUCCESSOR and live.now > end + LATE:
        message = f"no run has authenticated with the new key, so its old key {old.id} has no end"
        return [Alarm("rotation-late", message, advice)]
    if is_last_call and used_at and handover.had_users(old, live) and not has_successor:
        message = f"its new key was never used, and its old key {old.id} is about to end"
        return [Alarm("new-key-unused", message, advice)]
    return []


def _overdue(handle: str, old: OldKey, prior: PriorState, live: LiveOrganization) -> list[Alarm]:
    """For an old key that should have ended, or have an end, and that the server will not stop."""
    change = old_keys.due_change(handle, old, prior, live)
    if change and change.reason is Reason.REVOKED:
        message = f"its --replace has not finished, so key {old.id} is not deleted yet"
        return [Alarm("revocation-pending", message, FINISH)]
    if not (
        change
        and old.overlap_end
        and old.overlap_end <= live.now
        and old.settings.is_usable(live.now)
    ):
        return []
    message = (
        f"its old key {old.id} still works, though it was to end on {format_time(old.overlap_end)}"
    )
    if change.origin is Origin.EARLIER_RUN:
        return [Alarm("old-key-overdue", message, FINISH)]
    remedy = f"Someone gave it more time. Once it can go, run `keyctl apply --target {handle}`."
    return [Alarm("old-key-overdue", message, remedy)]
