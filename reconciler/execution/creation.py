"""Creates a key, and makes it its handle's current key.

Each stage is saved before the next one begins, so that a kill at any point can be recovered from:

1. Record the unfinished create.
2. Send the create, and record the key's ID.
3. Bind the key to its Query API endpoints.
4. Deliver its secret.
5. Make it the handle's current key.
6. Retire the old keys.
"""

import time
import uuid
from collections.abc import Generator
from typing import NamedTuple

from reconciler.cloud.failures import Unanswered
from reconciler.core.errors import Interrupted, KeyctlError
from reconciler.core.masking import Secret
from reconciler.execution import binding, delivery, edits, old_keys, recovery
from reconciler.execution.run import Run
from reconciler.execution.scheduler import Pause, ResumableWork, SaveState
from reconciler.model.changes import NewKey, Reason
from reconciler.model.credential import Credential
from reconciler.model.keys import LiveKey
from reconciler.model.lifecycle import Cause, Handover, Keyring, Phase, Stage, UnfinishedCreate
from reconciler.model.record import KeyRecord
from reconciler.planning.create_matching import unrelated_key_ids

MAX_ATTEMPTS = 3


class _CreateReply(NamedTuple):
    """What came back from a request to create a key. Any part may be missing."""

    key: LiveKey | None
    key_id: Secret | None  # The credential's user name, which is not the same as `key.id`.
    secret: Secret | None
    why_unanswered: str | None = None  # Set if no answer came at all.

    def describe_problem(self) -> str:
        """Tell the user what is wrong with a reply that has turned out to be unusable."""
        if self.why_unanswered is not None:
            return self.why_unanswered
        missing_part = "secret" if self.key else "key"
        return f"the API's reply to the create request had no {missing_part}."


class _Promotion(NamedTuple):
    """A key that has just become its handle's current key, and the keys that it replaces."""

    new_key: KeyRecord
    replaced_key_ids: list[str]


def create_key(run: Run, change: NewKey) -> ResumableWork:
    """Give a manifest entry a new key, deliver its secret, and retire the keys it replaces.

    This is a generator, which a scheduler runs. Each `yield` asks the scheduler to save the state,
    or to let the work on other keys go first.
    """
    yield from _create_or_resume_key(run, change)
    # Record the new key as the entry's current key, and the keys that it replaces as old keys.
    new_key, replaced_key_ids = _promote_pending_key(run, change)
    yield from _finish_after_delivery(run, change, new_key, replaced_key_ids)


def _finish_after_delivery(
    run: Run, change: NewKey, new_key: KeyRecord, replaced_key_ids: list[str]
) -> ResumableWork:
    """Retire the replaced keys and apply any later edits, once a new key's secret is stored.

    If an interrupted run created the key, the user may have edited the manifest since. Each `yield`
    pauses this generator, for example until the state is saved.
    """
    as_declared = _with_manifest_settings(new_key, change.after)
    was_edited = as_declared != new_key
    endpoints_removed_from_manifest = change.unbinds
    has_work_left = was_edited or replaced_key_ids or endpoints_removed_from_manifest
    if not has_work_left:
        return

    # The saved state must name the new key as current before any old key is changed.
    yield SaveState.THEN_CALL_API
    try:
        for key_id in replaced_key_ids:
            old_keys.retire(run, change.handle, key_id, successor_settings=as_declared.settings)
        yield from _make_key_match_manifest(
            run, change, as_created=new_key, as_declared=as_declared
        )
        _take_old_keys_off_removed_endpoints(run, change)
    except KeyctlError as error:
        cause = "interrupted." if isinstance(error, Interrupted) else str(error)
        raise KeyctlError(
            f"{cause} The new key {new_key.id} is delivered. The next apply or rotate finishes the "
            "remaining steps."
        ) from None


def _create_or_resume_key(run: Run, change: NewKey) -> ResumableWork:
    """Create an API key and store its secret, or finish that job for an interrupted run.

    keyctl records each request for a key before sending it, so a later run can resume from that
    record. At each `yield`, a scheduler saves the state.
    """
    if _user_chose_secret(change):  # keyctl has only the secret's hashes, so it stores nothing.
        yield from _create_or_resume_key_with_owners_secret(run, change)
        return

    recorded_create = run.journal[change.handle].pending_create
    if recorded_create is None or _has_placeholder_create(run, change):
        # No key exists yet. A placeholder only notes that a key is going to be requested.
        yield from _create_and_deliver(run, change)
    else:
        # An interrupted run created the key, and this run has already checked that it is usable.
        yield from _bind_to_endpoints(run, change, recorded_create.record.id)
        delivery.resume(run, change, recorded_create.record)


