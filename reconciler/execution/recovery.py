"""Settles a create that did not run to its end: its key is kept, put on standby or deleted."""

import time
from collections.abc import Collection
from datetime import datetime, timedelta
from enum import Enum, auto
from typing import NamedTuple

from reconciler.execution import binding
from reconciler.execution.deletion import delete_key
from reconciler.execution.delivery_progress import check_progress_despite_lag
from reconciler.execution.run import Run
from reconciler.model.changes import NewKey
from reconciler.model.keys import LiveKey
from reconciler.model.lifecycle import Keyring, Stage, UnfinishedCreate
from reconciler.model.prior import CreateMatch
from reconciler.planning import cut_offs
from reconciler.planning.recovery import can_become_new_key

REMEMBER_UNANSWERED = timedelta(hours=1)


class SecretStatus(Enum):
    """What has become of the secret of an interrupted create."""

    AVAILABLE = auto()  # It is delivered, or the rest of its delivery can be done.
    LOST = auto()  # No destination holds it.
    UNKNOWN = auto()  # A destination may hold it, but its delivery cannot be finished.


class _FoundKey(NamedTuple):
    """A key that an interrupted create request made, with what is known about that key."""

    key: LiveKey
    create: UnfinishedCreate  # The request, as the caller of `settle` knew it.
    # The request as the state has it now. `--replace` may since have marked its key as leaked.
    latest_create: UnfinishedCreate
    secret_status: SecretStatus

    def can_serve_as(self, planned_key: NewKey, now: datetime) -> bool:
        """Return whether this key could be used instead of creating the planned key."""
        return can_become_new_key(self.latest_create, self.key, planned_key, now)


def settle(
    run: Run, create: UnfinishedCreate, planned_key: NewKey | None, *, search_start: float
) -> str:
    """Keep or delete the key that an interrupted create request made, and say what was done.

    Say a run sent the request `create`, and was killed before it stored the new key's secret.
    `planned_key` is the key, if any, that this run wants for the same manifest entry.
    """
    leftover_key = _find_created_key(run, create, search_start)
    if leftover_key is None:
        return _record_that_search_found_no_key(run, create)

    facts = _gather_facts(run, create, leftover_key)
    if planned_key is None:
        # Nobody wants the key, so delete it even if an endpoint still lists it.
        return _delete_unneeded_key(run, create, leftover_key, even_if_unbind_fails=True)

    now = run.cloud.now()
    if _must_be_deleted(run, facts, planned_key, now):
        # Replacing a leaked or stopped key must not wait for an endpoint to be updated.
        return _delete_unneeded_key(
            run, create, leftover_key, even_if_unbind_fails=planned_key.revokes
        )
    return _keep_key(run, facts, planned_key, now)


def _gather_facts(run: Run, create: UnfinishedCreate, key: LiveKey) -> _FoundKey:
    """Collect what decides whether to keep a key that an interrupted create request made."""
    # This run may have edited its record of the request, for example to mark the key as leaked.
    latest_create = _reload_create(run, create)
    secret_status = find_secret(run, create)
    return _FoundKey(
        key=key, create=create, latest_create=latest_create, secret_status=secret_status
    )


def _must_be_deleted(run: Run, found_key: _FoundKey, planned_key: NewKey, now: datetime) -> bool:
    """Return whether to delete a key that an interrupted attempt to create a key left behind.

    `planned_key` is the key that this run wants for the same manifest entry.
    """
    if _is_superseded(run, found_key):
        return True  # keyctl gave up on that attempt, and has since asked for another key.

    user_chose_same_secret = _has_same_credential(found_key.create, planned_key)
    if user_chose_same_secret and not found_key.can_serve_as(planned_key, now):
        return True  # Two keys cannot share a secret, so this key blocks the planned key.

    # If the secret was stored nowhere and the key was never used, nobody has that secret.
    return found_key.secret_status is SecretStatus.LOST and not found_key.key.used_at


def _is_superseded(run: Run, found_key: _FoundKey) -> bool:
    """Return whether keyctl has moved on from the request that made a key to another request.

    For example, the first request to create the key got no reply, so keyctl sent a second one.
    """
    request_that_made_key = found_key.latest_create
    request_in_progress = run.journal[request_that_made_key.handle].pending_create
    return request_in_progress is not None and request_in_progress != request_that_made_key


def _keep_key(run: Run, found_key: _FoundKey, planned_key: NewKey, now: datetime) -> str:
    """Record that a key left by an interrupted run stays, and return a sentence that says why."""
    key = found_key.key
    request = found_key.create  # The request that made the key.
    # Keep a later cleanup of stray keys from deleting this key.
    run.journal.rule_out_for_unanswered_creates(key.id)

    if found_key.can_serve_as(planned_key, now) and _secret_is_available_and_safe(found_key, now):
        # Finish storing this key's secret, instead of creating `planned_key`.
        run.journal.transition(
            request.handle, Keyring.resume_delivery, request, key, planned_key.cause
        )
        return f"kept key {key.id} from an interrupted create, because its secret is not lost"

    # A key on standby keeps working, but is due to be replaced.
    run.journal.transition(request.handle, Keyring.put_on_standby, request, key, now)
    return (
        f"key {key.id} from an interrupted create may be in use, so it stays valid until another "
        "key is delivered"
    )


