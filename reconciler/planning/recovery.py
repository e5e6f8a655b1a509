"""Plans what becomes of the keys of interrupted creates."""

from collections.abc import Collection, Sequence
from datetime import datetime
from typing import NamedTuple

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


class PlannedRecoveries(NamedTuple):
    recoveries: list[Recovery]
    diagnostics: list[Diagnostic]  # About the creates whose key keyctl cannot identify for sure.


def plan_recoveries(
    prior: PriorState, live: LiveOrganization, new_keys: Sequence[NewKey], handles: Collection[str]
) -> PlannedRecoveries:
    """Plan how an apply settles each interrupted create of these handles."""
    new_keys_by_handle = {change.handle: change for change in new_keys}
    recoveries = []
    diagnostics = []
    for match in prior.create_matches:
        handle = match.create.handle
        if handle not in handles:
            continue

        diagnostics += _report_uncertain_match(match)
        if _needs_recovery(match):
            recoveries.append(_plan_recovery(match, new_keys_by_handle.get(handle), live))

    recoveries.sort(key=_recovery_order)
    return PlannedRecoveries(recoveries, diagnostics)


def _recovery_order(recovery: Recovery) -> tuple[str, bool, datetime]:
    """Sort a handle's pending create before its unanswered ones, to give it first pick of a key."""
    create = recovery.create
    is_unanswered = create.stage is Stage.UNANSWERED
    return create.handle, is_unanswered, create.started_at


def _needs_recovery(match: CreateMatch) -> bool:
    """Return whether an apply has to settle this interrupted create.

    A pending create is always settled. One that was given up as unanswered is settled only once
    its key has shown up beyond doubt.
    """
    is_pending = match.create.stage is not Stage.UNANSWERED
    return is_pending or (match.key is not None and not match.uncertain_keys)


def _report_uncertain_match(match: CreateMatch) -> list[Diagnostic]:
    """Report the keys that an interrupted create may or may not have made.

    Doubt about a pending create is an error, because an apply has to settle that create before it
    goes on. Any other doubt is a warning.
    """
    if not match.uncertain_keys and not match.renamed_candidates:
        return []

    message = create_matching.describe_uncertain_match(match)
    is_pending = match.create.stage is not Stage.UNANSWERED
    if is_pending and match.uncertain_keys:
        return [Diagnostic(message).for_handles(match.create.handle)]
    return [warning(message)]


def _plan_recovery(match: CreateMatch, new_key: NewKey | None, live: LiveOrganization) -> Recovery:
    """Plan the recovery of one interrupted create. `new_key` is what its handle needs now."""
    create = match.create
    if match.key:
        key_id: str | None = match.key.id
    else:
        key_id = create.record.id or None

    message = _describe_recovery(create, key_id, needs_new_key=new_key is not None)
    if match.key and match.key.used_at:
        message += f" That key was last used at {format_time(match.key.used_at)}."

    needs_quota = _must_go_on_standby(match, new_key, live)
    return Recovery(create=create, key_id=key_id, message=message, needs_quota=needs_quota)


def can_become_new_key(
    create: UnfinishedCreate, key: LiveKey, change: NewKey, now: datetime
) -> bool:
    """Return whether the key of an interrupted create can serve as the new key of this change."""
    requested = create.record
    wanted = change.after

    schedule = wanted.schedule or Schedule()
    is_due_for_rotation = rotation.is_due(schedule, key.created_at, now, early=False)
    if is_due_for_rotation or key.settings.is_expired(now):
        return False
    if create.revoked and not requested.hash_data_summary:
        return False  # A later `--replace` revoked the secret that keyctl generated for this key.

    # These are settled when a key is created, so they must still be what the manifest wants.
    return (
        requested.has_same_destinations(wanted)
        and requested.hash_data_summary == wanted.hash_data_summary
        and requested.trigger == wanted.trigger
        and requested.expire_after == wanted.expire_after
    )


def _must_go_on_standby(match: CreateMatch, new_key: NewKey | None, live: LiveOrganization) -> bool:
    """Return whether the key of an interrupted create is sure to stay beside the handle's new key.

    That happens when someone may be using the key, but it cannot become the new key. A plan reads
    no destination, so an apply may put more keys on standby than this predicts.
    """
    key = match.key
    if key is None or new_key is None:
        return False

    record = match.create.record
    if record.hash_data_summary and record.hash_data_summary == new_key.after.hash_data_summary:
        return False  # Two keys cannot have one credential, so only one of them will remain.
    if not _shows_signs_of_use(match.create, key):
        return False
    if not _may_finish_delivery(match.create, key, live):
        return True
    return not can_become_new_key(create=match.create, key=key, change=new_key, now=live.now)


def _shows_signs_of_use(create: UnfinishedCreate, key: LiveKey) -> bool:
    """Return whether the plan can tell that someone holds the secret of this create's key."""
    is_partly_delivered = bool(create.record.missing_destinations)
    owner_has_secret = create.record.hash_data_summary is not None
    return is_partly_delivered or owner_has_secret or key.used_at is not None


def _may_finish_delivery(create: UnfinishedCreate, key: LiveKey, live: LiveOrganization) -> bool:
    """Return whether an apply may be able to get the secret to the destinations that lack it."""
    if not create.record.missing_destinations:
        return True
    if key.id in live.running_key_ids:
        return True  # keyctl authenticates with this key, so it has the secret.

    # The secret can only be read back from a destination that it has reached.
    destinations = create.record.destinations
    return any(destination.category is Category.READABLE for destination in destinations)


def _describe_recovery(create: UnfinishedCreate, key_id: str | None, *, needs_new_key: bool) -> str:
    """Tell the user that a create was interrupted, and what an apply will do about its key."""
    intro = f"a create that began at {format_time(create.started_at)} was interrupted."
    if key_id is None:
        return f"{intro} No key from it shows; apply looks again before it goes on."
    if not needs_new_key:
        return f"{intro} Its key {key_id} is not needed, and apply deletes it."
    if create.record.hash_data_summary:
        return f"{intro} It made key {key_id}, which apply records if it is still the one wanted."
    if create.stage is not Stage.DELIVERING:
        return f"{intro} The secret of its key {key_id} was never delivered, so apply deletes it."

    missing_destinations = create.record.missing_destinations
    if missing_destinations:
        intro += f" Its secret has not reached {sanitize(' or '.join(missing_destinations))}."
    return (
        f"{intro} Apply keeps its key {key_id} if a destination proves to hold it, and "
        "otherwise delivers a new one."
    )
