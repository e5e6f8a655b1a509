"""Makes a key. Each step is on record before the next one, so a kill at any point is recoverable:

intent -> create -> key ID -> bind -> deliver -> the handle's key -> retire the old key
"""

import time
import uuid

from reconciler.cloud.failures import Unanswered
from reconciler.core.errors import Interrupted, KeyctlError
from reconciler.execution import binding, delivery, edits, recovery
from reconciler.execution.run import Run
from reconciler.execution.scheduler import Lane, Steps
from reconciler.model.changes import NewKey
from reconciler.model.credential import Credential
from reconciler.model.lifecycle import Cause, Handover, Keyring, Phase, UnfinishedCreate
from reconciler.model.record import KeyRecord
from reconciler.planning.create_matching import unrelated_key_ids

ATTEMPTS = 3


def create(run: Run, change: NewKey) -> Steps:
    wanted = change.after
    if not (kept := run.journal[change.handle].pending_create):  # By recovery.
        yield from _make(run, change)
    elif wanted.destinations:
        yield from _bind(run, change, kept.record.id)
        delivery.resume(run, change, kept.record)
    if not wanted.destinations and (owned := run.journal[change.handle].pending_create):
        yield from _bind(run, change, owned.record.id)  # Its owner may be using it, so it stays.
    made, leaving = _commit(run, change)
    settings = wanted.settings
    if wanted.expire_after:
        settings = settings._replace(expire_at=made.settings.expire_at)
    target = wanted._replace(
        id=made.id, settings=settings, created_at=made.created_at, receipt=made.receipt
    )
    if target == made and not leaving:
        return
    yield Lane.API
    try:
        for key_id in leaving:
            edits.retire(run, change.handle, key_id, settings)
        edits.update(run, change.handle, made.settings, target)  # A recovered key may differ.
        yield from binding.after_other_keys(run, change)
        for old in run.journal[change.handle].old_keys:
            binding.release(run, change.handle, old.id, revoking=True, among=change.unbinds)
    except KeyctlError as error:
        cause = "interrupted." if isinstance(error, Interrupted) else error
        raise KeyctlError(
            f"{cause} The new key {made.id} is delivered. The next apply or rotate finishes it."
        ) from None


def _bind(run: Run, change: NewKey, key_id: str) -> Steps:
    if change.binds:
        yield Lane.BINDING
        binding.bind_new_key(run, change, key_id)


def _bind_and_deliver(run: Run, change: NewKey, credential: Credential) -> Steps:
    try:
        yield from _bind(run, change, credential.id)
    except Interrupted:
        raise
    except KeyctlError as error:
        raise delivery.withdrawn(run, change.handle, credential.id, error) from None
    delivery.begin(run, change, credential)
    yield Lane.LOCAL
    delivery.Delivery(run, change, credential).complete()


def _make(run: Run, change: NewKey) -> Steps:
    """Leave the handle pending, with a key that is made and delivered."""
    handle, wanted = change.handle, change.after
    for _ in range(ATTEMPTS):
        intent = _intend(run, change, wanted)
        yield Lane.API
        try:
            key, key_id, secret = run.cloud.create_key(intent.record.settings, change.hash_data)
        except Unanswered as error:
            key, key_id, secret, problem = None, None, None, str(error)
        except KeyctlError:
            run.journal.transition(handle, Keyring.abandon_create, intent)
            raise
        else:
            problem = f"the reply to the create had no {'secret' if key else 'key'}."
        if key:
            run.journal.transition(handle, Keyring.identify_key, intent, key)
            run.journal.rule_out(key.id)
            edits.warn_if_altered(run, handle, intent.record.settings, key)
            if not wanted.destinations:
                return
            if key_id and secret:
                name, organization = wanted.settings.name, run.cloud.organization_id
                credential = Credential(key.id, key_id, secret, name, organization)
                yield from _bind_and_deliver(run, change, credential)
                return
        if _recover(run, run.journal[handle].pending_create or intent, change, problem):
            return
    raise KeyctlError(f"gave up after {ATTEMPTS} attempts: {problem}")


def _intend(run: Run, change: NewKey, record: KeyRecord) -> UnfinishedCreate:
    now = run.cloud.now()
    if record.expire_after:
        settings = record.settings._replace(expire_at=now + record.expire_after)
        record = record._replace(settings=settings)
    known = unrelated_key_ids(record, run.live.keys, now) | (
        {change.before.id} if change.before else set()
    )
    intent = UnfinishedCreate(
        uuid.uuid4().hex, change.handle, record, now, frozenset(known), change.overlap
    )
    run.journal.transition(change.handle, Keyring.begin_create, intent, change.cause)
    return intent


def _recover(run: Run, intent: UnfinishedCreate, change: NewKey, problem: str) -> bool:
    """Find out what a create without a usable answer did. True if its key can serve."""
    run.reporter.note(f"{change.handle}: {problem} Checking what the create did.")
    try:
        run.reporter.note(
            f"{change.handle}: {recovery.settle(run, intent, change, time.monotonic())}"
        )
    except KeyctlError as error:
        raise KeyctlError(f"{problem} The create stays pending: {error}") from None
    return run.journal[change.handle].pending_create is not None


def _commit(run: Run, change: NewKey) -> tuple[KeyRecord, list[str]]:
    """Make the pending key the handle's own. Also returns the keys that it supersedes."""
    ring = run.journal[change.handle]
    assert ring.pending_create
    waiting = (old for old in ring.old_keys if old.phase in (Phase.STANDBY, Phase.AWAITING_MERGE))
    leaving = [key.id for key in (change.before, *waiting) if key]
    used = [i for i in leaving if i in run.live.keys and run.live.keys[i].used_at]
    are_unknown = bool(run.live.endpoints.read_error) or change.after.ignores_endpoints
    handover = Handover(
        overlap=change.overlap,
        max_overlap=change.max_overlap,
        now=run.cloud.now(),
        used_key_ids=used,
        running_key_ids=run.live.running_key_ids,
        may_be_bound=are_unknown or bool(change.binds),
        waits_for_merge=bool(ring.pending_create.record.pending_merge)
        and change.cause is not Cause.REPLACE,
    )
    run.journal.transition(change.handle, Keyring.promote, change.before, handover)
    return ring.pending_create.record, leaving