def _user_chose_secret(change: NewKey) -> bool:
    """Return whether a new key's owner chose its secret, and gave keyctl only hashes (`hashData`).

    Every other key has at least one destination, which is a place to deliver its secret to.
    """
    return not change.after.destinations


def _create_or_resume_key_with_owners_secret(run: Run, change: NewKey) -> ResumableWork:
    """Create a key whose owner chose its secret, and add the key to its Query API endpoints.

    The owner already has the secret, so there is nothing to deliver.
    """
    was_created_by_earlier_run = _has_key_in_progress(run, change)
    if not was_created_by_earlier_run:
        yield from _create_with_owners_secret(run, change)

    new_key = _new_key_in_state(run, change)
    # If this step fails, the key is left in place, because its owner may already be using it.
    yield from _bind_to_endpoints(run, change, new_key.id)


def _has_key_in_progress(run: Run, change: NewKey) -> bool:
    """Return whether the state records a new key for this manifest entry that is not finished."""
    return run.journal[change.handle].pending_create is not None


def _new_key_in_state(run: Run, change: NewKey) -> KeyRecord:
    """Return the record of a key that has been created, but is not its entry's current key yet."""
    create = run.journal[change.handle].pending_create
    assert create
    return create.record


def _create_with_owners_secret(run: Run, change: NewKey) -> ResumableWork:
    """Create a key whose owner chose its secret, and try again if no usable key results."""
    for _ in range(MAX_ATTEMPTS):
        request, reply = yield from _request_key(run, change)
        if reply.key:
            return

        # The reply was lost or incomplete, but the request may still have made a key.
        problem = reply.describe_problem()
        _keep_or_delete_unreported_key(run, change, request, problem=problem)
        key_was_kept = _has_key_in_progress(run, change)
        if key_was_kept:
            return

    raise _gave_up_error(problem)


def _create_and_deliver(run: Run, change: NewKey) -> ResumableWork:
    """Create a key and deliver its secret, and try again if the API's reply lacks the secret."""
    for _ in range(MAX_ATTEMPTS):
        request, reply = yield from _request_key(run, change)
        credential = _credential_in_reply(run, change, reply)
        if credential is not None:
            # Add the key to its Query API endpoints, and store the secret for its users.
            yield from _bind_and_deliver(run, change, credential)
            return

        # The API shows a secret only once. So even if this request made a key, another is needed.
        problem = reply.describe_problem()
        _keep_or_delete_unreported_key(run, change, request, problem=problem)

    raise _gave_up_error(problem)


def _request_key(
    run: Run, change: NewKey
) -> Generator[Pause, None, tuple[UnfinishedCreate, _CreateReply]]:
    """Ask the API for a new key once. Return the state's record of the request, and the reply.

    This is a generator. Yielding `SaveState` pauses it until a scheduler has saved the state.
    """
    request = _record_unfinished_create(run, change)
    # Save before sending the request, so that a later run can find the key after a crash.
    yield SaveState.THEN_CALL_API
    reply = _send_create(run, change, request)
    if reply.key:
        _record_created_key(run, request, reply.key)
    return request, reply


def _gave_up_error(last_problem: str) -> KeyctlError:
    return KeyctlError(f"gave up after {MAX_ATTEMPTS} attempts to create the key: {last_problem}")


def _credential_in_reply(run: Run, change: NewKey, reply: _CreateReply) -> Credential | None:
    """Return a new key's credential from the API's reply, or None if any part of it is missing."""
    if not (reply.key and reply.key_id and reply.secret):
        return None
    return Credential(
        id=reply.key.id,  # Names the key in the API.
        key_id=reply.key_id,  # The user name that goes with the secret.
        secret=reply.secret,
        name=change.after.settings.name,
        organization_id=run.cloud.organization_id,
    )


def announce_create(run: Run, change: NewKey) -> None:
    """Record a create long before it is sent, so that a later run makes the key after a kill."""
    if run.journal[change.handle].unfinished_creates:
        return  # Settling an earlier run's create must not find another in its place.
    _record_unfinished_create(run, change)


def _has_placeholder_create(run: Run, change: NewKey) -> bool:
    """Return whether a handle's pending create is the one that `announce_create` recorded."""
    create = run.journal[change.handle].pending_create
    return change.reason is Reason.NAMED and create is not None and create.stage is Stage.SENT


