"""Restricts and ends the old keys that a handle has rotated away from."""

from datetime import datetime

from reconciler.cloud.failures import ApiError
from reconciler.execution.deletion import delete_key
from reconciler.execution.run import Run
from reconciler.model.changes import UpdateOld
from reconciler.model.keys import Settings
from reconciler.model.lifecycle import Keyring, Phase
from reconciler.model.record import KeyRecord
from reconciler.planning import rotation


def start_overlap(run: Run, handle: str, key_id: str, *, fallback_successor: KeyRecord) -> None:
    """Start the overlap of an old key that was waiting for its successor to reach its users."""
    run.journal.transition(handle, Keyring.confirm_successor, key_id, run.cloud.now())
    successor = run.journal[handle].current or fallback_successor
    retire(run, handle, key_id, successor_settings=successor.settings)


def retire(run: Run, handle: str, key_id: str, *, successor_settings: Settings) -> None:
    """Delete an old key whose overlap has ended, or else make it expire when the overlap ends."""
    old_key = run.journal[handle].old_key(key_id)
    if old_key is None or old_key.overlap_end is None:
        return  # The key is gone already, or its overlap has not started.

    if old_key.overlap_end <= run.cloud.now():
        delete_key(run, handle, key_id, is_revocation=True)
    else:
        _restrict(run, handle, key_id, limits=successor_settings, expire_by=old_key.overlap_end)


def update(run: Run, change: UpdateOld) -> None:
    """Carry out a planned update of an old key's settings."""
    key_id = change.before.id
    before = change.before.settings
    after = change.after.settings

    # A change of `state` alone can only disable an old key. It cannot undo a cut-off that came
    # after the plan, so there is no need to read the key again first.
    if before.differing_fields(after) in ([], ["state"]):
        _write_settings(run, change.handle, key_id, before=before, after=after)
    else:
        _restrict(run, change.handle, key_id, limits=after, expire_by=after.expire_at)


def _restrict(
    run: Run, handle: str, key_id: str, *, limits: Settings, expire_by: datetime | None
) -> None:
    """Cut an old key's access down to `limits` and set its expiry, or delete it if it has expired.

    The key is read again first, because someone may have cut it off since the plan.
    """
    live_key = run.cloud.get_key(key_id)
    if live_key is None:
        delete_key(run, handle, key_id, is_revocation=True)  # Clear away what refers to the key.
        return

    now = run.cloud.now()
    restricted = rotation.old_key_settings(live_key.settings, limits, expire_by, now)

    # A key on standby is kept until another key has been delivered, even if it has expired.
    old_key = run.journal[handle].old_key(key_id)
    may_be_deleted = old_key is not None and old_key.phase is not Phase.STANDBY
    if restricted.is_expired(now) and may_be_deleted:
        delete_key(run, handle, key_id, is_revocation=True)
    else:
        _write_settings(run, handle, key_id, before=live_key.settings, after=restricted)


def _write_settings(
    run: Run, handle: str, key_id: str, *, before: Settings, after: Settings
) -> None:
    """Send an old key's new settings to the API, and record them.

    If the request fails because the key is gone, or after its new expiry, delete the key instead.
    """
    try:
        if before != after:
            run.cloud.update_key(key_id, before, after)
    except ApiError as error:
        # A short overlap can end while the request waits, and the API may refuse a past expiry.
        if error.means_not_found or after.is_expired(run.cloud.now()):
            delete_key(run, handle, key_id)
            return
        raise

    run.journal.transition(handle, Keyring.update_old_key, key_id, after)
