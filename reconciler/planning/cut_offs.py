"""Tells a key that someone has cut off, perhaps after a leak, from one that merely drifted.

A key is cut off when someone stops it from working outside keyctl, as in the console.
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


def detect_cut_off(record: KeyRecord, live: Settings, now: datetime) -> CutOff | None:
    """Compare a key's record with its live settings to find how someone stopped it from working.

    Return None if nobody has. A cut-off that is already on record lasts until the key works again.
    """
    recorded = record.settings
    if recorded.enabled and not live.enabled:
        return CutOff.DISABLED
    if _recorded_cut_off_lasts(record, live, now):
        return record.cut_off
    if live.is_expired(now + SOON) and recorded.expires_later_than(live):
        return CutOff.EXPIRED
    if recorded.access_list and not live.access_list:
        return CutOff.NO_ADDRESSES
    if recorded.roles and not live.roles:
        return CutOff.NO_ROLES
    return None


def _recorded_cut_off_lasts(record: KeyRecord, live: Settings, now: datetime) -> bool:
    """Return whether the key is on record as cut off, and nobody has restored it since."""
    if record.cut_off is None:
        return False
    if not live.is_usable(now):
        return True

    # A key that was cut off with an expiry a little ahead still works until that moment.
    return record.cut_off is CutOff.EXPIRED and live.is_expired(now + SOON)


def cut_off_of_import(live: Settings, now: datetime) -> CutOff | None:
    """Return what stops a key that is being imported from working, or None if it works.

    Nobody can say why such a key was stopped, so keyctl assumes that it may have leaked.
    """
    if not live.enabled:
        return CutOff.DISABLED
    if live.is_expired(now):
        return CutOff.EXPIRED
    if not live.access_list:
        return CutOff.NO_ADDRESSES
    if not live.roles:
        return CutOff.NO_ROLES
    return None


def cut_off_undone_by(current: KeyRecord, after: Settings, now: datetime) -> CutOff | None:
    """Return the key's cut-off if an update to the settings `after` would undo it, or else None."""
    if not after.is_usable(now):
        return None

    makes_key_work = not current.settings.is_usable(now)
    postpones_expiry = after.expires_later_than(current.settings)
    if makes_key_work or postpones_expiry:
        return current.cut_off
    return None


def cut_off_of_creates(matches: Iterable[CreateMatch], now: datetime) -> CutOff | None:
    """Return how someone has cut off a key that an interrupted create made, if anyone has."""
    for match in matches:
        if match.key is None:
            continue
        cut_off = detect_cut_off(match.create.record, match.key.settings, now)
        if cut_off:
            return cut_off
    return None


def revoked_hashes(
    state: State, matches: Iterable[CreateMatch], live: LiveOrganization
) -> set[HashSummary]:
    """Collect the `hashData` of every key that someone has deleted or cut off outside keyctl.

    Deleted keys count, because the same `hashData` would make the same credential again.
    """
    revoked = set()
    for record, live_key in _records_with_live_keys(state, matches, live):
        if not record.hash_data_summary:
            continue
        if live_key is None or detect_cut_off(record, live_key.settings, live.now):
            revoked.add(record.hash_data_summary)
    return revoked


def _records_with_live_keys(
    state: State, matches: Iterable[CreateMatch], live: LiveOrganization
) -> Iterator[tuple[KeyRecord, LiveKey | None]]:
    """Yield the record of each key that keyctl knows, with its live key, or None if it is gone."""
    for record in state.current_keys().values():
        yield record, live.keys.get(record.id)

    for _handle, old in state.old_keys():
        record = old.record._replace(hash_data_summary=old.hash_data_summary)
        yield record, live.keys.get(record.id)

    for match in matches:
        # An unfinished create with neither a live key nor a recorded ID may have made no key.
        if match.key or match.create.record.id:
            yield match.create.record, match.key
