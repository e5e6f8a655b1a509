"""The changes that are safe to repeat: update, delete, import and move."""

from datetime import datetime

from reconciler import destinations
from reconciler.cloud.failures import ApiError
from reconciler.core.errors import KeyctlError
from reconciler.execution import binding, moves
from reconciler.execution.run import Run
from reconciler.execution.scheduler import Steps
from reconciler.model.changes import Change, Forget, Move, UpdateOld
from reconciler.model.keys import LiveKey, Settings
from reconciler.model.lifecycle import Cause, Keyring, Phase
from reconciler.model.record import KeyRecord
from reconciler.planning import cut_offs, rotation


def carry_out(run: Run, change: Change) -> Steps:
    handle, before, after = change.handle, change.before, change.after
    assert before is not None, "only an offline plan lacks this, and it is never applied"
    if isinstance(change, Forget):
        if any(old.cause is Cause.REPLACE for old in run.journal[handle].old_keys):
            raise KeyctlError("it is not forgotten while a revoked key is left. Apply again.")
        run.journal.transition(handle, Keyring.forget)
    elif after is None:
        delete(run, handle, before.id, change.revokes)
    elif change.starts_the_overlap:
        run.journal.transition(handle, Keyring.confirm_successor, before.id, run.cloud.now())
        retire(run, handle, before.id, (run.journal[handle].current or after).settings)
    elif isinstance(change, UpdateOld):
        _update_old_key(run, change)
        yield from binding.update(run, change, before.id)
    else:
        if isinstance(change, Move):
            moves.carry_out(run, change)
            after = after._replace(receipt=(run.journal[handle].current or after).receipt)
        elif (ending := run.journal[handle].current) and ending.id in run.live.keys.keys() - {
            after.id
        }:
            settings = run.live.keys[ending.id].settings
            run.journal.transition(handle, Keyring.step_down, settings, run.cloud.now())
        if before.id not in run.live.keys:
            return
        if change.binds or change.unbinds:
            # The settings go first, so that an endpoint's trouble never keeps a key enabled.
            update(run, handle, before.settings, after._replace(bindings=before.bindings))
            yield from binding.update(run, change, after.id)
            run.journal.transition(handle, Keyring.set_current, after)
        else:
            update(run, handle, before.settings, after)


def update(run: Run, handle: str, live: Settings, after: KeyRecord) -> None:
    if live != after.settings:
        if after.settings.enabled and live.differing_fields(after.settings) != ["name"]:
            _look_first(run, KeyRecord(after.id, live))
        try:
            stored = run.cloud.update_key(after.id, live, after.settings)
        except ApiError as error:
            if error.gone:
                raise KeyctlError("the key was deleted meanwhile. Plan again.") from None
            if error.status == 400 and live.enabled and not after.settings.enabled:
                _disable_alone(run, handle, live, after)
            raise
        warn_if_altered(run, handle, after.settings, stored)
    run.journal.transition(handle, Keyring.set_current, after)


def _look_first(run: Run, planned: KeyRecord) -> None:
    """A write must not undo a cut-off that came after the plan."""
    key = run.cloud.get_key(planned.id)
    how = cut_offs.detect_cut_off(planned, key.settings, run.cloud.now()) if key else "deleted"
    if how:
        raise KeyctlError(f"the key was {how} meanwhile. Plan again.")


def _disable_alone(run: Run, handle: str, live: Settings, after: KeyRecord) -> None:
    """The API refused an update that also disables the key. That part does not wait."""
    off = live._replace(state=after.settings.state)
    if off != after.settings:
        run.cloud.update_key(after.id, live, off)
        known = run.journal[handle].current or after
        run.journal.transition(
            handle, Keyring.set_current, known._replace(settings=off, cut_off=after.cut_off)
        )
        run.reporter.note(f"{handle}: disabled key {after.id}, without the rest of its update")


def warn_if_altered(run: Run, handle: str, sent: Settings, stored: LiveKey | None) -> None:
    if stored and (fields := sent.differing_fields(stored.settings)):
        run.reporter.note(
            f"warning: {handle}: the API stored something else than was sent for "
            f"{', '.join(fields)}. The next plan shows the difference."
        )


def delete(run: Run, handle: str, key_id: str, revoking: bool = False) -> None:
    binding.release(run, handle, key_id, revoking)
    run.cloud.delete_key(key_id)
    run.search.deleted(key_id)
    try:
        destinations.DEFAULT.discard(run.contexts.for_handle(handle), key_id)
    except KeyctlError as error:
        run.reporter.note(f"warning: {error} It holds a deleted key, and can be removed.")
    run.journal.drop(key_id)


def retire(run: Run, handle: str, key_id: str, successor: Settings) -> None:
    """Delete an old key whose time is up, or else have the server end it on time."""
    old = run.journal[handle].old_key(key_id)
    if old is None or old.overlap_end is None:
        return
    if old.overlap_end <= run.cloud.now():
        delete(run, handle, key_id, revoking=True)
    else:
        _narrow(run, handle, key_id, successor, old.overlap_end)


def _update_old_key(run: Run, change: UpdateOld) -> None:
    key_id, before, after = change.before.id, change.before.settings, change.after.settings
    if before.differing_fields(after) in (
        [],
        ["state"],
    ):  # It can only disable, so it needs no look.
        _write_old_key(run, change.handle, key_id, before, after)
    else:
        _narrow(run, change.handle, key_id, after, after.expire_at)


def _narrow(run: Run, handle: str, key_id: str, limits: Settings, until: datetime | None) -> None:
    """It goes by the key as it is now, which someone may have cut off since the plan."""
    key, old, now = run.cloud.get_key(key_id), run.journal[handle].old_key(key_id), run.cloud.now()
    left = key and rotation.old_key_settings(key.settings, limits, until, now)
    if not (key and left) or (left.is_expired(now) and old and old.phase is not Phase.STANDBY):
        delete(run, handle, key_id, revoking=True)
    else:
        _write_old_key(run, handle, key_id, key.settings, left)


def _write_old_key(run: Run, handle: str, key_id: str, live: Settings, after: Settings) -> None:
    try:
        if live != after:
            run.cloud.update_key(key_id, live, after)
    except ApiError as error:
        # A short overlap can end while the request waits, and a past expiry may be refused.
        if not error.gone and not after.is_expired(run.cloud.now()):
            raise
        delete(run, handle, key_id)
    else:
        run.journal.transition(handle, Keyring.update_old_key, key_id, after)
