"""Tells a key that someone has cut off, perhaps after a leak, from one that merely drifted.

A key is cut off when someone stops it from working without an apply: with `keyctl revoke`, or
outside keyctl, as in the console. `revoke` usually writes no state, so a plan cannot tell which it
was. A message about a cut-off key must therefore not say who or what stopped the key.
"""

from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta

from reconciler.model.keys import HashSummary, LiveKey, LiveOrganization, Settings
from reconciler.model.prior import CreateMatch
from reconciler.model.record import CutOff, KeyRecord
from reconciler.model.state import State

# The API may refuse a date in the past, so the quickest way to expire a key is a date a little
# ahead. An expiry within this time counts as a cut-off.
SOON = timedelta(hours=1)


def detect_cut_off(record: KeyRecord, live_settings: Settings, now: datetime) -> CutOff | None:
    """Return how someone stopped a key from working without an apply, or None if nobody has.

    For example, someone may disable a leaked key in the console. To detect that, compare the key's
    live settings with those that keyctl last applied (`record`).
    """
    applied_settings = record.settings
    if applied_settings.enabled and not live_settings.enabled:
        return CutOff.DISABLED
    if _is_still_cut_off(record, live_settings, now):
        return record.cut_off  # An earlier run noticed this, and the key is still stopped.
    # Someone brought the expiry forward. A date just ahead counts too, because the API may refuse a
    # date in the past.
    if live_settings.is_expired(now + SOON) and applied_settings.expires_later_than(live_settings):
        return CutOff.EXPIRED
    if applied_settings.access_list and not live_settings.access_list:
        return CutOff.NO_ADDRESSES
    if applied_settings.roles and not live_settings.roles:
        return CutOff.NO_ROLES
    return None


def _is_still_cut_off(record: KeyRecord, live_settings: Settings, now: datetime) -> bool:
    """Return whether the state says that someone stopped this key, and nobody has restored it."""
    if record.cut_off is None:
        return False
    if not live_settings.is_usable(now):
        return True

    # The API may refuse an expiry in the past, so people stop a key with an expiry a little ahead.
    # Such a key works for a few more minutes, which does not mean that anyone has restored it.
    is_about_to_expire = live_settings.is_expired(now + SOON)
    return record.cut_off is CutOff.EXPIRED and is_about_to_expire


def why_imported_key_is_unusable(settings: Settings, now: datetime) -> CutOff | None:
    """Return what stops a key that is being imported from working, or None if it works."""
    if not settings.enabled:
        return CutOff.DISABLED
    if settings.is_expired(now):
        return CutOff.EXPIRED
    if not settings.access_list:
        return CutOff.NO_ADDRESSES
    if not settings.roles:
        return CutOff.NO_ROLES
    return None


def cut_off_undone_by(current: KeyRecord, after: Settings, now: datetime) -> CutOff | None:
    """Return the cut-off that giving a key the settings `after` would undo, or None.

    A cut-off is how someone stopped a key from working, such as by disabling it after a leak.
    """
    if current.cut_off is None:
        return None  # Nobody stopped the key.
    if not after.is_usable(now):
        return None  # The key stays stopped.

    makes_key_work = not current.settings.is_usable(now)
    # A key that was stopped with an expiry a few minutes ahead still works for now. Moving that
    # expiry later undoes the cut-off too.
    postpones_expiry = after.expires_later_than(current.settings)
    if makes_key_work or postpones_expiry:
        return current.cut_off
    return None


def how_interrupted_key_was_stopped(matches: Iterable[CreateMatch], now: datetime) -> CutOff | None:
    """Return how someone stopped a key that an interrupted run created, or None if nobody did.

    Someone may have disabled or expired the key in the console, or removed all its roles or
    addresses. Each of `matches` pairs a create request of such a run with the key that it made.
    """
    for match in matches:
        if match.key is None:
            continue  # No live key was found for this request.
        how_stopped = detect_cut_off(match.create.record, match.key.settings, now)
        if how_stopped:
            return how_stopped
    return None


def revoked_hashes(
    state: State, interrupted_creates: Iterable[CreateMatch], live: LiveOrganization
) -> set[HashSummary]:
    """Return a hash of each user-supplied credential whose key someone has deleted or stopped.

    A user may supply a key's credential instead of having one generated. If that key was stopped,
    the credential may have leaked, and a new key made from it would let the thief back in.
    """
    keys = [*_recorded_keys(state, live), *_keys_of_interrupted_runs(interrupted_creates)]

    revoked = set()
    for record, live_key in keys:
        credential_hash = record.hash_data_summary
        if not credential_hash:
            continue  # The user did not supply this key's credential.
        if live_key is None or detect_cut_off(record, live_key.settings, live.now):
            revoked.add(credential_hash)
    return revoked


def _recorded_keys(
    state: State, live: LiveOrganization
) -> Iterator[tuple[KeyRecord, LiveKey | None]]:
    """Yield the record of each current or replaced key, with the key as the API shows it now.

    The second item is None if the key has been deleted.
    """
    for record in state.current_keys().values():
        yield record, live.keys.get(record.id)

    for _handle, old in state.old_keys():
        record = KeyRecord(old.id, old.settings, hash_data_summary=old.hash_data_summary)
        yield record, live.keys.get(record.id)


def _keys_of_interrupted_runs(
    matches: Iterable[CreateMatch],
) -> Iterator[tuple[KeyRecord, LiveKey | None]]:
    """Yield the record of each key that an interrupted run made, with the key as the API shows it.

    The second item is None if the key has been deleted.
    """
    for match in matches:
        record = match.create.record
        key_exists = match.key is not None
        key_once_existed = bool(record.id)  # The record gets an ID only once the key is created.
        if key_exists or key_once_existed:
            yield record, match.key