def _record_unfinished_create(run: Run, change: NewKey) -> UnfinishedCreate:
    """Note in the state that a key is about to be created, and return that note.

    If this run crashes or the API's reply is lost, the note lets keyctl find the key.
    """
    note = _describe_create(run, change)
    if _has_placeholder_create(run, change):
        # `keyctl rotate` saved a provisional note when it started. Replace that note.
        run.journal.transition(change.handle, Keyring.renew_create, note)
    else:
        run.journal.transition(change.handle, Keyring.begin_create, note, change.cause)
    return note


def _describe_create(run: Run, change: NewKey) -> UnfinishedCreate:
    """Describe a key that is about to be created, so that keyctl can find it without a reply."""
    now = run.cloud.now()
    record = change.after  # The key as the plan wants it.
    if record.expire_after:  # Turn the key's lifetime into an expiry date.
        settings = record.settings._replace(expire_at=now + record.expire_after)
        record = record._replace(settings=settings)

    # keyctl would look for the new key by name and creation time. Keys that exist already are
    # unrelated to this request, so list those that the search could mistake for the new key.
    unrelated_ids = set(unrelated_key_ids(record, run.live.keys, now))
    if change.before:  # The key that is being replaced.
        unrelated_ids.add(change.before.id)

    return UnfinishedCreate(
        token=uuid.uuid4().hex,
        handle=change.handle,
        record=record,
        started_at=now,
        unrelated_key_ids=frozenset(unrelated_ids),
        overlap=change.overlap,  # How long the replaced key keeps working.
    )


def _send_create(run: Run, change: NewKey, create: UnfinishedCreate) -> _CreateReply:
    """Ask the API to create a key, and return whatever came back. Raise if it surely made none."""
    try:
        key, key_id, secret = run.cloud.create_key(create.record.settings, change.hash_data)
    except Unanswered as error:
        # The request may have made a key, so the unfinished create stays on record.
        return _CreateReply(key=None, key_id=None, secret=None, why_unanswered=str(error))
    except KeyctlError:
        run.journal.transition(change.handle, Keyring.abandon_create, create)
        raise

    return _CreateReply(key=key, key_id=key_id, secret=secret)


def _record_created_key(run: Run, create: UnfinishedCreate, key: LiveKey) -> None:
    """Record which key a create has made, and warn if its settings are not those requested."""
    run.journal.transition(create.handle, Keyring.identify_key, create, key)
    run.journal.rule_out_for_unanswered_creates(key.id)
    edits.warn_if_stored_differently(
        run, create.handle, sent=create.record.settings, stored_key=key
    )


def _keep_or_delete_unreported_key(
    run: Run, change: NewKey, request: UnfinishedCreate, *, problem: str
) -> None:
    """Find any key that a request made despite a lost or incomplete reply, and keep or delete it.

    The API shows a generated secret only in its reply, so such a key is useless unless the user
    chose the secret. `problem` says what was wrong with the reply.
    """
    handle = change.handle
    # Prefer the state's copy of the request, which has the key's ID if the reply included it.
    recorded_request = run.journal[handle].pending_create or request

    run.reporter.note(f"{handle}: {problem} Checking whether the request created a key.")
    try:
        summary = recovery.settle(run, recorded_request, change, search_start=time.monotonic())
        run.reporter.note(f"{handle}: {summary}")
    except KeyctlError as error:
        raise KeyctlError(
            f"{problem} The create stays on record for the next apply, because keyctl could not "
            f"finish checking it: {error}"
        ) from None


def _bind_to_endpoints(run: Run, change: NewKey, key_id: str) -> ResumableWork:
    """Save the state and bind a new key to its Query API endpoints, if it has any."""
    if change.binds:
        yield SaveState.THEN_BIND_KEY
        binding.bind_new_key(run, change, key_id)


def _bind_and_deliver(run: Run, change: NewKey, credential: Credential) -> ResumableWork:
    """Add a new key to its Query API endpoints (bind it), and then deliver its secret.

    If binding fails, delete the key, which is safe because nobody has its secret yet.
    """
    try:
        yield from _bind_to_endpoints(run, change, credential.id)
    except Interrupted:
        raise
    except KeyctlError as error:
        deletion_report = delivery.delete_undelivered_key(run, change.handle, credential.id)
        raise KeyctlError(f"{error} {deletion_report}") from None

    delivery.record_start(run, change, credential)
    # Have the scheduler save the state before the first write. After a crash, the next run must
    # know that a destination may hold the secret.
    yield SaveState.THEN_CONTINUE
    delivery.Delivery(run, change, credential).complete()


