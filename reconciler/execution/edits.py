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

    This is a generator, so that it can pause before removing a key from a Query API endpoint, until
    the plan's other keys have been added there.
    """
    assert change.before is not None, "only an offline plan lacks this, and it is never applied"
    key_id = change.before.id

    if isinstance(change, Forget):  # Stop managing the key, but do not delete it.
        _forget(run, change.handle)
    elif change.after is None:  # The change leaves no key, so it is a delete.
        delete_key(run, change.handle, key_id, even_if_unbind_fails=change.revokes)
    elif change.starts_the_overlap:
        # The key's replacement has reached its users, so start the countdown to this key's end.
        old_keys.start_overlap(run, change.handle, key_id, fallback_successor=change.after)
    elif isinstance(change, ExtendOld):  # Let a replaced key work for longer.
        extension.extend(run, change)
        yield from binding.update_bindings(run, change, key_id)
    elif isinstance(change, UpdateOld):  # Change a replaced key's settings.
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
    """Import, rename or update an existing key, so that it goes from `before` to `after`.

    This covers the key's settings and its bindings, which are the Query API endpoints that accept
    it. The generator may pause until other keys are added to an endpoint that this key is leaving.
    """
    if isinstance(change, Move):
        moves.carry_out(run, change)
        # Renaming the key may rename its secret's files, which is noted in the record's `receipt`.
        # Copy that note into `after`, which is recorded below and would otherwise erase it.
        moved_record = run.journal[change.handle].current or after
        after = after._replace(receipt=moved_record.receipt)
    else:
        # An import may displace the handle's current key. For an update this does nothing.
        _demote_other_current_key(run, change.handle, incoming_key_id=after.id)

    if before.id not in run.live.keys:
        return  # The key was deleted outside keyctl, so there is nothing to update.

    # The manifest may lengthen the overlap, the time for which replaced keys keep working. Record
    # that only once those keys have their later expiry, so that the next plan retries a failure.
    after = extension.without_unapplied_overlap(run, change.handle, after)

    changes_endpoints = change.binds or change.unbinds
    if not changes_endpoints:
        update_current_key(run, change.handle, live=before.settings, target=after)
        return

    # Update the settings first, so that a problem with an endpoint never keeps a key enabled.
    with_old_bindings = after._replace(bindings=before.bindings)
    update_current_key(run, change.handle, live=before.settings, target=with_old_bindings)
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
        # Someone may have disabled or expired the key in the console since the plan was made.
        # Check for that before any update that could make the key work again.
        only_renames = live.differing_fields(target.settings) == ["name"]
        could_restore_access = target.settings.enabled and not only_renames
        if could_restore_access:
            key_at_plan_time = KeyRecord(target.id, live)
            _require_not_revoked_since_plan(run, key_at_plan_time)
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
    disabled_settings = live._replace(state=target.settings.state)  # That state is "disabled".
    if disabled_settings == target.settings:
        return  # The rejected update did nothing else, so sending it again would not help.

    run.cloud.update_key(target.id, live, disabled_settings)

    # Record the key as disabled. `cut_off` is the plan's note that someone had already stopped the
    # key by hand. Save that note too, so that the key still counts as possibly leaked.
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
