"""When a key is replaced, and what becomes of the old one."""

from datetime import datetime, timedelta
from typing import NamedTuple

from reconciler.clock import format_duration, format_time
from reconciler.model import addresses
from reconciler.model.keys import Settings
from reconciler.model.manifest import DEFAULT_OVERLAP, DesiredKey
from reconciler.model.state import Record, State


class Cause(NamedTuple):
    reason: str
    overlap: timedelta
    resumes: bool = False


def overlap_of(key: DesiredKey) -> timedelta:
    return key.rotation.overlap if key.rotation else DEFAULT_OVERLAP


def due_at(key: DesiredKey, created_at: datetime | None) -> datetime | None:
    every = key.rotation and key.rotation.every
    return created_at + every if created_at and every else None


def cause(
    key: DesiredKey, current: Record, wanted: Record, state: State, now: datetime
) -> Cause | None:
    """Why `current` cannot become `wanted` in place, if it cannot."""
    if current.hashed != wanted.hashed:
        return Cause("`hashData` changed", timedelta())
    if wanted.hashed:
        return None  # Its owner holds the secret, whatever an interrupted apply made meanwhile.
    overlap, stays = overlap_of(key), current.destination == wanted.destination
    intent = state.pending.get(key.handle)
    # A key that is imported after an interrupted create is not what that create was replacing.
    if intent and (current.id in intent.known or intent.delivering):
        return Cause("an earlier replacement was interrupted", min(intent.overlap, overlap), stays)
    if state.has_standby(key.handle):
        return Cause("it is unclear which key its destination holds", overlap, stays)
    if not stays:
        return Cause("its destination changed", overlap)
    if wanted.trigger and wanted.trigger != current.trigger:
        return Cause("`rotation.trigger` changed", overlap)
    due = due_at(key, current.created_at)
    if due and current.created_at and due <= now:
        every = format_duration(due - current.created_at)
        return Cause(f"`rotation.every` ({every}) passed on {format_time(due)}", overlap)
    return None


def retired(old: Settings, handle: Settings, until: datetime | None, now: datetime) -> Settings:
    """An old key loses what its handle has lost, and never expires later than it did.

    It must go on working, so where no role or address would be left it takes the handle's. It
    never takes an admin role.
    """
    plain = frozenset(role for role in handle.roles if not role.admin)
    roles = old.roles and (old.roles & handle.roles or plain or old.roles)
    narrowed = addresses.beyond(old.access, handle.access)
    ends = (old.expire_at, until, None if handle.expired(now) else handle.expire_at)
    return Settings(
        old.name,
        roles,
        old.state if handle.enabled else handle.state,
        min(filter(None, ends), default=None),
        addresses.common(old.access, handle.access) or handle.access if narrowed else old.access,
    )
