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
    """Return why an API key needs a new credential, or None if it can be updated in place.

    `current` is the key as it is, and `wanted` is the key as the manifest declares it. `keyring`
    has what earlier runs left behind for this key, and `is_due` says whether its schedule calls for
    a rotation.
    """
    if current.hash_data_summary != wanted.hash_data_summary:
        return Reason.NEW_HASHES  # The user has changed the credential that they supply.
    if wanted.hash_data_summary:
        # The user supplies this key's credential (`hashData`), and keyctl delivers nothing. A new
        # key would have the same credential, so none of the reasons below applies.
        return None

    if _replacement_was_interrupted(keyring, current):
        return Reason.INTERRUPTED
    if keyring.standby_keys:
        # An interrupted run left a "standby" key, whose secret may or may not be in the secret
        # store. Only writing a new key makes it certain what the store holds.
        return Reason.UNCLEAR_DELIVERY
    if not current.has_same_destinations(wanted):
        return Reason.NEW_DESTINATION  # keyctl keeps no copy of the secret to write there.
    if wanted.trigger and wanted.trigger != current.trigger:
        return Reason.NEW_TRIGGER  # Users edit `rotation.trigger` to ask for a rotation.
    if is_due:
        return Reason.SCHEDULE
    return None


def _replacement_was_interrupted(keyring: Keyring, current: KeyRecord) -> bool:
    """Return whether an earlier run began to replace the current key, and did not finish."""
    create = keyring.pending_create
    if create is None:
        return False
    if create.stage is Stage.DELIVERING:
        return True  # The run may have written the new secret over the current key's secret.

    # Before it creates a key, keyctl notes the existing keys that could be mistaken for it. If the
    # current key is among them, the new key was to replace it. Otherwise the current key was
    # imported after the interruption.
    ids_existing_before_create = create.unrelated_key_ids
    return current.id in ids_existing_before_create


def cause_of(reason: Reason, keyring: Keyring, current: KeyRecord | None) -> Cause:
    """Classify why a new key is being made, so that a later run can finish an interrupted job.

    The result is saved in the state file. It is a coarser form of `reason`, which is the
    explanation that the user sees. A possible leak is tested first, so that no other cause can hide
    it.
    """
    if _replaces_leaked_key(reason, keyring, current):
        return Cause.SUSPECTED_LEAK
    if current and current.cut_off:
        return Cause.CUT_OFF  # Someone stopped the key, for example by disabling it by hand.

    cause_of_interrupted_run = keyring.cause
    if cause_of_interrupted_run:
        return cause_of_interrupted_run
    if reason is Reason.SCHEDULE:
        return Cause.SCHEDULE
    return Cause.EDIT  # Everything else, such as a new or edited entry in the manifest.


def _replaces_leaked_key(reason: Reason, keyring: Keyring, current: KeyRecord | None) -> bool:
    """Return whether a new key takes the place of a key that may have leaked.

    The user reports a leak with `--replace`. That counts only if there is a key to revoke: either
    the key in service (`current`), or one that an interrupted run may have created.
    """
    if reason is Reason.REPLACE_UNFINISHED:
        return True  # An earlier run had `--replace`, and did not finish.

    has_replace_flag = reason is Reason.ON_DEMAND
    # The state keeps the `cause` of a new key until that key is delivered.
    has_interrupted_run = keyring.cause is not None
    has_key_to_revoke = current is not None or has_interrupted_run
    return has_replace_flag and has_key_to_revoke


def overlap_for(reason: Reason, key: DesiredKey, keyring: Keyring) -> timedelta:
    """Return how long the old key keeps working after a new key has replaced it."""
    if reason in (Reason.ON_DEMAND, Reason.REPLACE_UNFINISHED):
        # This run or an unfinished one had `--replace`, so the old key may have leaked.
        return _NO_OVERLAP

    if reason is Reason.NEW_HASHES or key.hash_data is not None:
        # A key whose owner supplies the credential (`hashData`) cannot declare an overlap. New
        # hashes are also how that owner replaces a leaked credential.
        return _NO_OVERLAP

    if reason is Reason.INTERRUPTED and keyring.pending_create:
        # This run resumes an ordinary rotation, whose overlap may shrink but never grow.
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
    """Return the roles that a replaced key keeps while its users move to the new key.

    The old key should have no more access than its successor, but needs some role to keep working.
    """
    if not old_roles:
        return old_roles  # A key that was stripped of its roles gets none back.

    shared_roles = old_roles & successor_roles
    if shared_roles:
        return shared_roles

    # The keys share no role. Give the old key its successor's roles, but never a new admin role.
    non_admin_roles = frozenset(role for role in successor_roles if not role.is_admin)
    if non_admin_roles:
        return non_admin_roles
    return old_roles  # The successor has no role to lend, so the old key keeps its own.


def _old_key_expiry(
    *, old: Settings, successor: Settings, overlap_end: datetime | None, now: datetime
) -> datetime | None:
    """Return when a rotated-out key must expire, or None if no date limits it.

    That is the earliest of its own expiry, the end of its overlap, and its successor's expiry,
    since an old key must not outlive the key that replaces it. A successor's expiry that has passed
    is ignored, because it would end the old key at once.
    """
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

    If the two lists share no address, the result would be empty, and the old key would work from
    nowhere. It then takes its successor's list, so that it works from the addresses now allowed.
    """
    lost_sources = addresses.sources_outside(old_list, successor_list)
    if not lost_sources:
        return old_list

    shared_entries = addresses.intersection(old_list, successor_list)
    if shared_entries:
        return shared_entries
    return successor_list
