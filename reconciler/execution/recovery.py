"""Settles a create that did not run to its end."""

import time
from collections.abc import Collection
from datetime import timedelta

from reconciler.execution import binding, delivery, edits
from reconciler.execution.run import Run
from reconciler.model.changes import (
    NewKey,
)
from reconciler.model.lifecycle import Keyring, Stage, UnfinishedCreate
from reconciler.planning import cut_offs, recovery

REMEMBER_UNANSWERED = timedelta(hours=1)


def settle(run: Run, intent: UnfinishedCreate, change: NewKey | None, since: float) -> str:
    """Deal with whatever the intent made, and say what that was.

    `change` is the handle's create or replace, if it still wants one. The handle is left pending
    exactly when the intent's key is delivered and can serve as that change's new key.
    """
    handle, made, journal = intent.handle, intent.record.id, run.journal
    key = run.cloud.get_key(made) if made else run.search.find(intent, since)
    latest = next(
        (i for i in journal[handle].unfinished_creates if i.token == intent.token), intent
    )
    if key is None:
        binding.release(run, handle, made, revoking=True)
        journal.transition(
            handle, Keyring.abandon_create if made else Keyring.mark_unanswered, latest
        )
        return "its key is gone" if made else "no key from it was found"
    delivered = _is_delivered(run, intent)
    superseded = journal[handle].pending_create not in (None, latest)
    now = run.cloud.now()
    fits = change is not None and recovery.can_become_new_key(latest, key, change, now)
    # Two keys cannot have one credential, so a key that does not fit must make way.
    in_the_way = (
        change
        and not fits
        and intent.record.hash_summary
        and intent.record.hash_summary == change.after.hash_summary
    )
    if change is None or superseded or in_the_way or (delivered is False and not key.used_at):
        edits.delete(run, handle, key.id, revoking=change is None or change.revokes)
        journal.transition(handle, Keyring.abandon_create, intent)
        return f"deleted key {key.id}, which is not needed"
    journal.rule_out(key.id)
    # A generated key that someone has cut off stays so. The guards have covered `hashData`.
    sound = intent.record.hash_summary or not cut_offs.detect_cut_off(
        intent.record, key.settings, now
    )
    if delivered and sound and fits:
        journal.transition(handle, Keyring.resume_delivery, intent, key, change.cause)
        return f"kept key {key.id}, whose secret is not lost"
    journal.transition(handle, Keyring.put_on_standby, intent, key, now)
    return f"key {key.id} may be in use, and stays valid until another is delivered"


def sweep(run: Run, handles: Collection[str]) -> None:
    """Look once more for the keys of unanswered creates, and delete those of these handles.

    A create that may have a key stays on record. The others are forgotten in time.
    """
    began = time.monotonic()
    for intent, key, doubts, lookalikes in run.search.look(began):
        if intent.stage is not Stage.UNANSWERED or doubts or lookalikes:
            continue
        if key is None and intent.started_at <= run.cloud.now() - REMEMBER_UNANSWERED:
            run.journal.transition(intent.handle, Keyring.abandon_create, intent)
        # A key with its owner's hashes may be in use, and may be the one that is wanted.
        elif key and not intent.record.hash_summary and intent.handle in handles:
            run.reporter.note(f"{intent.handle}: {settle(run, intent, None, began)}")


def _is_delivered(run: Run, intent: UnfinishedCreate) -> bool | None:
    """True also where the rest can be delivered now. None where there is no telling."""
    if not intent.record.destinations:
        return True  # Its owner made the credential.
    if intent.stage is not Stage.DELIVERING:
        return False
    found = delivery.progress(run, intent.handle, intent.record)
    return found.can_finish or (False if found.nowhere else None)