def _promote_pending_key(run: Run, change: NewKey) -> _Promotion:
    """Record the newly delivered key as current, and the keys that it replaces as old keys."""
    new_key = _new_key_in_state(run, change)
    replaced_key_ids = _replaced_key_ids(run.journal[change.handle], change)

    # These facts decide how long each replaced key keeps working.
    handover = _gather_handover_facts(run, change, new_key, replaced_key_ids)
    run.journal.transition(change.handle, Keyring.promote, change.before, handover)
    return _Promotion(new_key, replaced_key_ids)


def _gather_handover_facts(
    run: Run, change: NewKey, new_key: KeyRecord, replaced_key_ids: list[str]
) -> Handover:
    """Collect the facts that decide how long the keys that `new_key` replaces keep working."""
    return Handover(
        overlap=change.overlap,  # The time that users get to switch to the new key.
        max_overlap=change.max_overlap,  # The longest that a key in use may be kept.
        now=run.cloud.now(),
        used_key_ids=[key_id for key_id in replaced_key_ids if _has_been_used(run, key_id)],
        running_key_ids=run.live.running_key_ids,  # keyctl's own login key.
        # A key that is bound to a Query API endpoint can be in use although it looks idle.
        may_be_bound=_may_use_query_endpoints(run, change),
        # Users cannot switch until a secret file in Git has been merged.
        waits_for_merge=_old_keys_must_wait_for_merge(new_key, change.cause),
    )


def _may_use_query_endpoints(run: Run, change: NewKey) -> bool:
    """Return whether a handle's keys are bound to a Query API endpoint, or keyctl cannot tell."""
    cannot_tell = bool(run.live.endpoints.read_error) or change.after.ignores_endpoints
    return cannot_tell or bool(change.binds)


def _old_keys_must_wait_for_merge(new_key: KeyRecord, cause: Cause) -> bool:
    """Return whether the old keys must work until the new key's secret file is merged into main.

    Their users cannot get the new secret before that merge. But a key that may have leaked is
    ended without waiting.
    """
    return bool(new_key.pending_merge) and cause is not Cause.SUSPECTED_LEAK


def _replaced_key_ids(keyring: Keyring, change: NewKey) -> list[str]:
    """List the IDs of the keys that a new key takes over from.

    Besides the current key, these are the old keys that still work only because no newer secret has
    reached their users: an earlier delivery did not finish (STANDBY), or its secret file was not
    merged into main (AWAITING_MERGE).
    """
    key_ids = []
    if change.before:
        key_ids.append(change.before.id)
    for old_key in keyring.old_keys:
        if old_key.phase in (Phase.STANDBY, Phase.AWAITING_MERGE):
            key_ids.append(old_key.id)
    return key_ids


def _has_been_used(run: Run, key_id: str) -> bool:
    live_key = run.live.keys.get(key_id)
    return live_key is not None and live_key.used_at is not None


def _with_manifest_settings(new_key: KeyRecord, declared: KeyRecord) -> KeyRecord:
    """Return the record that a newly created key should have according to the manifest.

    The settings come from `declared`. The facts of the creation come from `new_key`: its ID, its
    creation time and the receipt that says where its secret went.
    """
    settings = declared.settings
    if declared.expire_after:
        # `expireAfter` counts from the key's creation, so keep the expiry date that was set then.
        settings = settings._replace(expire_at=new_key.settings.expire_at)
    return declared._replace(
        id=new_key.id, settings=settings, created_at=new_key.created_at, receipt=new_key.receipt
    )


def _make_key_match_manifest(
    run: Run, change: NewKey, *, as_created: KeyRecord, as_declared: KeyRecord
) -> ResumableWork:
    """Update a new key's settings, and take it off the endpoints that the manifest no longer lists.

    This matters if an interrupted run created the key, and the manifest was edited since.
    """
    # Keep the old endpoints (bindings) on record, so that the next run retries a failed removal.
    with_old_endpoints = as_declared._replace(bindings=as_created.bindings)
    edits.update_current_key(
        run, change.handle, live=as_created.settings, target=with_old_endpoints
    )

    # An endpoint must keep at least one key, so let this run add its other keys first.
    yield from binding.postpone_until_new_keys_are_bound(run, change)
    binding.unbind_from_removed_endpoints(run, change, as_created.id)

    # Only now may the state say that the key matches the manifest.
    run.journal.transition(change.handle, Keyring.set_current, as_declared)


def _take_old_keys_off_removed_endpoints(run: Run, change: NewKey) -> None:
    """Take an entry's old keys off the Query API endpoints that the manifest no longer lists."""
    for old_key in run.journal[change.handle].old_keys:
        binding.unbind_departing_key(
            run, change.handle, old_key.id, only_warn_on_failure=True, only_from=change.unbinds
        )
