"""Each managed key at a glance, and an alarm only where someone must act."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from reconciler.core.clock import format_age, format_time
from reconciler.core.text import pluralize, sanitize
from reconciler.model.keys import LiveKey, LiveOrganization
from reconciler.model.lifecycle import Cause, Keyring, OldKey
from reconciler.model.manifest import Manifest
from reconciler.model.prior import PriorState
from reconciler.model.record import KeyRecord, Schedule
from reconciler.planning import contradictions
from reconciler.reports.alarms import FINISH, LATE, Alarm, Wait, of_old_key, waits

NOTICE = timedelta(days=14)


class Row(NamedTuple):
    handle: str
    owner: str | None
    record: KeyRecord  # The current key's, or else that of a create that has not finished.
    key: LiveKey | None
    state: str  # enabled, disabled, expired, deleted or pending.
    next_rotation: datetime | None
    old: tuple[OldKey, ...]
    waits: tuple[Wait, ...]
    alarms: tuple[Alarm, ...]

    @property
    def expire_at(self) -> datetime | None:
        return self.key.settings.expire_at if self.key else None

    @property
    def used_at(self) -> datetime | None:
        return self.key.used_at if self.key else None


class StatusReport(NamedTuple):
    organization_id: str | None
    now: datetime
    rows: list[Row]

    @property
    def needs_action(self) -> bool:
        return any(row.alarms for row in self.rows)

    def summary(self) -> str:
        keys, troubled = (
            pluralize(len(self.rows), "key"),
            sum(bool(row.alarms) for row in self.rows),
        )
        return f"Action needed on {troubled} of {keys}." if troubled else f"{keys}, nothing to do."


def rows(
    manifest: Manifest,
    prior: PriorState,
    live: LiveOrganization,
    found: Sequence[tuple[str, Alarm]],
) -> Iterator[Row]:
    """The schedule is the applied one, since that is what `rotate` follows.

    `found` are the alarms from a look at the destinations, by handle.
    """
    for handle in prior.state.handles():
        ring = prior[handle]
        unfinished = ring.owes_new_key or any(
            claim.key for claim in prior.create_matches_for(handle)
        )
        records = (
            ring.current,
            *(i.record for i in ring.unfinished_creates),
            *(o.record for o in ring.old_keys),
        )
        if not (ring.key_ids or unfinished) or not (record := next(filter(None, records), None)):
            continue
        declared, applied = manifest.keys.get(handle), prior.last_applied.get(record.id, record)
        schedule = record.schedule or (declared.schedule if declared else Schedule())
        key, due = live.keys.get(record.id), schedule.due_at(record.created_at)
        last_day = None if record.expire_after else applied.settings.expire_at
        if last_day and due and last_day <= max(due, live.now):
            due = None  # A successor would have the same `expireAt`.
        alarms = [*_expiry(applied, key, due, live.now), *_waiting(handle, record, due, live.now)]
        if newer := prior.newer_keys.get(handle):
            alarms = [
                Alarm(
                    "state-outdated", *contradictions.describe_outdated_state(handle, record, newer)
                )
            ]
        for old in ring.old_keys:
            alarms += of_old_key(handle, old, schedule, prior, live)
        alarms += (alarm for whose, alarm in found if whose == handle)
        alarms += [_unfinished(ring)] if unfinished else []
        state, waiting = _state(ring, key, live.now), tuple(waits(ring, live))
        yield Row(
            handle,
            manifest.owner_of(handle),
            record,
            key,
            state,
            due,
            ring.old_keys,
            waiting,
            tuple(alarms),
        )


def _unfinished(ring: Keyring) -> Alarm:
    code, message = "recovery-pending", "a create has begun and not finished"
    if ring.cause is Cause.REPLACE and ring.current:
        code = "revocation-pending"
        message = f"its --replace has not finished, so key {ring.current.id} is not deleted yet"
    if lacking := ring.pending_create.record.missing_destinations if ring.pending_create else []:
        message += f": {sanitize(' and '.join(lacking))} lacks the new key"
    if ring.current and ring.current.hash_summary:
        return Alarm(code, message, "With its new `hashData` in the manifest, run `keyctl apply`.")
    return Alarm(code, message, FINISH)


def _state(ring: Keyring, key: LiveKey | None, now: datetime) -> str:
    if ring.current is None:
        return "pending"
    if key is None:
        return "deleted"
    if not key.settings.enabled:
        return "disabled"
    return "expired" if key.settings.is_expired(now) else "enabled"


def _expiry(
    record: KeyRecord, key: LiveKey | None, due: datetime | None, now: datetime
) -> Iterator[Alarm]:
    if not (key and key.settings.enabled and (end := key.settings.expire_at)):
        return
    if record.settings.expires_later_than(key.settings):
        remedy = (
            "Its expiry was changed outside keyctl: see `keyctl drift`. If it leaked, replace it."
        )
    elif record.expire_after:
        remedy = "Give it a new credential with `rotation`, or a longer `expireAfter`."
    else:
        remedy = "Move its `expireAt`, or use `expireAfter` with `rotation`."
    remedy += " If it is no longer needed, remove it or set `state: disabled`."
    renewed = record.expire_after and due and due < end and now <= due + LATE
    if end <= now:
        yield Alarm("expired", f"it expired on {format_time(end)}", remedy)
    elif end <= now + NOTICE and not renewed:
        when = f"in {format_age(end - now)}, on {format_time(end)}"
        yield Alarm("expiring", f"it expires {when}, and no rotation renews it first", remedy)


def _waiting(
    handle: str, record: KeyRecord, due: datetime | None, now: datetime
) -> Iterator[Alarm]:
    if record.pending_merge:
        yield Alarm(
            "file-unmerged",
            "its new key is in a file that has not reached the main branch",
            f"Merge {sanitize(record.pending_merge)}. If that is lost, change its "
            "`rotation.trigger`.",
        )
    elif due and now > due + LATE:
        yield Alarm(
            "rotation-late",
            f"its rotation was due {format_age(now - due)} ago, on {format_time(due)}",
            f"Check the scheduled job. `keyctl rotate --target {handle}` says what holds it.",
        )
