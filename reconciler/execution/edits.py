"""Carries out the changes that are safe to repeat: update, delete, forget, import and move."""

from http import HTTPStatus

from reconciler.cloud.failures import ApiError
from reconciler.core.errors import KeyctlError
from reconciler.execution import binding, extension, moves, old_keys
from reconciler.execution.deletion import delete_key
from reconciler.execution.run import Run
from reconciler.execution.scheduler import ResumableWork
from reconciler.model.changes import Change, ExtendOld, Forget, Move, UpdateOld
from reconciler.model.keys import LiveKey, Settings
from reconciler.model.lifecycle import Cause, Keyring
from reconciler.model.record import KeyRecord
from reconciler.planning import cut_offs


def carry_out(run: Run, change: Change) -> ResumableWork:
    """Carry out one planned change of any kind that does not create a key.

    A change of Query API endpoints may pause here until the plan's other keys are bound.
    """
    assert change.before is not None, "only an offline plan lacks this, and it is never applied"
    key_id = change.before.id

    if isinstance(change, Forget):
        _forget(run, change.handle)
    elif change.after is None:  # The change leaves no key, so it is a delete.
        delete_key(run, change.handle, key_id, even_if_unbind_fails=change.revokes)
    elif change.starts_the_overlap:
        # An old key's replacement has reached its users, so the old key's time starts to run out.
        old_keys.start_overlap(run, change.handle, key_id, fallback_successor=change.after)
    elif isinstance(change, ExtendOld):
        extension.extend(run, change)
        yield from binding.update_bindings(run, change, key_id)
    elif isinstance(change, UpdateOld):
        old_keys.update(run, change)
        yield from binding.update_bindings(run, change, key_id)
    else:
        yield from _import_move_or_update(run, change, before=change.before, after=change.after)


def _forget(run: Run, handle: str) -> None:
    """Take a handle's keys out of the state, unless a revoked key has yet to be deleted."""
    if any(old_key.cause is Cause.SUSPECTED_LEAK for old_key in run.journal[handle].old_keys):
        raise KeyctlError(
            "keyctl cannot forget this handle until its revoked key has been deleted. Apply again."
        )
    run.journal.transition(handle, Keyring.forget)


def _import_move_or_update(
    run: Run, change: Change, *, before: KeyRecord, after: KeyRecord
) -> ResumableWork:
    """Carry out the import, the rename or the update of an existing key.

    The key gets the settings and the Query API endpoints (bindings) of `after`. This generator may
    pause until other keys have been added to an endpoint that this key is leaving.
    """
    if isinstance(change, Move):
        moves.carry_out(run, change)
        # The move may have noted in the key's receipt that renamed files await a merge. Keep that.
        moved_record = run.journal[change.handle].current or after
        after = after._replace(receipt=moved_record.receipt)
    else:
        # An import may displace the handle's current key. For an update this does nothing.
        _demote_other_current_key(run, change.handle, incoming_key_id=after.id)

    if before.id not in run.live.keys:
        return  # The key was deleted outside keyctl, so there is nothing to update.

    # If the manifest gives replaced keys more time, leave that setting out of the state until they
    # all have their later expiry. The next plan then retries a failed extension.
    after = extension.without_unapplied_overlap(run, change.handle, after)

    if not change.binds and not change.unbinds:
        update_current_key(run, change.handle, live=before.settings, target=after)
        return

    # Update the settings first, so that a problem with an endpoint never keeps a key enabled.
    with_old_bindings = after._replace(bindings=before.bindings)
    update_current_key(run, change.handle, live=before.settings, target=with_old_bindings)
    yield from binding.update_bindings(run, change, after.id)
    run.journal.transition(change.handle, Keyring.set_current, after)


