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

    This is a generator, because some steps pause to let the work on other keys go first.
    """
    assert change.before is not None, "only an offline plan lacks this, and it is never applied"
    key_id = change.before.id

    if isinstance(change, Forget):  # Stop managing the key, but do not delete it.
        _forget(run, change.handle)
    elif change.after is None:  # The change leaves no key, so it is a delete.
        # A revocation is urgent, so it goes ahead even if an endpoint still lists the key.
        delete_key(run, change.handle, key_id, even_if_unbind_fails=change.revokes)
    elif change.starts_the_overlap:  # A replaced key's grace period (the overlap) begins now.
        old_keys.start_overlap(run, change.handle, key_id, as_planned=change.after)
    elif isinstance(change, (ExtendOld, UpdateOld)):
        yield from _change_old_key(run, change, key_id)
    else:
        yield from _import_move_or_update(run, change, before=change.before, after=change.after)


def _change_old_key(run: Run, change: ExtendOld | UpdateOld, key_id: str) -> ResumableWork:
    """Update a key that has been replaced, but that still works for a grace period."""
    if isinstance(change, ExtendOld):  # Give the key a later expiry.
        extension.extend(run, change)
    else:  # Change the key's other settings.
        old_keys.update(run, change)
    yield from binding.update_bindings(run, change, key_id)  # Updates its Query API endpoints.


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
    """Bring an existing API key from `before` to `after`, by an import, a rename or an update.

    First the key is recorded under the right manifest entry. Then the key itself is updated.
    """
    if isinstance(change, Move):
        after = _rename(run, change, after)
    else:
        # If an import brings this key into an entry that has another, record that one as replaced.
        _demote_other_current_key(run, change.handle, incoming_key_id=after.id)

    if before.id not in run.live.keys:
        return  # The key was deleted outside keyctl, so there is nothing to update.

    # A longer grace period for replaced keys is saved only once they all have their later expiry.
    target = extension.with_rotation_settings_safe_to_save(run, change.handle, after)
    yield from _update_settings_and_endpoints(run, change, before=before, after=target)


def _rename(run: Run, move: Move, planned: KeyRecord) -> KeyRecord:
    """Rename a key's manifest entry in the state, and return `planned` brought up to date.

    Renaming may also move the key's secret files, which changes the record of their delivery (the
    receipt). The plan was made earlier, so `planned` still has the old receipt.
    """
    moves.carry_out(run, move)
    renamed = run.journal[move.handle].current or planned
    return planned._replace(receipt=renamed.receipt)


def _update_settings_and_endpoints(
    run: Run, change: Change, *, before: KeyRecord, after: KeyRecord
) -> ResumableWork:
    """Update a key's settings, and then its bindings: the Query API endpoints that accept it."""
    changes_endpoints = change.binds or change.unbinds
    if not changes_endpoints:
        update_current_key(run, change.handle, live=before.settings, target=after)
        return

    # Update the settings first, so that a problem with an endpoint never keeps a key enabled.
    with_old_bindings = after._replace(bindings=before.bindings)
    update_current_key(run, change.handle, live=before.settings, target=with_old_bindings)
    # This may pause until other keys are added to an endpoint that this key is leaving.
    yield from binding.update_bindings(run, change, after.id)
    run.journal.transition(change.handle, Keyring.set_current, after)


def _demote_other_current_key(run: Run, handle: str, *, incoming_key_id: str) -> None:
    """Before an imported key takes over a manifest entry, record the entry's present key as old.

    The displaced key must stay in the state while it exists, so that keyctl can delete it later. Do
    nothing if the entry has no key, already has the incoming key, or has a key that is gone.
    """
    current = run.journal[handle].current
    if current and current.id != incoming_key_id and current.id in run.live.keys:
        live_settings = run.live.keys[current.id].settings
        run.journal.transition(handle, Keyring.step_down, live_settings, run.cloud.now())


def update_current_key(run: Run, handle: str, *, live: Settings, target: KeyRecord) -> None:
    """Update a key through the API if need be, and record it as its manifest entry's current key.

    `live` has the key's settings as the plan found them, and `target` is the key as it should be.
    """
    if live != target.settings:
        if _could_restore_access(live, target.settings):
            # Someone may have stopped the key by hand since the plan. Do not undo that.
            key_at_plan_time = KeyRecord(target.id, live)
            _require_not_revoked_since_plan(run, key_at_plan_time)
        _send_update(run, handle, live=live, target=target)

    run.journal.transition(handle, Keyring.set_current, target)


def _could_restore_access(before: Settings, after: Settings) -> bool:
    """Return whether an update could make a key work again after someone has stopped it by hand.

    A key can be stopped through any setting except its name: by disabling or expiring it, or by
    removing its roles or addresses.
    """
    only_renames = before.differing_fields(after) == ["name"]
    return after.enabled and not only_renames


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
    disabled_settings = live._replace(state=target.settings.state)  # That state is "disabled".
    if disabled_settings == target.settings:
        return  # The rejected update did nothing else, so sending it again would not help.

    run.cloud.update_key(target.id, live, disabled_settings)

    _record_disabled_key(run, handle, disabled_settings, planned=target)
    run.reporter.note(
        f"{handle}: disabled key {target.id}, but the API rejected the rest of its update"
    )


def _record_disabled_key(run: Run, handle: str, settings: Settings, *, planned: KeyRecord) -> None:
    """Record in the state that a key has been disabled, and now has these `settings`."""
    # A key that is being imported is not in the state yet, so start from the plan's record.
    record = run.journal[handle].current or planned
    # Someone may earlier have stopped the key in another way, such as by expiring it after a leak.
    # The plan notes that in `cut_off`. Keep the note, so that the key still counts as revoked.
    disabled_record = record._replace(settings=settings, cut_off=planned.cut_off)
    run.journal.transition(handle, Keyring.set_current, disabled_record)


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