def find_secret(run: Run, create: UnfinishedCreate) -> SecretStatus:
    """Find out whether the secret of a key that an interrupted run made is available or lost.

    The API shows a secret only once, so it survives only if the run wrote it to a destination (a
    file or a secret store), or if the key's owner chose the secret.
    """
    owner_chose_secret = not create.record.destinations  # Every other key has a destination.
    if owner_chose_secret:
        return SecretStatus.AVAILABLE

    # A run saves the stage DELIVERING before it writes the secret anywhere.
    if create.stage is not Stage.DELIVERING:
        return SecretStatus.LOST

    progress = check_progress_despite_lag(run, create.handle, create.record)
    if progress.can_finish:  # The secret was read back, or every destination has it already.
        return SecretStatus.AVAILABLE
    if progress.reached_no_destination:
        return SecretStatus.LOST
    return SecretStatus.UNKNOWN  # Some destination may hold the secret, but keyctl cannot read it.


def _find_created_key(run: Run, create: UnfinishedCreate, search_start: float) -> LiveKey | None:
    """Read the key that a create made, or search for it if its ID was never recorded.

    The search uses only lists of keys that were fetched after the time `search_start`.
    """
    if create.record.id:
        return run.cloud.get_key(create.record.id)
    return run.key_search.find_key(create, search_start)


def _reload_create(run: Run, create: UnfinishedCreate) -> UnfinishedCreate:
    """Look up a request to create a key in the state, to see any changes that this run has made.

    Return `create` itself if the state no longer lists the request.
    """
    for recorded_create in run.journal[create.handle].unfinished_creates:
        if recorded_create.token == create.token:  # A token is a request's unique ID.
            return recorded_create
    return create


def _record_that_search_found_no_key(run: Run, create: UnfinishedCreate) -> str:
    """Record that a search found no key for a create request. Return a sentence for the user."""
    recorded_request = _reload_create(run, create)
    key_id = create.record.id  # Empty if the API never confirmed that it made a key.
    if not key_id:
        # The API's list of keys may lag, so remember the request in case its key shows up later.
        run.journal.transition(create.handle, Keyring.mark_unanswered, recorded_request)
        return "found no key from the interrupted create"

    # The key existed once, so someone has deleted it. Clean up after it.
    binding.unbind_departing_key(run, create.handle, key_id, only_warn_on_failure=True)
    run.journal.transition(create.handle, Keyring.abandon_create, recorded_request)
    return "the key from an interrupted create no longer exists"


def _delete_unneeded_key(
    run: Run, create: UnfinishedCreate, key: LiveKey, *, even_if_unbind_fails: bool
) -> str:
    """Delete the key of an interrupted create, forget the create, and say what was done."""
    delete_key(run, create.handle, key.id, even_if_unbind_fails=even_if_unbind_fails)
    run.journal.transition(create.handle, Keyring.abandon_create, create)
    return f"deleted key {key.id}, which came from an interrupted create and is not needed"


def _has_same_credential(create: UnfinishedCreate, change: NewKey) -> bool:
    """Return whether an interrupted create and a planned key were given the same `hashData`."""
    hash_data_summary = create.record.hash_data_summary
    return hash_data_summary is not None and hash_data_summary == change.after.hash_data_summary


def _secret_is_available_and_safe(found_key: _FoundKey, now: datetime) -> bool:
    """Return whether a key left by an interrupted run has a secret that keyctl may still use."""
    if found_key.secret_status is not SecretStatus.AVAILABLE:
        return False

    record = found_key.create.record
    owner_chose_secret = bool(record.hash_data_summary)
    if owner_chose_secret:
        return True  # A fresh key would have the same secret, so it would be no safer.

    # If someone has cut the key off, for example by disabling it, then its secret may have leaked.
    cut_off = cut_offs.detect_cut_off(record, found_key.key.settings, now)
    return cut_off is None


def clean_up_unanswered_creates(run: Run, handles: Collection[str]) -> None:
    """Delete stray keys: those that the API created although its reply never reached keyctl.

    Only the keys of the manifest entries in `handles` are deleted.
    """
    search_start = time.monotonic()  # Any list of keys fetched before this time is too old to use.
    # Each match pairs a create request with the key that it made, if any.
    for match in run.key_search.match_creates(not_before=search_start):
        create = match.create
        if create.stage is not Stage.UNANSWERED:
            continue
        if _is_in_doubt(match):
            continue  # keyctl cannot tell which key the request made, and must not guess.

        if match.key is None:
            _forget_create_if_old(run, create)
        elif create.handle in handles:
            _delete_stray_key(run, create, search_start=search_start)


def _is_in_doubt(match: CreateMatch) -> bool:
    """Return whether there are keys that a create request may or may not have made."""
    return bool(match.uncertain_keys or match.renamed_candidates)


def _delete_stray_key(run: Run, create: UnfinishedCreate, *, search_start: float) -> None:
    """Delete the key that a create request made although its reply never reached keyctl.

    The key's secret was in the lost reply, so nobody can use the key. The exception is a key whose
    owner chose the secret, and that key is left alone. `search_start` is the time at which keyctl
    began to look for the key.
    """
    # An owner who chooses a key's secret gives keyctl hashes of it.
    owner_chose_secret = bool(create.record.hash_data_summary)
    if owner_chose_secret:
        return  # The owner may be using the key.

    # `planned_key=None` says that no new key is wanted, so `settle` finds the key and deletes it.
    summary = settle(run, create, planned_key=None, search_start=search_start)
    run.reporter.note(f"{create.handle}: {summary}")


def _forget_create_if_old(run: Run, create: UnfinishedCreate) -> None:
    """Forget a create request without a reply, once its key has had ample time to show up."""
    if create.started_at <= run.cloud.now() - REMEMBER_UNANSWERED:
        run.journal.transition(create.handle, Keyring.abandon_create, create)
