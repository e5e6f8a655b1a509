"""The changes that are safe to repeat: update, delete, import and move."""

from collections.abc import Collection
from pathlib import Path

from reconciler import destinations
from reconciler.cloud.failures import ApiError
from reconciler.core.errors import KeyctlError
from reconciler.destinations import Contexts
from reconciler.execution import binding
from reconciler.execution.run import Run
from reconciler.model.changes import Change, Forget, Move, Reason, UpdateOld
from reconciler.model.destination import Destination, slots
from reconciler.model.keys import LiveKey, Settings
from reconciler.model.lifecycle import Keyring, Phase
from reconciler.model.record import Record, Schedule
from reconciler.planning import rotation


def carry_out(run: Run, change: Change) -> None:
    handle, before, after = change.handle, change.before, change.after
    assert before is not None, "only an offline plan lacks this, and it is never applied"
    if isinstance(change, Forget):
        run.journal.step(handle, Keyring.forget)
    elif after is None:
        delete(run, handle, before.id, hurried=_is_a_revocation(change, run))
    elif change.reason is Reason.SUCCESSOR_WORKS:
        overlap = (run.journal[handle].schedule or Schedule()).overlap
        run.journal.step(handle, Keyring.confirm_successor, before.id, overlap, run.cloud.now())
        run.journal.step(handle, Keyring.record_old, before.id, before.settings)
        retire(run, handle, before.id, after.settings)
    elif isinstance(change, UpdateOld):
        _update_old_key(run, handle, before.id, before.settings, after.settings)
    else:
        if isinstance(change, Move):
            _move(run, change)
        if change.binds or change.unbinds:
            # The settings go first, so that an endpoint's trouble never keeps a key enabled.
            update(run, handle, before.settings, after._replace(bindings=before.bindings))
            binding.update(run, change, after.id)
            run.journal.step(handle, Keyring.record, after)
        else:
            update(run, handle, before.settings, after)


def _is_a_revocation(change: Change, run: Run) -> bool:
    """A key that still works may have leaked. One that has expired can wait."""
    return bool(change.before and change.before.settings.works(run.live.now))


def renamings(
    contexts: Contexts, move: Move, key_ids: Collection[str]
) -> list[tuple[Path, Destination]]:
    """Each file that a move has yet to rename, and its new place. `key_ids` are the state's."""
    found, declared = [], slots(move.after.destinations)
    for was in contexts.resolve((*move.before.destinations, destinations.DEFAULT)):
        now = was.moved(move.source, move.handle, declared)
        file = was.file(contexts.of(move.source), key_ids)
        if file and file != now.file(contexts.of(move.handle), key_ids):
            found.append((file, now))
    return found


def _move(run: Run, move: Move) -> None:
    # The file goes first: a rerun finds it moved already, and the state not yet.
    context = run.contexts.of(move.handle)
    for file, destination in renamings(run.contexts, move, run.journal.snapshot().owners()):
        destination.take_over(context, file)
        if renamed := destination.committed(context):
            run.contexts.to_commit.update((file, renamed))
    run.journal.move(move.source, move.handle)
    moved = run.journal[move.handle].current or move.before
    run.journal.step(
        move.handle,
        Keyring.record,
        moved._replace(destinations=move.after.destinations, receipt=move.after.receipt),
    )


def update(run: Run, handle: str, live: Settings, after: Record) -> None:
    if live != after.settings:
        try:
            stored = run.cloud.update_key(after.id, live, after.settings)
        except ApiError as error:
            if error.gone:
                raise KeyctlError("the key was deleted meanwhile. Plan again.") from None
            if error.status == 400 and live.enabled and not after.settings.enabled:
                _disable_alone(run, handle, live, after)
            raise
        warn_if_altered(run, handle, after.settings, stored)
    run.journal.step(handle, Keyring.record, after)


def _disable_alone(run: Run, handle: str, live: Settings, after: Record) -> None:
    """The API refused an update that also disables the key. That part does not wait."""
    off = live._replace(state=after.settings.state)
    if off != after.settings:
        run.cloud.update_key(after.id, live, off)
        known = run.journal[handle].current or after
        run.journal.step(
            handle, Keyring.record, known._replace(settings=off, cut_off=after.cut_off)
        )
        run.reporter.note(f"{handle}: disabled key {after.id}, without the rest of its update")


def warn_if_altered(run: Run, handle: str, sent: Settings, stored: LiveKey | None) -> None:
    if stored and (fields := sent.differences(stored.settings)):
        run.reporter.note(
            f"warning: {handle}: the API stored something else than was sent for "
            f"{', '.join(fields)}. The next plan shows the difference."
        )


def delete(run: Run, handle: str, key_id: str, hurried: bool = False) -> None:
    binding.release(run, handle, key_id, hurried)
    run.cloud.delete_key(key_id)
    run.search.deleted(key_id)
    try:
        destinations.DEFAULT.discard(run.contexts.of(handle), key_id)
    except KeyctlError as error:
        run.reporter.note(f"warning: {error} It holds a deleted key, and can be removed.")
    run.journal.step(handle, Keyring.drop, key_id)


def retire(run: Run, handle: str, key_id: str, successor: Settings) -> None:
    """Delete an old key whose time is up, or else have the server end it on time."""
    old, now = run.journal[handle].old_key(key_id), run.cloud.now()
    if old is None or old.phase is Phase.AWAITING:
        return
    settings = rotation.retired(old.settings, successor, old.until, now)
    if settings.expired(now):
        delete(run, handle, key_id, hurried=True)
    elif settings != old.settings:
        _update_old_key(run, handle, key_id, old.settings, settings)


def _update_old_key(run: Run, handle: str, key_id: str, live: Settings, after: Settings) -> None:
    try:
        run.cloud.update_key(key_id, live, after)
    except ApiError as error:
        # A short overlap can end while the request waits, and a past expiry may be refused.
        if not error.gone and not after.expired(run.cloud.now()):
            raise
        delete(run, handle, key_id)
    else:
        run.journal.step(handle, Keyring.record_old, key_id, after)
