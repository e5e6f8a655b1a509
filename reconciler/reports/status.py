"""The report of `keyctl status`: one row for each managed key, with its alarms."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from enum import StrEnum
from typing import NamedTuple

from reconciler.core.text import pluralize
from reconciler.model.keys import LiveKey, LiveOrganization
from reconciler.model.lifecycle import Keyring, OldKey
from reconciler.model.manifest import Manifest
from reconciler.model.prior import PriorState
from reconciler.model.record import KeyRecord, Schedule
from reconciler.planning import handover
from reconciler.remedies.advisor import Advisor
from reconciler.reports.alarms import (
    Alarm,
    expiry_alarm,
    outdated_state_alarm,
    stalled_rotation_alarm,
    unfinished_create_alarm,
)
from reconciler.reports.old_key_alarms import old_key_alarm


class KeyState(StrEnum):
    """The condition of a handle's current key."""

    ENABLED = "enabled"
    DISABLED = "disabled"
    EXPIRED = "expired"
    DELETED = "deleted"
    PENDING = "pending"  # The handle has no current key yet.


class WaitingOldKey(NamedTuple):
    """An old key that `maxOverlap` keeps working until its users have left it."""

    id: str
    reason: handover.WaitReason | None  # None if it only waits for a run to delete it.
    used_at: datetime | None
    earliest_end: datetime  # The end of the overlap, after which a run may delete the key.
    latest_end: datetime


class StatusRow(NamedTuple):
    """What `status` says about one handle."""

    handle: str
    owner: str | None
    record: KeyRecord  # The current key's, or else that of an unfinished create or an old key.
    live_key: LiveKey | None
    state: KeyState
    next_rotation: datetime | None
    old_keys: tuple[OldKey, ...]
    waiting_old_keys: tuple[WaitingOldKey, ...]
    alarms: tuple[Alarm, ...]

    @property
    def expire_at(self) -> datetime | None:
        return self.live_key.settings.expire_at if self.live_key else None

    @property
    def used_at(self) -> datetime | None:
        return self.live_key.used_at if self.live_key else None


class StatusReport(NamedTuple):
    """The result of `keyctl status`."""

    organization_id: str | None
    now: datetime
    rows: list[StatusRow]
    check_command: str  # `keyctl check` for the same manifest and state, in backticks.

    @property
    def needs_action(self) -> bool:
        return any(row.alarms for row in self.rows)

    def summary(self) -> str:
        """Say in one sentence how many alarms there are, and on how many of the keys."""
        all_keys = pluralize(len(self.rows), "key")
        rows_with_alarms = [row for row in self.rows if row.alarms]
        if not rows_with_alarms:
            return f"Status: {all_keys}, 0 alarms."

        alarms = pluralize(sum(len(row.alarms) for row in rows_with_alarms), "alarm")
        return f"Action needed: {alarms} on {len(rows_with_alarms)} of {all_keys}."

    def describe_limits(self) -> str:
        """Say what the report leaves out, because a key without alarms may still be wrong."""
        return f"This report does not look for drift or unapplied edits. {self.check_command} does."


class StatusFacts(NamedTuple):
    """Everything that the rows of a status report are worked out from."""

    manifest: Manifest
    prior: PriorState
    live: LiveOrganization
    destination_alarms: Mapping[str, Sequence[Alarm]]  # By handle.
    advisor: Advisor


def build_status_rows(facts: StatusFacts) -> list[StatusRow]:
    """Build the rows of `keyctl status`: one for each name (handle) that has managed keys."""
    rows = []
    for handle in facts.prior.state.handles():
        recorded_keys = facts.prior[handle]  # The current key, replaced keys and half-created keys.
        if not recorded_keys.key_ids and not _has_unfinished_create(facts.prior, handle):
            continue  # No key exists under this name, and none is being created.

        record = _record_to_show(recorded_keys)
        if record:  # A row needs a key to describe.
            rows.append(_build_row(facts, handle, record))
    return rows


def _has_unfinished_create(prior: PriorState, handle: str) -> bool:
    """Return whether a run began to create a key under this name, and has not finished."""
    if prior[handle].owes_new_key:
        return True
    return any(match.key for match in prior.create_matches_for(handle))


def _record_to_show(keyring: Keyring) -> KeyRecord | None:
    """Choose the key that a row of `keyctl status` describes.

    One entry of the manifest can have several keys (its keyring). Prefer the current key, then a
    key that is still being created, and then a key that has been replaced.
    """
    if keyring.current:
        return keyring.current
    if keyring.unfinished_creates:
        return keyring.unfinished_creates[0].record
    if keyring.old_keys:
        return keyring.old_keys[0].record
    return None


def _build_row(facts: StatusFacts, handle: str, record: KeyRecord) -> StatusRow:
    """Build the row of `keyctl status` for one entry of the manifest, with all of its alarms.

    `handle` is the entry's name, and `record` is the key that the row shows. The row also covers
    the entry's other keys in the state (its keyring), such as replaced keys that still work.
    """
    keyring = facts.prior[handle]
    live_key = facts.live.keys.get(record.id)
    schedule = _schedule_in_force(facts.manifest, handle, record)
    next_rotation = _next_rotation(facts, record, schedule)

    alarms = _current_key_alarms(facts, handle=handle, record=record, next_rotation=next_rotation)
    alarms += _old_key_alarms(facts, handle, schedule)
    alarms += facts.destination_alarms.get(handle, ())
    if _has_unfinished_create(facts.prior, handle):
        alarms.append(
            unfinished_create_alarm(handle, keyring, live=facts.live, advisor=facts.advisor)
        )

    return StatusRow(
        handle=handle,
        owner=facts.manifest.owner_of(handle),
        record=record,
        live_key=live_key,
        state=_key_state(keyring, live_key, facts.live.now),
        next_rotation=next_rotation,
        old_keys=keyring.old_keys,
        waiting_old_keys=_waiting_old_keys(keyring, facts.live),
        alarms=tuple(alarms),
    )


