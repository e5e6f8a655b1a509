"""The part of a plan that settles interrupted creates."""

from collections.abc import Collection, Sequence

from reconciler.clock import format_time
from reconciler.errors import Diagnostic, warning
from reconciler.model.keys import Live
from reconciler.model.plan import Action, Change, Recovery
from reconciler.model.state import Intent, State
from reconciler.planning import claims


def imported(changes: Sequence[Change]) -> frozenset[str]:
    return frozenset(c.after.id for c in changes if c.action is Action.IMPORT and c.after)


def _claims(state: State, live: Live, spared: Collection[str] = ()) -> list[claims.Claim]:
    """One for every intent, with or without a key ID."""
    return claims.find(state, live.keys, spared) + [
        claims.Claim(intent, live.keys.get(intent.record.id), ())
        for intent in state.pending.values()
        if intent.record.id
    ]


def cut_off(state: State, live: Live) -> set[str]:
    """The handles whose interrupted create made a key that someone has disabled since."""
    return {
        intent.handle
        for intent, key, _ in _claims(state, live)
        if key and intent.record.settings.enabled and not key.settings.enabled
    }


def plan(
    state: State, live: Live, changes: Sequence[Change], only: Collection[str] | None
) -> tuple[list[Recovery], list[Diagnostic]]:
    wanted = {change.handle for change in changes if change.creates}
    recoveries, doubts = [], []
    for claim in _claims(state, live, imported(changes)):
        intent = claim.intent
        is_pending = state.is_pending(intent)
        if only is not None and intent.handle not in only:
            continue
        if claim.doubts and not is_pending:
            doubts.append(warning(claim.advice()))
        elif is_pending or claim.key:
            key_id = claim.key.id if claim.key else intent.record.id or None
            message = _message(intent, key_id, intent.handle in wanted)
            if claim.key and claim.key.used_at:
                message += f" That key was last used at {format_time(claim.key.used_at)}."
            recoveries.append(Recovery(intent, key_id, message))
            doubts += [Diagnostic(claim.advice())] if claim.doubts else []
    # A handle's own pending create goes first, so that it has first call on a key.
    recoveries.sort(key=lambda r: (r.intent.handle, not state.is_pending(r.intent), r.intent.at))
    return recoveries, doubts


def _message(intent: Intent, key_id: str | None, wanted: bool) -> str:
    began = f"a create that began at {format_time(intent.at)} was interrupted."
    if key_id is None:
        return f"{began} No key from it shows; apply looks again before it goes on."
    if not wanted:
        return f"{began} Its key {key_id} is not needed, and apply deletes it."
    if intent.record.hashed:
        return f"{began} It made key {key_id}, which apply records if it is still the one wanted."
    if not intent.delivering:
        return f"{began} The secret of its key {key_id} was never delivered, so apply deletes it."
    return (
        f"{began} Apply keeps its key {key_id} if the destination proves to hold it, and "
        "otherwise delivers a new one."
    )
