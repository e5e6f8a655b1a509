"""Decides when a key is replaced, and what becomes of the key that it replaces."""

from datetime import datetime, timedelta

from reconciler.model import addresses
from reconciler.model.addresses import AccessEntry
from reconciler.model.changes import Reason
from reconciler.model.keys import Role, Settings
from reconciler.model.lifecycle import Cause, Keyring, Stage
from reconciler.model.manifest import DesiredKey
from reconciler.model.record import KeyRecord, Schedule

# A rotation may start early by a twentieth of `rotation.every`, and by an hour at most.
_EARLY_START_DIVISOR = 20
_MAX_EARLY_START = timedelta(hours=1)

_NO_OVERLAP = timedelta()


def is_due(schedule: Schedule, created_at: datetime | None, now: datetime, early: bool) -> bool:
    """Return whether a key that was created at `created_at` is due for a scheduled rotation.

    With `early`, a rotation that is nearly due counts too. A daily job never starts exactly on
    time, and it should not miss a rotation by minutes.
    """
    due_at = schedule.due_at(created_at)
    if not schedule.every or due_at is None:
        return False

    if early:
        allowance = min(schedule.every / _EARLY_START_DIVISOR, _MAX_EARLY_START)
        return due_at <= now + allowance
    return due_at <= now


def why_replace(
    keyring: Keyring, current: KeyRecord, wanted: KeyRecord, is_due: bool
) -> Reason | None:
    """Return why the current key must be replaced, or None if it can be updated in place."""
    if current.hash_data_summary != wanted.hash_data_summary:
        return Reason.NEW_HASHES
    if wanted.hash_data_summary:
        # The owner of a `hashData` key holds its secret, whatever an interrupted apply has made.
        return None

    if _replacement_was_interrupted(keyring, current):
        return Reason.INTERRUPTED
    if keyring.standby_keys:
        return Reason.UNCLEAR_DELIVERY
    if not current.has_same_destinations(wanted):
        return Reason.NEW_DESTINATION
    if wanted.trigger and wanted.trigger != current.trigger:
        return Reason.NEW_TRIGGER
    if is_due:
        return Reason.SCHEDULE
    return None


def _replacement_was_interrupted(keyring: Keyring, current: KeyRecord) -> bool:
    """Return whether an earlier run began to replace the current key, and did not finish."""
    create = keyring.pending_create
    if create is None:
        return False
    if create.stage is Stage.DELIVERING:
        return True

    # A create lists the similar keys that existed when it began. If the current key is not among
    # them, it was imported afterwards, and the create was not replacing it.
    return current.id in create.unrelated_key_ids


def cause_of(reason: Reason, keyring: Keyring, current: KeyRecord | None) -> Cause:
    """Choose the cause that the state records for a new key until that key is delivered.

    The causes that revoke the current key take precedence, and then the cause of a replacement
    that an earlier run began.
    """
    if reason is Reason.REPLACE_UNFINISHED:
        return Cause.SUSPECTED_LEAK

    has_key_to_revoke = current is not None or keyring.cause is not None
    if reason is Reason.ON_DEMAND and has_key_to_revoke:
        return Cause.SUSPECTED_LEAK
    if current and current.cut_off:
        return Cause.CUT_OFF

    if keyring.cause:
        return keyring.cause
    if reason is Reason.SCHEDULE:
        return Cause.SCHEDULE
    return Cause.EDIT


def overlap_for(reason: Reason, key: DesiredKey, keyring: Keyring) -> timedelta:
    """Return how long the old key keeps working after a new key has replaced it."""
    is_revocation = reason in (Reason.ON_DEMAND, Reason.REPLACE_UNFINISHED)
    involves_hash_data = reason is Reason.NEW_HASHES or key.hash_data is not None
    if is_revocation or involves_hash_data:
        return _NO_OVERLAP

    if reason is Reason.INTERRUPTED and keyring.pending_create:
        # A replacement that is resumed never gets a longer overlap than it began with.
        return min(key.schedule.overlap, keyring.pending_create.overlap)
    return key.schedule.overlap


def old_key_settings(
    old: Settings, successor: Settings, overlap_end: datetime | None, now: datetime
) -> Settings:
    """Return the settings that an old key should have while it overlaps with its successor.

    The old key takes its successor's name, loses any access that its successor has lost, and
    never gains time.
    """
    return Settings(
        name=successor.name,
        roles=_old_key_roles(old.roles, successor.roles),
        state=old.state if successor.enabled else successor.state,
        expire_at=_old_key_expiry(old=old, successor=successor, overlap_end=overlap_end, now=now),
        access_list=_old_key_access_list(old.access_list, successor.access_list),
    )


def _old_key_roles(old_roles: frozenset[Role], successor_roles: frozenset[Role]) -> frozenset[Role]:
    """Narrow an old key's roles to those that its successor holds too.

    The old key must go on working. If the two keys share no role, it takes its successor's
    roles, but never an admin role.
    """
    if not old_roles:
        return old_roles  # A key that was stripped of its roles gets none back.

    shared_roles = old_roles & successor_roles
    if shared_roles:
        return shared_roles

    non_admin_roles = frozenset(role for role in successor_roles if not role.is_admin)
    if non_admin_roles:
        return non_admin_roles
    return old_roles


def _old_key_expiry(
    *, old: Settings, successor: Settings, overlap_end: datetime | None, now: datetime
) -> datetime | None:
    """Return the earliest of the dates that limit an old key, or None if no date limits it."""
    limits = []
    if old.expire_at:
        limits.append(old.expire_at)
    if overlap_end:
        limits.append(overlap_end)
    if successor.expire_at and not successor.is_expired(now):
        limits.append(successor.expire_at)
    return min(limits, default=None)


def _old_key_access_list(
    old_list: frozenset[AccessEntry], successor_list: frozenset[AccessEntry]
) -> frozenset[AccessEntry]:
    """Narrow an old key's IP access list to the addresses that its successor admits too.

    The old key must go on working. If the two lists share no address, it takes its successor's.
    """
    lost_sources = addresses.sources_outside(old_list, successor_list)
    if not lost_sources:
        return old_list

    shared_entries = addresses.intersection(old_list, successor_list)
    if shared_entries:
        return shared_entries
    return successor_list
