"""Decides when a key is replaced, and what becomes of the key that it replaces."""

from datetime import datetime, timedelta

from reconciler.model import addresses
from reconciler.model.addresses import AccessEntry
from reconciler.model.changes import Reason
from reconciler.model.keys import Role, Settings
from reconciler.model.lifecycle import Cause, Keyring, Stage, UnfinishedCreate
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

    `current` is the key as it is, and `wanted` is the key as the manifest declares it.
    """
    if current.hash_data_summary != wanted.hash_data_summary:
        return Reason.NEW_HASHES  # The user has changed the credential that they supply.
    if wanted.hash_data_summary:
        return None  # A new key would have the same credential, since the user supplies it.

    if _replacement_was_interrupted(keyring, current):
        return Reason.INTERRUPTED
    if keyring.standby_keys:
        # An interrupted run left it unclear which secret is stored. Only a new key settles that.
        return Reason.UNCLEAR_DELIVERY
    if not current.has_same_destinations(wanted):
        return Reason.NEW_DESTINATION  # keyctl keeps no copy of the secret to write there.
    if wanted.trigger and wanted.trigger != current.trigger:
        return Reason.NEW_TRIGGER  # Users edit `rotation.trigger` to ask for a rotation.
    if is_due:
        return Reason.SCHEDULE
    return None


def _replacement_was_interrupted(keyring: Keyring, current: KeyRecord) -> bool:
    """Return whether an earlier run began to replace the `current` key, and did not finish.

    Say a run requested key B, and then crashed. If it had begun to store B's secret, the
    replacement must be finished. Otherwise it depends on which came first. A manifest entry has one
    current key, so if keyctl knew `current` already, B is taken to be its replacement. If `current`
    came later, say by an import, the request for B was not about `current`.
    """
    unfinished_request = keyring.pending_create  # The earlier run's request for a new key.
    if unfinished_request is None:
        return False

    began_to_store_new_secret = unfinished_request.stage is Stage.DELIVERING
    if began_to_store_new_secret:
        return True  # The new secret may have overwritten the current key's secret.

    return _key_was_known_at_request(key=current, request=unfinished_request)


def _key_was_known_at_request(key: KeyRecord, request: UnfinishedCreate) -> bool:
    """Return whether keyctl noted `key` as already existing when it requested a new key.

    keyctl makes that note (`unrelated_key_ids`) so that it can tell the new key from older ones.
    A key that was imported later, for example, may be missing from the note.
    """
    return key.id in request.unrelated_key_ids


def cause_of(reason: Reason, keyring: Keyring, current: KeyRecord | None) -> Cause:
    """Sort the detailed `reason` for a new key into one of the four causes that the state saves.

    A later run reads the saved cause to finish an interrupted job. `current` is the key that is
    being replaced, if any, and `keyring` is what earlier runs have saved about it.
    """
    if _replaces_leaked_key(reason, keyring, current):
        return Cause.SUSPECTED_LEAK  # This comes first, so that no other cause can hide a leak.
    if current and current.cut_off:
        return Cause.CUT_OFF  # Someone stopped the key, for example by disabling it by hand.

    cause_saved_by_interrupted_run = keyring.cause
    if cause_saved_by_interrupted_run:
        return cause_saved_by_interrupted_run
    if reason is Reason.SCHEDULE:
        return Cause.SCHEDULE
    return Cause.EDIT  # Everything else, such as a new or edited entry in the manifest.


def _replaces_leaked_key(reason: Reason, saved_keys: Keyring, current: KeyRecord | None) -> bool:
    """Return whether a new key takes the place of a key that may have leaked.

    Users report a leak by passing `--replace`. The new key's `reason` is ON_DEMAND if this run has
    that flag, and REPLACE_UNFINISHED if an interrupted run had it. `current` is the key in service,
    if any, and `saved_keys` is what earlier runs have saved about the same manifest entry.
    """
    earlier_run_had_replace_flag = reason is Reason.REPLACE_UNFINISHED
    if earlier_run_had_replace_flag:
        return True

    this_run_has_replace_flag = reason is Reason.ON_DEMAND
    # `--replace` may name a key that was never created, and such a key cannot have leaked.
    return this_run_has_replace_flag and _key_may_exist(saved_keys, current)


def _key_may_exist(keyring: Keyring, current: KeyRecord | None) -> bool:
    """Return whether a manifest entry has a key, or an interrupted run may have made one for it."""
    if current is not None:
        return True
    # A run saves why it makes a key (the `cause`) before it starts, and clears that when done.
    return keyring.cause is not None


def overlap_for(reason: Reason, key: DesiredKey, keyring: Keyring) -> timedelta:
    """Return how long the old key keeps working after a new key has replaced it."""
    user_passed_replace = reason in (Reason.ON_DEMAND, Reason.REPLACE_UNFINISHED)
    if user_passed_replace:
        return _NO_OVERLAP  # `--replace` is the option for a leaked key, which must stop at once.

    if reason is Reason.NEW_HASHES or key.hash_data is not None:
        # A key whose owner supplies the credential (`hashData`) cannot declare an overlap. New
        # hashes are also how that owner replaces a leaked credential.
        return _NO_OVERLAP

    if reason is Reason.INTERRUPTED and keyring.pending_create:
        # This run finishes a rotation. The old key gets no more time than was first approved.
        approved_overlap = keyring.pending_create.overlap
        return min(key.schedule.overlap, approved_overlap)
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
    """Return the roles that a replaced key has while its users move to the new key (its successor).

    Normally these are the roles that both keys have. If they share none, the old key still needs
    some role, or its users would be locked out.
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
    return old_roles  # The successor has only admin roles, or none, so the old key keeps its own.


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
