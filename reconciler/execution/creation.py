"""Makes a key. Each step is on record before the next one, so a kill at any point is recoverable:

intent -> create -> key ID -> deliver -> the handle's key -> retire the old key
"""

import time
import uuid
from datetime import timedelta

from reconciler.cloud.failures import Unanswered
from reconciler.errors import Interrupted, KeyctlError
from reconciler.execution import edits, recovery
from reconciler.execution.context import Run
from reconciler.execution.scheduler import Lane, Steps
from reconciler.model.plan import Change
from reconciler.model.state import Intent, OldKey, Record
from reconciler.planning import claims
from reconciler.secrets.sink import Credential, Sink, Unclear

ATTEMPTS = 3


def create(run: Run, change: Change) -> Steps:
    wanted = change.after
    assert wanted is not None
    with run.journal.read() as state:
        recovered = change.handle in state.pending
    if not recovered:
        yield from _make(run, change, wanted)
    made, leaving = _commit(run, change)
    settings = wanted.settings
    if wanted.expire_after:
        settings = settings._replace(expire_at=made.settings.expire_at)
    target = wanted._replace(id=made.id, settings=settings, created_at=made.created_at)
    if target == made and not leaving:
        return
    yield Lane.API
    try:
        edits.update(run, change.handle, made.settings, target)  # A recovered key may differ.
        for key_id in leaving:
            edits.retire(run, key_id, settings)
    except KeyctlError as error:
        cause = "interrupted." if isinstance(error, Interrupted) else error
        raise KeyctlError(
            f"{cause} The new key {made.id} is delivered; the next apply does the rest."
        ) from None


def _make(run: Run, change: Change, wanted: Record) -> Steps:
    """Leave the handle pending, with a key that is made and delivered."""
    handle = change.handle
    for _ in range(ATTEMPTS):
        intent = _intend(run, change, wanted)
        yield Lane.API
        try:
            key, key_id, secret = run.cloud.create_key(intent.record.settings, change.hash_data)
        except Unanswered as error:
            key, key_id, secret, problem = None, None, None, str(error)
        except KeyctlError:
            with run.journal.edit() as state:
                del state.pending[handle]
            raise
        else:
            problem = f"the reply to the create had no {'secret' if key else 'key'}."
        if key:
            with run.journal.edit() as state:
                intent = intent._replace(delivering=bool(key_id and secret))
                intent = recovery.note_key(state, intent, key)
            edits.warn_if_altered(run, handle, intent.record.settings, key)
            if wanted.destination is None:
                return
            if key_id and secret:
                yield Lane.LOCAL
                name, organization = wanted.settings.name, run.cloud.organization_id
                credential = Credential(key.id, key_id, secret, name, organization)
                _deliver(run, handle, run.sinks.open(handle, wanted.destination), credential)
                return
        if _recover(run, intent, change, problem):
            return
    raise KeyctlError(f"gave up after {ATTEMPTS} attempts: {problem}")


def _intend(run: Run, change: Change, record: Record) -> Intent:
    now, name = run.cloud.now(), record.settings.name
    if record.expire_after:
        settings = record.settings._replace(expire_at=now + record.expire_after)
        record = record._replace(settings=settings)
    known = frozenset(key.id for key in run.live.keys.values() if claims.is_named(key, name))
    known |= {change.before.id} if change.before else set()
    intent = Intent(uuid.uuid4().hex, change.handle, record, now, known, change.overlap)
    with run.journal.edit() as state:
        state.pending[change.handle] = intent
    return intent


def _recover(run: Run, intent: Intent, change: Change, problem: str) -> bool:
    """Find out what a create without a usable answer did. True if its key can serve."""
    run.reporter.note(f"{change.handle}: {problem} Checking what the create did.")
    try:
        run.reporter.note(
            f"{change.handle}: {recovery.settle(run, intent, change, time.monotonic())}"
        )
    except KeyctlError as error:
        raise KeyctlError(f"{problem} The create stays pending: {error}") from None
    with run.journal.read() as state:
        return change.handle in state.pending


def _deliver(run: Run, handle: str, sink: Sink, credential: Credential) -> None:
    try:
        sink.deliver(credential)
    except Unclear as error:
        if not _holds(sink, credential.id):
            raise KeyctlError(
                f"{error} It is unclear whether the secret arrived, so the new key "
                f"{credential.id} and any old one stay valid. The next apply settles it."
            ) from None
    except KeyctlError as error:
        with run.journal.edit() as state:
            state.pending[handle] = state.pending[handle]._replace(delivering=False)
        try:
            edits.delete(run, handle, credential.id)
        except KeyctlError:
            raise KeyctlError(f"{error} The next apply removes the new key.") from None
        with run.journal.edit() as state:
            del state.pending[handle]
        raise KeyctlError(f"{error} The new key was removed; any old one is untouched.") from None


def _holds(sink: Sink, key_id: str) -> bool:
    try:
        held = sink.held()
    except KeyctlError:
        return False
    return held is not None and held.id == key_id


def _commit(run: Run, change: Change) -> tuple[Record, list[str]]:
    """Make the pending key the handle's own. Also returns the keys that it supersedes."""
    handle, now = change.handle, run.cloud.now()
    with run.journal.edit() as state:
        made = state.keys[handle] = state.pending.pop(handle).record
        if change.before:
            state.old[change.before.id] = OldKey(handle, change.before.settings, now, None)
        leaving = []
        for key_id, old in state.old_keys(handle).items():
            if old.until is None:
                leaving.append(key_id)
                live = run.live.keys.get(key_id)
                # With no key in service before, only one that has been used has a consumer.
                overlap = (
                    change.overlap if change.before or (live and live.used_at) else timedelta()
                )
                state.old[key_id] = old._replace(since=now, until=now + overlap)
            elif not change.overlap:
                state.old[key_id] = old._replace(until=min(old.until, now))
    return made, leaving
