"""The changes that are safe to repeat: update, delete, import and move."""

from reconciler.cloud.failures import ApiError
from reconciler.errors import KeyctlError
from reconciler.execution.context import Run
from reconciler.model.keys import LiveKey, Settings
from reconciler.model.plan import Change
from reconciler.model.state import Record
from reconciler.planning import rotation


def carry_out(run: Run, change: Change) -> None:
    handle, before, after = change.handle, change.before, change.after
    assert before is not None, "only an offline plan lacks this, and it is never applied"
    if after is None:
        delete(run, handle, before.id)
    elif change.old_key:
        _update_old_key(run, handle, before.id, before.settings, after.settings)
    else:
        if change.moved_from:
            _move(run, change, change.moved_from, after)
        update(run, handle, before.settings, after)


def _move(run: Run, change: Change, source: str, after: Record) -> None:
    handle = change.handle
    with run.journal.read() as state:
        own = state.owners()
    # The file goes first: a rerun finds it moved already, and the state not yet.
    if renaming := run.sinks.renaming(change, own):
        old_file, new_file = renaming
        new_file.take_over(old_file)
    with run.journal.edit() as state:
        state.move(source, handle)
        state.keys[handle] = state.keys[handle]._replace(destination=after.destination)


def update(run: Run, handle: str, live: Settings, after: Record) -> None:
    if live != after.settings:
        try:
            stored = run.cloud.update_key(after.id, live, after.settings)
        except ApiError as error:
            if error.gone:
                raise KeyctlError("the key was deleted meanwhile. Plan again.") from None
            raise
        warn_if_altered(run, handle, after.settings, stored)
    with run.journal.edit() as state:
        state.keys[handle] = after


def warn_if_altered(run: Run, handle: str, sent: Settings, stored: LiveKey | None) -> None:
    if stored and (fields := sent.differences(stored.settings)):
        run.reporter.note(
            f"warning: {handle}: the API stored something else than was sent for "
            f"{', '.join(fields)}. The next plan shows the difference."
        )


def delete(run: Run, handle: str, key_id: str) -> None:
    run.cloud.delete_key(key_id)
    run.lookout.deleted(key_id)
    try:
        run.sinks.discard(handle, key_id)
    except KeyctlError as error:
        run.reporter.note(f"warning: {error} It holds a deleted key, and can be removed.")
    with run.journal.edit() as state:
        state.old.pop(key_id, None)
        if handle in state.keys and state.keys[handle].id == key_id:
            del state.keys[handle]


def retire(run: Run, key_id: str, successor: Settings) -> None:
    """Delete an old key whose time is up, or else have the server end it on time."""
    with run.journal.read() as state:
        old = state.old[key_id]
    now = run.cloud.now()
    settings = rotation.retired(old.settings, successor, old.until, now)
    if settings.expired(now):
        delete(run, old.handle, key_id)
    elif settings != old.settings:
        _update_old_key(run, old.handle, key_id, old.settings, settings)


def _update_old_key(run: Run, handle: str, key_id: str, live: Settings, after: Settings) -> None:
    try:
        run.cloud.update_key(key_id, live, after)
    except ApiError as error:
        # A short overlap can end while the request waits, and a past expiry may be refused.
        if not error.gone and not after.expired(run.cloud.now()):
            raise
        delete(run, handle, key_id)
    else:
        with run.journal.edit() as state:
            state.old[key_id] = state.old[key_id]._replace(settings=after)
