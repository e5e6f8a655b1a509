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


def start_overlap(run: Run, handle: str, key_id: str, *, as_planned: KeyRecord) -> None:
    """Start the grace period after which the replaced key `key_id` stops working.

    The replaced key had no end date until its successor was ready for use, which it now is.
    `as_planned` is the plan's record of the replaced key.
    """
    # Record the end date in the state first. `retire` then sends it to the API.
    run.journal.transition(handle, Keyring.confirm_successor, key_id, run.cloud.now())

    # The replaced key may keep only the access that its successor has.
    successor = run.journal[handle].current
    access_limit = successor.settings if successor else as_planned.settings
    retire(run, handle, key_id, successor_settings=access_limit)


def retire(run: Run, handle: str, key_id: str, *, successor_settings: Settings) -> None:
    """Make sure that a replaced key stops working when its overlap ends.

    The overlap is the time for which a replaced key keeps working beside its successor.
    """
    old_key = run.journal[handle].old_key(key_id)
    if old_key is None or old_key.overlap_end is None:
        return  # The key is gone already, or its overlap has not started.

    # A slow API reply can set keyctl's clock back, so a key with no overlap ignores the clock.
    has_no_overlap = old_key.overlap_end <= old_key.overlap_start
    if has_no_overlap or old_key.overlap_end <= run.cloud.now():
        # The key may have no expiry date, so delete it even if an endpoint still lists it.
        delete_key(run, handle, key_id, even_if_unbind_fails=True)
    else:
        # Set the key to expire, and take away any access that its successor lacks.
        _restrict_or_delete(
            run, handle, key_id, limits=successor_settings, expire_by=old_key.overlap_end
        )


def update(run: Run, change: UpdateOld) -> None:
    """Apply planned settings to a key that has been replaced, or delete it if its time is up."""
    key_id = change.before.id
    before = change.before.settings
    after = change.after.settings

    if _only_disables(before, after) or _only_renames_expired_key(before, after, run.live.now):
        # Neither update can give the key more access, so send it as planned.
        _write_settings(run, change.handle, key_id, before=before, after=after)
    else:
        # Someone may have restricted the key since the plan was made, so only take access away.
        _restrict_or_delete(run, change.handle, key_id, limits=after, expire_by=after.expire_at)


def _only_disables(before: Settings, after: Settings) -> bool:
    """Return whether an update of a replaced key changes nothing, or just disables the key."""
    changed_fields = before.differing_fields(after)
    # A key's `state` is "enabled" or "disabled", and a plan never enables a replaced key.
    return not changed_fields or changed_fields == ["state"]


def _only_renames_expired_key(before: Settings, after: Settings, now: datetime) -> bool:
    """Return whether an update just renames a key that has expired.

    Such an update must not delete the key, because keyctl may need to report that the key expired
    while it was in use.
    """
    return before.differing_fields(after) == ["name"] and before.is_expired(now)


def _restrict_or_delete(
    run: Run, handle: str, key_id: str, *, limits: Settings, expire_by: datetime | None
) -> None:
    """Take from a replaced key any access beyond `limits`, and have it expire by `expire_by`.

    If the key's time is already up, delete the key instead, unless it is still needed.
    """
    # Start from the live key, so as not to undo a restriction made in the console since the plan.
    live_key = run.cloud.get_key(key_id)
    if live_key is None:
        # The key is gone already, so this only cleans up its endpoints, secret file and record.
        delete_key(run, handle, key_id, even_if_unbind_fails=True)
        return

    now = run.cloud.now()
    restricted = rotation.old_key_settings(live_key.settings, limits, expire_by, now)

    if restricted.is_expired(now) and _may_delete_once_expired(run, handle, key_id):
        delete_key(run, handle, key_id, even_if_unbind_fails=True)
    else:
        _write_settings(run, handle, key_id, before=live_key.settings, after=restricted)


def _may_delete_once_expired(run: Run, handle: str, key_id: str) -> bool:
    """Return whether a key is on record as an old key that keyctl may delete when it expires.

    A standby key comes from a delivery that did not finish. A destination may still hold it, so it
    is kept until another key has been delivered, even if it has expired.
    """
    old_key = run.journal[handle].old_key(key_id)
    return old_key is not None and old_key.phase is not Phase.STANDBY


def _write_settings(
    run: Run, handle: str, key_id: str, *, before: Settings, after: Settings
) -> None:
    """Send a replaced key's new settings to the API, and record them."""
    try:
        if before != after:
            run.cloud.update_key(key_id, before, after)
    except ApiError as error:
        if error.means_not_found:
            # The key is gone already. This removes its bindings, its secret file and its record.
            delete_key(run, handle, key_id)
            return
        if after.is_expired(run.cloud.now()):
            # The new expiry passed while the request waited, and the API may refuse a past date.
            # The key's time is up, so delete it instead.
            delete_key(run, handle, key_id)
            return
        raise

    run.journal.transition(handle, Keyring.update_old_key, key_id, after)
