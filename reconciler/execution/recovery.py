"""Settles a create that did not run to its end: its key is kept, put on standby or deleted."""

import time
from collections.abc import Collection
from datetime import datetime, timedelta
from enum import Enum, auto

from reconciler.execution import binding
from reconciler.execution.deletion import delete_key
from reconciler.execution.delivery_progress import check_progress_despite_lag
from reconciler.execution.run import Run
from reconciler.model.changes import NewKey
from reconciler.model.keys import LiveKey
from reconciler.model.lifecycle import Keyring, Stage, UnfinishedCreate
from reconciler.planning import cut_offs
from reconciler.planning.recovery import can_become_new_key

REMEMBER_UNANSWERED = timedelta(hours=1)


class SecretStatus(Enum):
    """What has become of the secret of an interrupted create."""

    AVAILABLE = auto()  # It is delivered, or the rest of its delivery can be done.
    LOST = auto()  # No destination holds it.
    UNKNOWN = auto()  # A destination may hold it, but its delivery cannot be finished.


def settle(run: Run, create: UnfinishedCreate, change: NewKey | None, *, since: float) -> str:
    """Find the key that an interrupted create request made, and keep it or delete it.

    `change` is the new key that the plan wants for the same manifest entry, if any. The found key
    becomes that new key if it can. Otherwise it is deleted, or is left working for now if someone
    may be using it. Return a sentence that tells the user which happened.

    A search for the key uses a list of keys that was fetched no earlier than `since`.
    """
    key = _find_created_key(run, create, since)
    # Reload the request's record, in which `--replace` may since have marked the key as leaked.
    latest_create = _reload_create(run, create)
    if key is None:
        return _settle_without_key(run, latest_create, key_id=create.record.id)

    secret_status = find_secret(run, create)
    if change is None:  # The plan wants no new key, so this key must go.
        return _delete_unneeded_key(run, create, key, even_if_unbind_fails=True)

    now = run.cloud.now()
    fits_plan = can_become_new_key(latest_create, key, change, now)
    # A different create request may already be making this handle's new key.
    has_other_new_key = run.journal[create.handle].pending_create not in (None, latest_create)
    # If the user supplied the same secret for the planned key, this key must be deleted first,
    # because two keys cannot share a credential.
    blocks_new_key = not fits_plan and _has_same_credential(create, change)
    nobody_has_secret = secret_status is SecretStatus.LOST and not key.used_at
    if has_other_new_key or blocks_new_key or nobody_has_secret:
        return _delete_unneeded_key(run, create, key, even_if_unbind_fails=change.revokes)

    run.journal.rule_out_for_unanswered_creates(key.id)  # No other create may claim this key.
    if fits_plan and _may_resume_delivery(create, key, secret_status=secret_status, now=now):
        run.journal.transition(create.handle, Keyring.resume_delivery, create, key, change.cause)
        return f"kept key {key.id} from an interrupted create, because its secret is not lost"

    # The key cannot serve as the new key, but deleting it now could lock out whoever has it.
    run.journal.transition(create.handle, Keyring.put_on_standby, create, key, now)
    return (
        f"key {key.id} from an interrupted create may be in use, so it stays valid until another "
        "key is delivered"
    )


def find_secret(run: Run, create: UnfinishedCreate) -> SecretStatus:
    """Find out whether the secret of a key that an interrupted run made can still be delivered."""
    if not create.record.destinations:
        # Only a key whose owner chose the secret (`hashData`) has no destination to deliver to.
        return SecretStatus.AVAILABLE
    if create.stage is not Stage.DELIVERING:
        # The API shows a secret only once, and this secret was never written anywhere.
        return SecretStatus.LOST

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


def _settle_without_key(run: Run, create: UnfinishedCreate, *, key_id: str) -> str:
    """Update the state for an interrupted create request whose key cannot be found.

    `key_id` is the ID that the API gave the key, or is empty if no reply arrived. Return a sentence
    that tells the user the result.
    """
    # Remove the key's ID from any Query API endpoint that still lists it. If `key_id` is empty, no
    # endpoint does.
    binding.unbind_departing_key(run, create.handle, key_id, only_warn_on_failure=True)
    if key_id:
        # The key was created and has since been deleted, so there is nothing left to look for.
        run.journal.transition(create.handle, Keyring.abandon_create, create)
        return "the key from an interrupted create no longer exists"

    # The API's list of keys may lag, so remember the request in case its key shows up later.
    run.journal.transition(create.handle, Keyring.mark_unanswered, create)
    return "found no key from the interrupted create"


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


def _may_resume_delivery(
    create: UnfinishedCreate, key: LiveKey, *, secret_status: SecretStatus, now: datetime
) -> bool:
    """Return whether keyctl may finish setting up a key that an interrupted run created.

    The key's secret must still be available, and nobody may have stopped the key since.
    """
    if secret_status is not SecretStatus.AVAILABLE:
        return False
    if create.record.hash_data_summary:
        # The key's owner chose its secret (`hashData`). Planning has already checked whether
        # someone disabled such a key, so the check below is not needed.
        return True

    # Someone may have disabled or expired the key because it leaked. If so, do not use the key.
    how_key_was_stopped = cut_offs.detect_cut_off(create.record, key.settings, now)
    return how_key_was_stopped is None


def clean_up_unanswered_creates(run: Run, handles: Collection[str]) -> None:
    """Delete stray keys: those that the API created although its reply never reached keyctl.

    The state remembers each such unanswered request. Look for the key that the request made, and
    delete the key if it belongs to one of the manifest entries in `handles`.
    """
    started_at = time.monotonic()
    for match in run.key_search.match_creates(not_before=started_at):
        create = match.create
        if create.stage is not Stage.UNANSWERED:
            continue
        if match.uncertain_keys or match.renamed_candidates:
            continue  # It is unclear which key the request made, so delete nothing for now.

        if match.key is None:
            _forget_create_if_old(run, create)
            continue

        # Nobody has a stray key's secret, unless its owner chose the secret (`hashData`). Such a
        # key may be in use, so keep it.
        owner_has_secret = bool(create.record.hash_data_summary)
        if create.handle in handles and not owner_has_secret:
            # With no planned change to use the key for, `settle` deletes it.
            summary = settle(run, create, change=None, since=started_at)
            run.reporter.note(f"{create.handle}: {summary}")


def _forget_create_if_old(run: Run, create: UnfinishedCreate) -> None:
    """Forget a create request without a reply, once its key has had ample time to show up."""
    if create.started_at <= run.cloud.now() - REMEMBER_UNANSWERED:
        run.journal.transition(create.handle, Keyring.abandon_create, create)
