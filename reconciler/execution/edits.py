"""Carries out the changes that are safe to repeat: update, delete, forget, import and move."""

from http import HTTPStatus

from reconciler.cloud.failures import ApiError
from reconciler.core.errors import KeyctlError
from reconciler.execution import binding, moves, old_keys
from reconciler.execution.deletion import delete_key
from reconciler.execution.run import Run
from reconciler.execution.scheduler import Chain
from reconciler.model.changes import Change, Forget, Move, UpdateOld
from reconciler.model.keys import LiveKey, Settings
from reconciler.model.lifecycle import Cause, Keyring
from reconciler.model.record import KeyRecord
from reconciler.planning import cut_offs


def carry_out(run: Run, change: Change) -> Chain:
    """Carry out one planned change of any kind that does not create a key."""
    assert change.before is not None, "only an offline plan lacks this, and it is never applied"
    key_id = change.before.id

    if isinstance(change, Forget):
        _forget(run, change.handle)
    elif change.after is None:  # The change leaves no key, so it is a delete.
        delete_key(run, change.handle, key_id, is_revocation=change.revokes)
    elif change.starts_the_overlap:
        old_keys.start_overlap(run, change.handle, key_id, fallback_successor=change.after)
    elif isinstance(change, UpdateOld):
        old_keys.update(run, change)
        yield from binding.update_bindings(run, change, key_id)
    else:
        yield from _import_move_or_update(run, change, before=change.before, after=change.after)


def _forget(run: Run, handle: str) -> None:
    """Take a handle's keys out of the state, unless a revoked key has yet to be deleted."""
    if any(old_key.cause is Cause.SUSPECTED_LEAK for old_key in run.journal[handle].old_keys):
        raise KeyctlError("it is not forgotten while a revoked key is left. Apply again.")
    run.journal.transition(handle, Keyring.forget)


def _import_move_or_update(
    run: Run, change: Change, *, before: KeyRecord, after: KeyRecord
) -> Chain:
    """Make an existing key the handle's current key, with its declared settings and bindings."""
    if isinstance(change, Move):
        moves.carry_out(run, change)
        # The move may have noted in the delivery receipt that a renamed file awaits its merge.
        moved_record = run.journal[change.handle].current or after
        after = after._replace(receipt=moved_record.receipt)
    else:
        _make_way_for_import(run, change.handle, after.id)

    if before.id not in run.live.keys:
        return  # The key was deleted outside keyctl, so there is nothing to update.

    if not change.binds and not change.unbinds:
        update_current_key(run, change.handle, live=before.settings, target=after)
        return

    # Update the settings first, so that a problem with an endpoint never keeps a key enabled.
    with_old_bindings = after._replace(bindings=before.bindings)
    update_current_key(run, change.handle, live=before.settings, target=with_old_bindings)
    yield from binding.update_bindings(run, change, after.id)
    run.journal.transition(change.handle, Keyring.set_current, after)


def _make_way_for_import(run: Run, handle: str, key_id: str) -> None:
    """If another live key is the handle's current key, record that other key as an old key."""
    current = run.journal[handle].current
    if current and current.id != key_id and current.id in run.live.keys:
        live_settings = run.live.keys[current.id].settings
        run.journal.transition(handle, Keyring.step_down, live_settings, run.cloud.now())


def update_current_key(run: Run, handle: str, *, live: Settings, target: KeyRecord) -> None:
    """Give a key the target's settings if it lacks them, and record it as the current key."""
    if live != target.settings:
        # An update that disables the key, or only renames it, cannot restore any access.
        only_renames = live.differing_fields(target.settings) == ["name"]
        if target.settings.enabled and not only_renames:
            _require_not_cut_off(run, KeyRecord(target.id, live))
        _send_update(run, handle, live=live, target=target)

    run.journal.transition(handle, Keyring.set_current, target)


def _require_not_cut_off(run: Run, as_planned: KeyRecord) -> None:
    """Read a key again, and raise KeyctlError if someone has cut it off since the plan.

    An update must not undo a cut-off that the plan did not see.
    """
    live_key = run.cloud.get_key(as_planned.id)
    if live_key is None:
        raise KeyctlError("the key was deleted meanwhile. Plan again.")

    cut_off = cut_offs.detect_cut_off(as_planned, live_key.settings, run.cloud.now())
    if cut_off:
        raise KeyctlError(f"the key was {cut_off} meanwhile. Plan again.")


def _send_update(run: Run, handle: str, *, live: Settings, target: KeyRecord) -> None:
    """Send a key's new settings to the API.

    If the API rejects an update that also disables the key, disable the key before raising.
    """
    try:
        stored_key = run.cloud.update_key(target.id, live, target.settings)
    except ApiError as error:
        if error.means_not_found:
            raise KeyctlError("the key was deleted meanwhile. Plan again.") from None
        disables_key = live.enabled and not target.settings.enabled
        if error.status == HTTPStatus.BAD_REQUEST and disables_key:
            _disable_only(run, handle, live=live, target=target)
        raise

    warn_if_stored_differently(run, handle, sent=target.settings, stored_key=stored_key)


def _disable_only(run: Run, handle: str, *, live: Settings, target: KeyRecord) -> None:
    """Disable a key whose full update the API has rejected, because disabling must not wait."""
    disabled_settings = live._replace(state=target.settings.state)
    if disabled_settings == target.settings:
        return  # The rejected update did nothing but disable the key, so this would fail too.

    run.cloud.update_key(target.id, live, disabled_settings)

    record = run.journal[handle].current or target
    disabled_record = record._replace(settings=disabled_settings, cut_off=target.cut_off)
    run.journal.transition(handle, Keyring.set_current, disabled_record)
    run.reporter.note(f"{handle}: disabled key {target.id}, without the rest of its update")


def warn_if_stored_differently(
    run: Run, handle: str, *, sent: Settings, stored_key: LiveKey | None
) -> None:
    """Warn if the API has stored other settings for a key than keyctl sent."""
    if stored_key is None:
        return

    differing_fields = sent.differing_fields(stored_key.settings)
    if differing_fields:
        run.reporter.note(
            f"warning: {handle}: the API stored something else than was sent for "
            f"{', '.join(differing_fields)}. The next plan shows the difference."
        )
