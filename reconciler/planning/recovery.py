"""Plans what becomes of the keys of interrupted creates."""

from collections.abc import Collection, Sequence
from datetime import datetime

from reconciler.core.clock import format_time
from reconciler.core.errors import Diagnostic, warning
from reconciler.core.text import inert
from reconciler.model.changes import NewKey
from reconciler.model.destination import Turn
from reconciler.model.keys import Live, LiveKey
from reconciler.model.lifecycle import Intent, Stage
from reconciler.model.plan import Recovery
from reconciler.model.prior import Claim, Prior
from reconciler.model.record import Schedule
from reconciler.planning import claims, rotation


def plan(
    prior: Prior, live: Live, new_keys: Sequence[NewKey], handles: Collection[str]
) -> tuple[list[Recovery], list[Diagnostic]]:
    wanted = {change.handle: change for change in new_keys}
    recoveries, doubts = [], []
    for claim in (claim for claim in prior.claims if claim.intent.handle in handles):
        intent, change = claim.intent, wanted.get(claim.intent.handle)
        is_pending = intent.stage is not Stage.UNANSWERED
        if claim.lookalikes or (claim.doubts and not is_pending):
            doubts.append(warning(claims.advice(claim)))
        if is_pending or (claim.key and not claim.doubts):
            key_id = claim.key.id if claim.key else intent.record.id or None
            message = _message(intent, key_id, change is not None)
            if claim.key and claim.key.used_at:
                message += f" That key was last used at {format_time(claim.key.used_at)}."
            recoveries.append(Recovery(intent, key_id, message, _takes_room(claim, change, live)))
            if claim.doubts:
                doubts.append(Diagnostic(claims.advice(claim)).about(intent.handle))
    # A handle's own pending create goes first, so that it has first call on a key.
    recoveries.sort(
        key=lambda r: (r.intent.handle, r.intent.stage is Stage.UNANSWERED, r.intent.at)
    )
    return recoveries, doubts


def serves(intent: Intent, key: LiveKey, change: NewKey, now: datetime) -> bool:
    """Whether the intent's key can be the change's new key, once it is delivered."""
    made, wanted = intent.record, change.after
    is_due = rotation.is_due(wanted.schedule or Schedule(), key.created_at, now, early=False)
    if is_due or key.settings.expired(now) or (intent.revoked and not made.hashed):
        return False
    fixed = ("hashed", "trigger", "expire_after")
    return made.delivers_like(wanted) and all(
        getattr(made, name) == getattr(wanted, name) for name in fixed
    )


def _takes_room(claim: Claim, change: NewKey | None, live: Live) -> bool:
    """Whether its key will go on standby. A plan reads no destination, so this says if it must."""
    intent, key = claim.intent, claim.key
    if not (key and change) or (
        intent.record.hashed and intent.record.hashed == change.after.hashed
    ):
        return False
    if not (intent.record.lacking or intent.record.hashed or key.used_at):
        return False
    is_readable = any(each.turn is Turn.READABLE for each in intent.record.destinations)
    can_finish = is_readable or key.id in live.own or not intent.record.lacking
    return not (can_finish and serves(intent, key, change, live.now))


def _message(intent: Intent, key_id: str | None, wanted: bool) -> str:
    began = f"a create that began at {format_time(intent.at)} was interrupted."
    if key_id is None:
        return f"{began} No key from it shows; apply looks again before it goes on."
    if not wanted:
        return f"{began} Its key {key_id} is not needed, and apply deletes it."
    if intent.record.hashed:
        return f"{began} It made key {key_id}, which apply records if it is still the one wanted."
    if intent.stage is not Stage.DELIVERING:
        return f"{began} The secret of its key {key_id} was never delivered, so apply deletes it."
    if lacking := intent.record.lacking:
        began += f" Its secret has not reached {inert(' or '.join(lacking))}."
    return (
        f"{began} Apply keeps its key {key_id} if a destination proves to hold it, and "
        "otherwise delivers a new one."
    )
