"""Tells a key that someone has cut off, perhaps after a leak, from one that merely drifted."""

from collections.abc import Iterable
from datetime import datetime, timedelta

from reconciler.model.keys import HashMark, Live, Settings
from reconciler.model.prior import Claim
from reconciler.model.record import CutOff, Record
from reconciler.model.state import State

# The API may refuse a date in the past, so the quickest expiry is one a little ahead.
SOON = timedelta(hours=1)


def cut_off(record: Record, live: Settings, now: datetime) -> CutOff | None:
    """How the live key was cut off: since its record, or earlier if it has not worked since."""
    recorded, ending = record.settings, live.expired(now + SOON)
    if recorded.enabled and not live.enabled:
        return CutOff.DISABLED
    if record.cut_off and (not live.works(now) or (record.cut_off is CutOff.EXPIRED and ending)):
        return record.cut_off
    if ending and recorded.outlasts(live):
        return CutOff.EXPIRED
    if recorded.access and not live.access:
        return CutOff.NO_ADDRESSES
    return CutOff.NO_ROLES if recorded.roles and not live.roles else None


def on_import(live: Settings, now: datetime) -> CutOff | None:
    """Nobody can say why an imported key does not work, so it may have leaked."""
    causes = {
        CutOff.DISABLED: not live.enabled,
        CutOff.EXPIRED: live.expired(now),
        CutOff.NO_ADDRESSES: not live.access,
        CutOff.NO_ROLES: not live.roles,
    }
    return next((cause for cause, holds in causes.items() if holds), None)


def revived(current: Record, after: Settings, now: datetime) -> CutOff | None:
    """The cut-off that updating `current` would undo."""
    was = current.settings
    undoes = after.works(now) and (not was.works(now) or after.outlasts(was))
    return current.cut_off if undoes else None


def of_claims(claims: Iterable[Claim], now: datetime) -> CutOff | None:
    """How someone has cut off the key of an interrupted create, if they have."""
    found = (cut_off(claim.intent.record, claim.key.settings, now) for claim in claims if claim.key)
    return next(filter(None, found), None)


def revoked_hashes(state: State, claims: Iterable[Claim], live: Live) -> set[HashMark]:
    """The `hashData` that is cut off now. A deleted key's credential can be made again from it."""
    records = [*state.current().values()]
    records += [old.record._replace(hashed=old.hashed) for _, old in state.old()]
    keys = [(record, live.keys.get(record.id)) for record in records]
    keys += [(c.intent.record, c.key) for c in claims if c.key or c.intent.record.id]
    return {
        record.hashed
        for record, key in keys
        if record.hashed
        if key is None or cut_off(record, key.settings, live.now)
    }
