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


def settle(run: Run, create: UnfinishedCreate, change: NewKey | None, *, since: float) -> str:
    """Keep or delete the key that an interrupted create request made, and say what was done.

    `change` is the new key that this run plans for the same manifest entry, if any. The search for
    the request's key ignores any list of keys that was fetched before the time `since`.
    """
    key = _find_created_key(run, create, since)
    latest_create = _reload_create(run, create)
    if key is None:
        return _record_that_key_is_missing(run, latest_create, key_id=create.record.id)

    found_key = _FoundKey(
        key=key, create=create, latest_create=latest_create, secret_status=find_secret(run, create)
    )
    if change is None:  # The plan wants no new key, so this key must go.
        return _delete_unneeded_key(run, create, key, even_if_unbind_fails=True)

    now = run.cloud.now()
    if _must_be_deleted(run, found_key, change, now):
        # A revocation is urgent, so a failure to take the key off an endpoint must not stop it.
        return _delete_unneeded_key(run, create, key, even_if_unbind_fails=change.revokes)
    return _keep_key(run, found_key, change, now)


def _must_be_deleted(run: Run, found_key: _FoundKey, planned_key: NewKey, now: datetime) -> bool:
    """Return whether a key left by an interrupted run is useless, or is in a planned key's way."""
    create_under_way = run.journal[found_key.create.handle].pending_create
    if create_under_way is not None and create_under_way != found_key.latest_create:
        return True  # A different request is already making the planned key.

    shares_credential = _has_same_credential(found_key.create, planned_key)
    if shares_credential and not found_key.can_serve_as(planned_key, now):
        return True  # The planned key must be created, and two keys cannot share a credential.

    # A key is useless if its secret is lost, unless its use shows that someone has the secret.
    return found_key.secret_status is SecretStatus.LOST and not found_key.key.used_at


def _keep_key(run: Run, found_key: _FoundKey, planned_key: NewKey, now: datetime) -> str:
    """Record that a key left by an interrupted run stays, and return a sentence that says why.

    If possible, the key is used instead of creating `planned_key`.
    """
    key = found_key.key
    create = found_key.create
    # Other requests that got no reply are still looking for their keys. Tell them to skip this one.
    run.journal.rule_out_for_unanswered_creates(key.id)

    if found_key.can_serve_as(planned_key, now) and _is_still_usable(found_key, now):
        run.journal.transition(
            create.handle, Keyring.resume_delivery, create, key, planned_key.cause
        )
        return f"kept key {key.id} from an interrupted create, because its secret is not lost"

    # The key cannot serve as the new key, but deleting it now could lock out whoever has it.
    run.journal.transition(create.handle, Keyring.put_on_standby, create, key, now)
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
    may_have_been_written = create.stage is Stage.DELIVERING
    if not may_have_been_written:
        return SecretStatus.LOST

    # Look in the destinations, allowing for a store that is slow to show a recent write.
    progress = check_progress_despite_lag(run, create.handle, create.record)
    if progress.can_finish:  # The secret was read back, or every destination has it already.
        return SecretStatus.AVAILABLE
    if progress.reached_no_destination:
        return SecretStatus.LOST
    return SecretStatus.UNKNOWN  # Some destination may hold the secret, but keyctl cannot read it.


def _find_created_key(run: Run, create: UnfinishedCreate, since: float) -> LiveKey | None:
    """Read the key that a create made, or search for it if its ID was never recorded."""
    if create.record.id:
        return run.cloud.get_key(create.record.id)
    return run.key_search.find_key(create, since)


def _reload_create(run: Run, create: UnfinishedCreate) -> UnfinishedCreate:
    """Look up a request to create a key in the state, to see any changes that this run has made.

    Return `create` itself if the state no longer lists the request.
    """
    for recorded_create in run.journal[create.handle].unfinished_creates:
        if recorded_create.token == create.token:  # A token is a request's unique ID.
            return recorded_create
    return create


def _record_that_key_is_missing(run: Run, create: UnfinishedCreate, *, key_id: str) -> str:
    """Record that an interrupted create request has no key, and return a sentence for the user.

    `key_id` is the ID from the API's reply to the request, or is empty if no reply arrived.
    """
    if not key_id:
        # The API's list of keys may lag, so remember the request in case its key shows up later.
        run.journal.transition(create.handle, Keyring.mark_unanswered, create)
        return "found no key from the interrupted create"

    # The key has been deleted. Take its ID off any Query API endpoint, and forget the request.
    binding.unbind_departing_key(run, create.handle, key_id, only_warn_on_failure=True)
    run.journal.transition(create.handle, Keyring.abandon_create, create)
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


def _is_still_usable(found_key: _FoundKey, now: datetime) -> bool:
    """Return whether a key left by an interrupted run has a secret that keyctl may still use."""
    if found_key.secret_status is not SecretStatus.AVAILABLE:
        return False

    record = found_key.create.record
    owner_chose_secret = bool(record.hash_data_summary)
    if owner_chose_secret:
        # A fresh key would have the same secret, and planning has already accepted that secret.
        return True

    # If someone has cut the key off, for example by disabling it, then its secret may have leaked.
    cut_off = cut_offs.detect_cut_off(record, found_key.key.settings, now)
    return cut_off is None


def clean_up_unanswered_creates(run: Run, handles: Collection[str]) -> None:
    """Delete stray keys: those that the API created although its reply never reached keyctl.

    Only the keys of the manifest entries in `handles` are deleted.
    """
    now = time.monotonic()
    # Pair each create request with the key that it made, using a newly fetched list of keys.
    for match in run.key_search.match_creates(not_before=now):
        create = match.create
        if create.stage is not Stage.UNANSWERED or _is_in_doubt(match):
            continue

        if match.key is None:
            _forget_create_if_old(run, create)
        elif create.handle in handles:
            _delete_stray_key(run, create, since=now)


def _is_in_doubt(match: CreateMatch) -> bool:
    """Return whether there are keys that a create request may or may not have made."""
    return bool(match.uncertain_keys or match.renamed_candidates)


def _delete_stray_key(run: Run, create: UnfinishedCreate, *, since: float) -> None:
    """Delete the key of a create request that got no reply, unless someone knows its secret."""
    owner_chose_secret = bool(create.record.hash_data_summary)
    if owner_chose_secret:
        return  # The owner may be using the key.

    # `settle` deletes the key if it is given no planned change to use the key for.
    summary = settle(run, create, change=None, since=since)
    run.reporter.note(f"{create.handle}: {summary}")


def _forget_create_if_old(run: Run, create: UnfinishedCreate) -> None:
    """Forget a create request without a reply, once its key has had ample time to show up."""
    if create.started_at <= run.cloud.now() - REMEMBER_UNANSWERED:
        run.journal.transition(create.handle, Keyring.abandon_create, create)
