"""Gives an old key the later expiry that a longer `maxOverlap` or `overlap` asks for.

A plan extends old keys only while the manifest's limits are above those in the state. So the state
gets the new limits last, and a run that fails part of the way leaves the rest to the next apply.
"""

from reconciler.core.errors import KeyctlError
from reconciler.execution import old_keys
from reconciler.execution.run import Run
from reconciler.model.changes import ExtendOld
from reconciler.model.keys import Settings
from reconciler.model.lifecycle import Keyring
from reconciler.model.record import KeyRecord
from reconciler.planning import rotation


def extend(run: Run, change: ExtendOld) -> None:
    """Give a replaced key a later expiry, so that its consumers have more time to switch.

    The key is read again first. If someone has disabled it or changed its expiry since the plan
    was made, it gets no more time, because that could bring a revoked credential back.
    """
    key_id = change.before.id
    live_key = run.cloud.get_key(key_id)
    if live_key is None or not _is_still_as_planned(run, change, live_key.settings):
        # Skip the later expiry, but still make the other planned edits, such as removing a role.
        old_keys.update(run, change)
        raise KeyctlError(
            f"the old key {key_id} has ended or was changed after the plan was made, so keyctl did "
            "not extend its expiry. Plan again."
        )

    planned = change.after.settings
    # Someone may have removed a role or an IP address since the plan. Do not give it back.
    restricted = _with_access_that_both_grant(run, live=live_key.settings, planned=planned)
    extended = restricted._replace(expire_at=planned.expire_at)
    if extended != live_key.settings:
        run.cloud.update_key(key_id, live_key.settings, extended)

    run.journal.transition(change.handle, Keyring.update_old_key, key_id, extended)
    _record_longer_overlap(run, change, key_id)


def _record_longer_overlap(run: Run, change: ExtendOld, key_id: str) -> None:
    """Record that a replaced key now has the longer grace period (overlap) from the manifest."""
    manifest_entry = change.declared
    run.journal.transition(change.handle, Keyring.extend_overlap, key_id, manifest_entry)
    if not _has_pending_extension(run, change.handle):  # This was the last key to extend.
        _record_rotation_settings(run, change.handle, manifest_entry)


def _with_access_that_both_grant(run: Run, *, live: Settings, planned: Settings) -> Settings:
    """Return a key's settings with only the access that both the live key and the plan have.

    A role or an IP address that someone has removed since the plan must not be given back.
    """
    # The same rule limits a replaced key to its successor's access, so reuse it.
    return rotation.old_key_settings(
        old=live, successor=planned, overlap_end=None, now=run.cloud.now()
    )


def _is_still_as_planned(run: Run, change: ExtendOld, live: Settings) -> bool:
    """Return whether an old key still works, and nobody has moved its expiry since the plan."""
    expiry_seen_by_plan = run.live.keys[change.before.id].settings.expire_at
    # An earlier change of this plan may have set the expiry that an interrupted run failed to set.
    expected_expiries = (expiry_seen_by_plan, change.before.settings.expire_at)
    return live.is_usable(run.cloud.now()) and live.expire_at in expected_expiries


def _record_rotation_settings(run: Run, handle: str, manifest_entry: KeyRecord) -> None:
    """Copy a manifest entry's rotation settings to the state's record of its current key."""
    key_in_state = run.journal[handle].current
    if key_in_state:
        updated = _with_rotation_settings_of(key_in_state, source=manifest_entry)
        run.journal.transition(handle, Keyring.set_current, updated)


def with_rotation_settings_safe_to_save(run: Run, handle: str, record: KeyRecord) -> KeyRecord:
    """Return a key's record as it may be saved now, holding back new rotation settings if need be.

    Say the user raises the grace period of replaced keys from 1 day to 7. The state must say 1 day
    until every replaced key has its later expiry, or the next run would think that the job is done.
    """
    key_in_state = run.journal[handle].current
    if key_in_state and _has_pending_extension(run, handle):
        return _with_rotation_settings_of(record, source=key_in_state)
    return record


def _has_pending_extension(run: Run, handle: str) -> bool:
    """Return whether one of a handle's old keys still lacks the later expiry that is planned."""
    keyring = run.journal[handle]
    for change in run.changes:
        if not isinstance(change, ExtendOld) or change.handle != handle:
            continue
        old_key = keyring.old_key(change.before.id)
        if old_key and old_key.settings.expire_at != change.after.settings.expire_at:
            return True
    return False


def _with_rotation_settings_of(record: KeyRecord, source: KeyRecord) -> KeyRecord:
    return record._replace(schedule=source.schedule, max_overlap=source.max_overlap)
