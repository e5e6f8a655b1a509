"""Decides what `keyctl rotate HANDLE` does about each key that it names.

The command usually starts a rotation. But a user also repeats it after an interruption, and it then
only finishes what was begun. The state does not record commands, so this module recognizes a
repeated command by the unfinished work that the first one left.
"""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import Cause, Keyring, OldKey
from reconciler.model.state import State
from reconciler.plans.options import PlanOptions

# After this long, a delivered key is too old to pass for the new key that the user asks for.
_LONGEST_WAIT_FOR_REPEAT = timedelta(days=1)
# Rotations that began within this time of each other count as the work of one command.
_LONGEST_RUN = timedelta(minutes=10)


class NamedRotations(NamedTuple):
    """The handles that the command names, sorted by whether their rotation has begun."""

    to_start: frozenset[str]
    begun_at: Mapping[str, datetime]  # For each other handle: when its rotation began.


def with_unfinished_revocations(options: PlanOptions, state: State) -> PlanOptions:
    """Widen a run for named keys to the handles whose revocation an earlier run did not finish.

    Those handles' keys may have leaked, so their replacement must not wait for another run.
    """
    if not options.rotate:
        return options

    handles = set(options.targets)
    for handle in state.handles():
        keyring = state[handle]
        if keyring.owes_new_key and keyring.cause and keyring.cause.is_revocation:
            handles.add(handle)
    return replace(options, targets=frozenset(handles))


def sort_named_handles(
    handles: frozenset[str], stored: State, live: LiveOrganization
) -> NamedRotations:
    """Find out which of the named handles need a rotation, and which have one under way.

    An interrupted command may have finished some of its keys. Those keys do not rotate again when
    the command is repeated for the others.
    """
    begun_at = {}
    interrupted_commands = []  # When each began.
    for handle in handles:
        keyring = stored[handle]
        start = _start_of_unfinished_rotation(keyring, live)
        if start is None:
            continue
        begun_at[handle] = start
        if keyring.cause in (None, Cause.EDIT):  # Neither the schedule nor a leak began it.
            interrupted_commands.append(start)

    for handle in handles - begun_at.keys():
        created_at = _creation_of_recent_key(stored[handle], live.now)
        if created_at is None:
            continue
        if any(abs(created_at - start) <= _LONGEST_RUN for start in interrupted_commands):
            begun_at[handle] = created_at

    return NamedRotations(to_start=handles - begun_at.keys(), begun_at=begun_at)


def _start_of_unfinished_rotation(keyring: Keyring, live: LiveOrganization) -> datetime | None:
    """Return when a handle's unfinished rotation began, or None if it has no such rotation."""
    if keyring.pending_create:
        return keyring.pending_create.started_at
    if keyring.standby_keys:
        return max(standby_key.overlap_start for standby_key in keyring.standby_keys)
    if any(_was_left_by_interrupted_request(old_key, live) for old_key in keyring.old_keys):
        return _creation_of_recent_key(keyring, live.now)
    return None


def _was_left_by_interrupted_request(old_key: OldKey, live: LiveOrganization) -> bool:
    """Return whether a requested rotation stopped before it recorded the replaced key's expiry.

    A scheduled rotation does not count, because the user cannot be repeating a command for it.
    """
    if old_key.cause is not Cause.EDIT or not old_key.lacks_recorded_end:
        return False

    live_key = live.keys.get(old_key.id)
    if live_key is None:
        return True  # With no overlap, the rotation deletes the key.
    # Any other expiry was set outside keyctl, and leaves the rotation nothing to finish.
    return live_key.settings.expire_at in (old_key.settings.expire_at, old_key.overlap_end)


def _creation_of_recent_key(keyring: Keyring, now: datetime) -> datetime | None:
    """Return when a handle's current key was created, or None unless that was in the last day."""
    if keyring.current is None or keyring.current.created_at is None:
        return None
    if now - keyring.current.created_at > _LONGEST_WAIT_FOR_REPEAT:
        return None
    return keyring.current.created_at
