"""Plans what becomes of the keys of interrupted creates."""

from collections.abc import Collection, Sequence
from datetime import datetime

from reconciler.core.clock import format_time
from reconciler.core.errors import Diagnostic, warning
from reconciler.core.text import sanitize
from reconciler.model.changes import NewKey
from reconciler.model.destination import Category
from reconciler.model.keys import LiveKey, LiveOrganization
from reconciler.model.lifecycle import Stage, UnfinishedCreate
from reconciler.model.prior import CreateMatch, PriorState
from reconciler.model.record import Schedule
from reconciler.planning import create_matching, rotation
from reconciler.plans.plan import Recovery


def plan_recoveries(
    prior: PriorState, live: LiveOrganization, new_keys: Sequence[NewKey], handles: Collection[str]
) -> tuple[list[Recovery], list[Diagnostic]]:
    wanted = {change.handle: change for change in new_keys}
    recoveries, doubts = [], []
    for claim in (claim for claim in prior.create_matches if claim.create.handle in handles):
        intent, change = claim.create, wanted.get(claim.create.handle)
        is_pending = intent.stage is not Stage.UNANSWERED
        if claim.renamed_candidates or (claim.uncertain_keys and not is_pending):
            doubts.append(warning(create_matching.describe_uncertain_match(claim)))
        if is_pending or (claim.key and not claim.uncertain_keys):
            key_id = claim.key.id if claim.key else intent.record.id or None
            message = _message(intent, key_id, change is not None)
            if claim.key and claim.key.used_at:
                message += f" That key was last used at {format_time(claim.key.used_at)}."
            recoveries.append(Recovery(intent, key_id, message, _takes_room(claim, change, live)))
            if claim.uncertain_keys:
                doubts.append(
                    Diagnostic(create_matching.describe_uncertain_match(claim)).for_handles(
                        intent.handle
                    )
                )
    # A handle's own pending create goes first, so that it has first call on a key.
    recoveries.sort(
        key=lambda r: (r.create.handle, r.create.stage is Stage.UNANSWERED, r.create.started_at)
    )
    return recoveries, doubts


def can_become_new_key(
    intent: UnfinishedCreate, key: LiveKey, change: NewKey, now: datetime
) -> bool:
    """Whether the intent's key can be the change's new key, once it is delivered."""
    made, wanted = intent.record, change.after
    is_due = rotation.is_due(wanted.schedule or Schedule(), key.created_at, now, early=False)
    if is_due or key.settings.is_expired(now) or (intent.revoked and not made.hash_summary):
        return False
    fixed = ("hash_summary", "trigger", "expire_after")
    return made.has_same_destinations(wanted) and all(
        getattr(made, name) == getattr(wanted, name) for name in fixed
    )


def _takes_room(claim: CreateMatch, change: NewKey | None, live: LiveOrganization) -> bool:
    """Whether its key will go on standby. A plan reads no destination, so this says if it must."""
    intent, key = claim.create, claim.key
    if not (key and change) or (
        intent.record.hash_summary and intent.record.hash_summary == change.after.hash_summary
    ):
        return False
    if not (intent.record.missing_destinations or intent.record.hash_summary or key.used_at):
        return False
    is_readable = any(each.category is Category.READABLE for each in intent.record.destinations)
    can_finish = (
        is_readable or key.id in live.running_key_ids or not intent.record.missing_destinations
    )
    return not (can_finish and can_become_new_key(intent, key, change, live.now))


def _message(intent: UnfinishedCreate, key_id: str | None, wanted: bool) -> str:
    began = f"a create that began at {format_time(intent.started_at)} was interrupted."
    if key_id is None:
        return f"{began} No key from it shows; apply looks again before it goes on."
    if not wanted:
        return f"{began} Its key {key_id} is not needed, and apply deletes it."
    if intent.record.hash_summary:
        return f"{began} It made key {key_id}, which apply records if it is still the one wanted."
    if intent.stage is not Stage.DELIVERING:
        return f"{began} The secret of its key {key_id} was never delivered, so apply deletes it."
    if lacking := intent.record.missing_destinations:
        began += f" Its secret has not reached {sanitize(' or '.join(lacking))}."
    return (
        f"{began} Apply keeps its key {key_id} if a destination proves to hold it, and "
        "otherwise delivers a new one."
    )