def _schedule_in_force(manifest: Manifest, handle: str, record: KeyRecord) -> Schedule:
    """Return the rotation schedule that applies to a key at present.

    `keyctl rotate` follows the schedule that the last apply saved in the key's `record`, even if
    the manifest has been edited since. The manifest's schedule is used only if none was saved.
    """
    if record.schedule:
        return record.schedule
    declared = manifest.keys.get(handle)
    return declared.schedule if declared else Schedule()


def _next_rotation(facts: StatusFacts, record: KeyRecord, schedule: Schedule) -> datetime | None:
    """Return when a key is due to be replaced with a new one, or None if it never will be."""
    due_at = schedule.due_at(record.created_at)
    if due_at is None:
        return None
    if record.expire_after:
        return due_at  # `expireAfter` counts afresh for each new key, so rotation never stops.

    # A fixed `expireAt` is copied to the new key, so rotating after that date is pointless. Use the
    # date that keyctl last set, because `record` also reflects edits made in the console.
    record_as_applied = facts.prior.last_applied.get(record.id, record)
    fixed_expiry = record_as_applied.settings.expire_at
    expires_before_rotation = fixed_expiry and fixed_expiry <= max(due_at, facts.live.now)
    if expires_before_rotation:
        return None
    return due_at


def _current_key_alarms(
    facts: StatusFacts, *, handle: str, record: KeyRecord, next_rotation: datetime | None
) -> list[Alarm]:
    """Return the alarms about a key's expiry, and about a rotation of it that has stalled."""
    newer_key = facts.prior.newer_keys.get(handle)
    if newer_key:
        # This key was already replaced, but keyctl's saved state missed that. Any other alarm about
        # the key would mislead.
        return [outdated_state_alarm(handle, record, newer_key)]

    expiry_problem = _expiry_alarm_for(record, facts, next_rotation)
    rotation_problem = stalled_rotation_alarm(
        handle=handle,
        record=record,
        next_rotation=next_rotation,
        now=facts.live.now,
        advisor=facts.advisor,
    )
    return [alarm for alarm in (expiry_problem, rotation_problem) if alarm]


def _expiry_alarm_for(
    record: KeyRecord, facts: StatusFacts, next_rotation: datetime | None
) -> Alarm | None:
    """Return an alarm about a key's expiry, or None if the expiry is no problem."""
    # Pass the key both as keyctl last left it and as it is now, to reveal edits in the console.
    return expiry_alarm(
        applied=facts.prior.last_applied.get(record.id, record),
        live_key=facts.live.keys.get(record.id),
        next_rotation=next_rotation,
        now=facts.live.now,
        advisor=facts.advisor,
    )


def _old_key_alarms(facts: StatusFacts, handle: str, schedule: Schedule) -> list[Alarm]:
    """Return the alarms about the keys that rotations have replaced under one manifest name."""
    alarms = []
    for old_key in facts.prior[handle].old_keys:
        alarm = old_key_alarm(
            handle=handle,
            old_key=old_key,
            schedule=schedule,
            prior=facts.prior,
            live=facts.live,
            advisor=facts.advisor,
        )
        if alarm:
            # `keyctl check` uses `distinction` to tell new problems from known ones. Adding the
            # key's ID keeps the same alarm on two old keys from counting as one problem.
            distinction = f"old key {old_key.id} {alarm.distinction}"
            alarms.append(alarm._replace(distinction=distinction))
    return alarms


def _key_state(keyring: Keyring, live_key: LiveKey | None, now: datetime) -> KeyState:
    """Sum up the condition of a handle's current key in one word."""
    if keyring.current is None:
        return KeyState.PENDING
    if live_key is None:
        return KeyState.DELETED
    if not live_key.settings.enabled:
        return KeyState.DISABLED
    if live_key.settings.is_expired(now):
        return KeyState.EXPIRED
    return KeyState.ENABLED


def _waiting_old_keys(keyring: Keyring, live: LiveOrganization) -> tuple[WaitingOldKey, ...]:
    """List the replaced keys that keyctl keeps working until their users switch to the new key."""
    waiting_keys = []
    for old_key in keyring.old_keys:
        latest_end = old_key.overlap_end
        if old_key.earliest_end is None or latest_end is None:
            continue  # A key waits, and has both dates, only if the manifest sets `maxOverlap`.
        if not old_key.settings.is_usable(live.now):
            continue

        # The wait cannot outlast the key's own expiry.
        if old_key.settings.expire_at:
            latest_end = min(latest_end, old_key.settings.expire_at)
        waiting_key = WaitingOldKey(
            id=old_key.id,
            reason=handover.reason_to_wait(old_key, keyring, live),
            used_at=live.keys[old_key.id].used_at,
            earliest_end=min(old_key.earliest_end, latest_end),
            latest_end=latest_end,
        )
        waiting_keys.append(waiting_key)
    return tuple(waiting_keys)
