"""Tells a key that someone has cut off, perhaps after a leak, from one that merely drifted."""

from collections.abc import Iterable
from datetime import datetime, timedelta

from reconciler.model.keys import HashSummary, LiveOrganization, Settings
from reconciler.model.prior import CreateMatch
from reconciler.model.record import CutOff, KeyRecord
from reconciler.model.state import State

# The API may refuse a date in the past, so the quickest expiry is one a little ahead.
SOON = timedelta(hours=1)


def detect_cut_off(record: KeyRecord, live: Settings, now: datetime) -> CutOff | None:
    """How the live key was cut off: since its record, or earlier if it has not worked since."""
    recorded, ending = record.settings, live.is_expired(now + SOON)
    if recorded.enabled and not live.enabled:
        return CutOff.DISABLED
    if record.cut_off and (
        not live.is_usable(now) or (record.cut_off is CutOff.EXPIRED and ending)
    ):
        return record.cut_off
    if ending and recorded.expires_later_than(live):
        return CutOff.EXPIRED
    if recorded.access_list and not live.access_list:
        return CutOff.NO_ADDRESSES
    return CutOff.NO_ROLES if recorded.roles and not live.roles else None


def cut_off_of_import(live: Settings, now: datetime) -> CutOff | None:
    """Nobody can say why an imported key does not work, so it may have leaked."""
    causes = {
        CutOff.DISABLED: not live.enabled,
        CutOff.EXPIRED: live.is_expired(now),
        CutOff.NO_ADDRESSES: not live.access_list,
        CutOff.NO_ROLES: not live.roles,
    }
    return next((cause for cause, holds in causes.items() if holds), None)


def cut_off_undone_by(current: KeyRecord, after: Settings, now: datetime) -> CutOff | None:
    """The cut-off that updating `current` would undo."""
    was = current.settings
    undoes = after.is_usable(now) and (not was.is_usable(now) or after.expires_later_than(was))
    return current.cut_off if undoes else None


def cut_off_of_creates(claims: Iterable[CreateMatch], now: datetime) -> CutOff | None:
    """How someone has cut off the key of an interrupted create, if they have."""
    found = (
        detect_cut_off(claim.create.record, claim.key.settings, now)
        for claim in claims
        if claim.key
    )
    return next(filter(None, found), None)


def revoked_hashes(
    state: State, claims: Iterable[CreateMatch], live: LiveOrganization
) -> set[HashSummary]:
    """The `hashData` that is cut off now. A deleted key's credential can be made again from it."""
    records = [*state.current_keys().values()]
    records += [old.record._replace(hash_summary=old.hash_summary) for _, old in state.old_keys()]
    keys = [(record, live.keys.get(record.id)) for record in records]
    keys += [(c.create.record, c.key) for c in claims if c.key or c.create.record.id]
    return {
        record.hash_summary
        for record, key in keys
        if record.hash_summary
        if key is None or detect_cut_off(record, key.settings, live.now)
    }