def _demote_other_current_key(run: Run, handle: str, *, incoming_key_id: str) -> None:
    """Record a manifest entry's current key as an old key, if an import brings in another key.

    The displaced key must stay on record for as long as it exists, so that keyctl can end it.
    """
    current = run.journal[handle].current
    if current and current.id != incoming_key_id and current.id in run.live.keys:
        live_settings = run.live.keys[current.id].settings
        run.journal.transition(handle, Keyring.step_down, live_settings, run.cloud.now())


def update_current_key(run: Run, handle: str, *, live: Settings, target: KeyRecord) -> None:
    """Give a key the target's settings if it lacks them, and record it as the current key."""
    if live != target.settings:
        # Someone may have disabled or expired the key in the console since the plan was made.
        # Check for that before any update that could make the key work again.
        only_renames = live.differing_fields(target.settings) == ["name"]
        could_restore_access = target.settings.enabled and not only_renames
        if could_restore_access:
            _require_not_revoked_since_plan(run, KeyRecord(target.id, live))
        _send_update(run, handle, live=live, target=target)

    run.journal.transition(handle, Keyring.set_current, target)


def _require_not_revoked_since_plan(run: Run, as_planned: KeyRecord) -> None:
    """Read a key again, and raise KeyctlError if someone has stopped it working since the plan.

    Someone may have deleted, disabled or expired the key, or removed all its roles or addresses,
    because it leaked. An update that was planned before that must not undo it.
    """
    live_key = run.cloud.get_key(as_planned.id)
    if live_key is None:
        raise KeyctlError("the key was deleted after the plan was made. Plan again.")

    how_it_was_stopped = cut_offs.detect_cut_off(as_planned, live_key.settings, run.cloud.now())
    if how_it_was_stopped:
        raise KeyctlError(
            f"the key was {how_it_was_stopped} after the plan was made, so keyctl did not update "
            "it. Plan again."
        )


def _send_update(run: Run, handle: str, *, live: Settings, target: KeyRecord) -> None:
    """Send a key's new settings to the API.

    If the API rejects an update that also disables the key, disable the key before raising.
    """
    try:
        stored_key = run.cloud.update_key(target.id, live, target.settings)
    except ApiError as error:
        if error.means_not_found:
            raise KeyctlError("the key was deleted after the plan was made. Plan again.") from None
        disables_key = live.enabled and not target.settings.enabled
        if error.status == HTTPStatus.BAD_REQUEST and disables_key:
            _disable_only(run, handle, live=live, target=target)
        raise

    warn_if_stored_differently(run, handle, sent=target.settings, stored_key=stored_key)


def _disable_only(run: Run, handle: str, *, live: Settings, target: KeyRecord) -> None:
    """Disable a key after the API has rejected a larger update that would have disabled it.

    A mistake in another setting must not keep a key working that the user wants disabled. `live`
    holds the key's present settings, and `target` is the key as the update wanted it.
    """
    disabled_state = target.settings.state
    disabled_settings = live._replace(state=disabled_state)
    if disabled_settings == target.settings:
        return  # The rejected update did nothing else, so sending it again would not help.

    run.cloud.update_key(target.id, live, disabled_settings)

    # Record the key as disabled. Also copy the plan's `cut_off`, which notes whether someone had
    # already stopped the key outside keyctl.
    record = run.journal[handle].current or target
    disabled_record = record._replace(settings=disabled_settings, cut_off=target.cut_off)
    run.journal.transition(handle, Keyring.set_current, disabled_record)
    run.reporter.note(
        f"{handle}: disabled key {target.id}, but the API rejected the rest of its update"
    )


def warn_if_stored_differently(
    run: Run, handle: str, *, sent: Settings, stored_key: LiveKey | None
) -> None:
    """Warn if the API has stored other settings for a key than keyctl sent."""
    if stored_key is None:
        return

    differing_fields = sent.differing_fields(stored_key.settings)
    if differing_fields:
        run.reporter.note(
            f"warning: {handle}: the API did not store what keyctl sent for "
            f"{', '.join(differing_fields)}. The next plan shows the difference."
        )
