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


def detect_cut_off(record: KeyRecord, live: Settings, now: datetime) -> CutOff | None:
    """Return how someone stopped a key from working without an apply, or None if nobody has.

    This compares the key's live settings with those that keyctl last applied. Once the state has
    recorded how a key was stopped, that answer stands until the key works again.
    """
    recorded = record.settings
    if recorded.enabled and not live.enabled:
        return CutOff.DISABLED
    if _is_still_cut_off(record, live, now):
        return record.cut_off
    if live.is_expired(now + SOON) and recorded.expires_later_than(live):
        return CutOff.EXPIRED
    if recorded.access_list and not live.access_list:
        return CutOff.NO_ADDRESSES
    if recorded.roles and not live.roles:
        return CutOff.NO_ROLES
    return None


def _is_still_cut_off(record: KeyRecord, live: Settings, now: datetime) -> bool:
    """Return whether the state says that someone stopped this key, and nobody has restored it."""
    if record.cut_off is None:
        return False
    if not live.is_usable(now):
        return True

    # The API may refuse an expiry in the past, so people stop a key with an expiry a little ahead.
    # Such a key works for a few more minutes, which does not mean that anyone has restored it.
    is_about_to_expire = live.is_expired(now + SOON)
    return record.cut_off is CutOff.EXPIRED and is_about_to_expire


def why_imported_key_is_unusable(live: Settings, now: datetime) -> CutOff | None:
    """Return what stops a key that is being imported from working, or None if it works.

    The caller records the answer, because someone may have stopped the key after a leak.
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
    """Check whether an update to the settings `after` would revive a key that someone stopped.

    If so, return how the key was stopped, such as by disabling it in the console. Otherwise return
    None. The key may have leaked, so reviving it needs `--allow-reenable`.
    """
    if not after.is_usable(now):
        return None

    makes_key_work = not current.settings.is_usable(now)
    postpones_expiry = after.expires_later_than(current.settings)
    if makes_key_work or postpones_expiry:
        return current.cut_off
    return None


def how_interrupted_key_was_stopped(matches: Iterable[CreateMatch], now: datetime) -> CutOff | None:
    """Return how someone stopped the key of an interrupted create request, or None if nobody did.

    Each match pairs a request with the live key that it made, if any. Someone may have disabled or
    expired that key in the console, or removed all its roles or addresses.
    """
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
    """Collect the user-supplied credentials (`hashData`) whose keys someone deleted or stopped.

    Such a credential may have leaked, and a new key with the same hashes would make it work again.
    `matches` pairs each interrupted create request with the live key that it made, if any.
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
