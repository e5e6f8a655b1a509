"""Settles a create that did not run to its end."""

import time
from collections.abc import Collection

from reconciler.errors import KeyctlError
from reconciler.execution import edits
from reconciler.execution.context import Run
from reconciler.model.keys import LiveKey
from reconciler.model.plan import Change
from reconciler.model.state import Intent, OldKey, State


def settle(run: Run, intent: Intent, change: Change | None, since: float) -> str:
    """Deal with whatever the intent made, and say what that was.

    `change` is the handle's create or replace, if it still wants one. The handle is left pending
    exactly when the intent's key is delivered and can serve as that change's new key.
    """
    made = intent.record.id
    key = run.cloud.get_key(made) if made else run.lookout.find(intent, since)
    if key is None:
        with run.journal.edit() as state:
            if state.is_pending(intent):
                state.forget(intent)
                state.unanswered += [] if made else [intent]
        return "its key is gone" if made else "no key from it was found"
    delivered = _delivered(run, intent, key)
    with run.journal.read() as state:
        taken = intent.handle in state.pending and not state.is_pending(intent)
    if change is None or taken or (delivered is False and not key.used_at):
        edits.delete(run, intent.handle, key.id)
        with run.journal.edit() as state:
            state.forget(intent)
        return f"deleted key {key.id}, which is not needed"
    with run.journal.edit() as state:
        state.forget(intent)
        if delivered and _serves(intent, change) and not key.settings.expired(run.cloud.now()):
            note_key(
                state, intent._replace(record=intent.record._replace(settings=key.settings)), key
            )
            return f"kept key {key.id}, which is already delivered"
        state.old[key.id] = OldKey(intent.handle, key.settings, run.cloud.now(), None)
    return f"key {key.id} may be in use, and stays valid until another is delivered"


def sweep(run: Run, handles: Collection[str]) -> list[Intent]:
    """Look once more for the keys of these handles' unanswered creates, and delete them.

    Returns the intents that have a key, or may have one, and are left for a later apply.
    """
    began, left = time.monotonic(), []
    with run.journal.read() as state:
        unanswered = list(state.unanswered)
    for intent, key, doubts in run.lookout.look(began):
        if intent not in unanswered or not (key or doubts):
            continue
        # A key with its owner's hashes may be in use, and may be the one that is wanted.
        if doubts or intent.record.hashed or intent.handle not in handles:
            left.append(intent)
        else:
            run.reporter.note(f"{intent.handle}: {settle(run, intent, None, began)}")
    return left


def note_key(state: State, intent: Intent, key: LiveKey) -> Intent:
    """Put on record which key an intent made."""
    record = intent.record._replace(id=key.id, created_at=key.created_at or intent.at)
    state.pending[intent.handle] = noted = intent._replace(record=record)
    # Should the key ever leave the state, no earlier attempt may take it for its own.
    state.unanswered = [
        other._replace(known=other.known | {key.id})
        if other.record.settings.name == record.settings.name
        else other
        for other in state.unanswered
    ]
    return noted


def _delivered(run: Run, intent: Intent, key: LiveKey) -> bool | None:
    """None where there is no telling."""
    if intent.record.destination is None:
        return True  # Its owner made the credential.
    if not intent.delivering:
        return False
    try:
        held = run.sinks.open(intent.handle, intent.record.destination).held()
    except KeyctlError as error:
        run.reporter.debug(str(error))
        return None
    return held is not None and held.id == key.id


def _serves(intent: Intent, change: Change) -> bool:
    made, wanted = intent.record, change.after
    if wanted is None or (change.on_demand and not made.hashed):
        return False  # --replace promises a credential that did not exist when it was asked for.
    fixed = ("destination", "hashed", "trigger", "expire_after")
    return all(getattr(made, name) == getattr(wanted, name) for name in fixed)
