"""When a key is replaced, and what becomes of the old one."""

from datetime import datetime, timedelta

from reconciler.model import addresses
from reconciler.model.changes import Reason
from reconciler.model.keys import Settings
from reconciler.model.lifecycle import Cause, Keyring, Stage
from reconciler.model.manifest import DesiredKey
from reconciler.model.record import KeyRecord, Schedule

MOST_EARLY = timedelta(hours=1)


def is_due(schedule: Schedule, created_at: datetime | None, now: datetime, early: bool) -> bool:
    """A daily job is never on time, so with `early` it does not miss a rotation by minutes."""
    if not (schedule.every and (due := schedule.due_at(created_at))):
        return False
    return due <= now + (min(schedule.every / 20, MOST_EARLY) if early else timedelta())


def why_replace(
    ring: Keyring, current: KeyRecord, wanted: KeyRecord, is_due: bool
) -> Reason | None:
    """Why `current` cannot become `wanted` in place, if it cannot."""
    if current.hash_summary != wanted.hash_summary:
        return Reason.NEW_HASHES
    if wanted.hash_summary:
        return None  # Its owner holds the secret, whatever an interrupted apply made meanwhile.
    intent = ring.pending_create
    # A key that is imported after an interrupted create is not what that create was replacing.
    if intent and (intent.stage is Stage.DELIVERING or current.id in intent.unrelated_key_ids):
        return Reason.INTERRUPTED
    if ring.standby_keys:
        return Reason.UNCLEAR_DELIVERY
    if not current.has_same_destinations(wanted):
        return Reason.NEW_DESTINATION
    if wanted.trigger and wanted.trigger != current.trigger:
        return Reason.NEW_TRIGGER
    return Reason.SCHEDULE if is_due else None


def cause_of(reason: Reason, ring: Keyring, current: KeyRecord | None) -> Cause:
    if reason is Reason.REPLACE_UNFINISHED or (
        reason is Reason.ON_DEMAND and (current or ring.cause)
    ):
        return Cause.REPLACE
    if current and current.cut_off:
        return Cause.CUT_OFF
    return ring.cause or (Cause.SCHEDULE if reason is Reason.SCHEDULE else Cause.EDIT)


def overlap_for(reason: Reason, key: DesiredKey, ring: Keyring) -> timedelta:
    """How long the keys that a new one supersedes keep working."""
    if reason in (Reason.ON_DEMAND, Reason.REPLACE_UNFINISHED, Reason.NEW_HASHES) or key.hash_data:
        return timedelta()
    declared = key.schedule.overlap
    begun = ring.pending_create if reason is Reason.INTERRUPTED else None
    return min(declared, begun.overlap) if begun else declared


def old_key_settings(
    old: Settings, handle: Settings, until: datetime | None, now: datetime
) -> Settings:
    """An old key takes its handle's name, loses what that has lost, and never gains time.

    It must go on working, so where no role or address would be left it takes the handle's. It
    never takes an admin role.
    """
    plain = frozenset(role for role in handle.roles if not role.is_admin)
    roles = old.roles and (old.roles & handle.roles or plain or old.roles)
    narrowed = addresses.sources_outside(old.access_list, handle.access_list)
    ends = (old.expire_at, until, None if handle.is_expired(now) else handle.expire_at)
    return Settings(
        handle.name,
        roles,
        old.state if handle.enabled else handle.state,
        min(filter(None, ends), default=None),
        addresses.intersection(old.access_list, handle.access_list) or handle.access_list
        if narrowed
        else old.access_list,
    )
