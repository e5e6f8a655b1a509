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
from reconciler.model.prior import CreateMatch
from reconciler.model.record import Schedule
from reconciler.planning import create_matching, rotation
from reconciler.planning.inputs import PlanInputs
from reconciler.plans.plan import Recovery
from reconciler.remedies.advisor import Advisor


class PlannedRecoveries(NamedTuple):
    recoveries: list[Recovery]
    diagnostics: list[Diagnostic]  # About the creates whose key keyctl cannot identify for sure.


def plan_recoveries(
    inputs: PlanInputs, new_keys: Sequence[NewKey], handles: Collection[str]
) -> PlannedRecoveries:
    """Plan whether to keep or delete the keys that interrupted create requests left behind.

    The prior state pairs each such request with the live key that it made, if any. Only the
    requests for `handles`, the manifest entries that this run covers, are planned.
    """
    new_keys_by_handle = {change.handle: change for change in new_keys}
    recoveries = []
    diagnostics = []
    for match in inputs.prior.create_matches:
        handle = match.create.handle
        if handle not in handles:
            continue

        diagnostics += _report_doubtful_keys(match, inputs.advisor)
        if _needs_recovery(match):
            recoveries.append(_plan_recovery(match, new_keys_by_handle.get(handle), inputs.live))

    recoveries.sort(key=_recovery_order)
    return PlannedRecoveries(recoveries, diagnostics)


def _recovery_order(recovery: Recovery) -> tuple[str, bool, datetime]:
    """Sort by handle, and put a handle's open create request before those that keyctl gave up on.

    The request that comes first gets any key that fits several requests.
    """
    create = recovery.create
    is_unanswered = create.stage is Stage.UNANSWERED
    return create.handle, is_unanswered, create.started_at


def _needs_recovery(match: CreateMatch) -> bool:
    """Return whether an apply must clean up after this interrupted request to create a key."""
    was_given_up = match.create.stage is Stage.UNANSWERED
    if not was_given_up:
        return True  # The request is still open.

    # keyctl gave up on the request, because no reply came and no key appeared. Reopen the request
    # only if a key has turned up since, and there is no doubt that the request made it.
    return match.key is not None and not match.uncertain_keys


def _report_doubtful_keys(match: CreateMatch, advisor: Advisor) -> list[Diagnostic]:
    """Report the keys that an interrupted create request may or may not have made.

    `uncertain_keys` fit the request by name or suffix. `renamed_candidates` fit only if someone has
    renamed them since.
    """
    if not match.uncertain_keys and not match.renamed_candidates:
        return []

    message = create_matching.describe_uncertain_match(match, advisor)
    was_given_up = match.create.stage is Stage.UNANSWERED
    if match.uncertain_keys and not was_given_up:
        # This is an error, because an apply must know whose keys these are before it goes on.
        return [Diagnostic(message).for_handles(match.create.handle)]
    return [warning(message)]


def _plan_recovery(match: CreateMatch, new_key: NewKey | None, live: LiveOrganization) -> Recovery:
    """Describe what an apply will do about one interrupted create request and its key.

    `match` holds the request, and the live key that it made, if any. `new_key` is the create or
    replacement that the plan has for the same handle, if any.
    """
    create = match.create
    if match.key:
        key_id: str | None = match.key.id
    else:
        key_id = create.record.id or None

    message = _describe_recovery(create, key_id, needs_new_key=new_key is not None)
    if match.key and match.key.used_at:
        message += f" That key was last used at {format_time(match.key.used_at)}."

    # A key that stays beside the new key counts towards the organization's limit on keys.
    needs_quota = _must_stay_beside_new_key(match, new_key, live)
    return Recovery(create=create, key_id=key_id, message=message, needs_quota=needs_quota)


def can_become_new_key(
    create: UnfinishedCreate, key: LiveKey, change: NewKey, now: datetime
) -> bool:
    """Return whether a key left by an interrupted create can serve as the key that `change` wants.

    If so, no other key has to be made. The leftover key must not be expired, due for rotation or
    revoked, and must fit the manifest as it is now.
    """
    requested = create.record
    wanted = change.after

    schedule = wanted.schedule or Schedule()
    is_due_for_rotation = rotation.is_due(schedule, key.created_at, now, early=False)
    if is_due_for_rotation or key.settings.is_expired(now):
        return False

    # A revocation rules out only a generated secret. If the user supplies the secret, as
    # `hashData`, another key would have the same secret anyway.
    has_generated_secret = not requested.hash_data_summary
    if create.revoked and has_generated_secret:
        return False  # Someone has run `--replace` since, so this secret may have leaked.

    # These fields are fixed when a key is created, so they must still be what the manifest wants.
    return (
        requested.has_same_destinations(wanted)
        and requested.hash_data_summary == wanted.hash_data_summary
        and requested.trigger == wanted.trigger
        and requested.expire_after == wanted.expire_after
    )


def _must_stay_beside_new_key(
    match: CreateMatch, new_key: NewKey | None, live: LiveOrganization
) -> bool:
    """Return whether a key left by an interrupted create must be kept while a new key is made.

    The leftover key must stay if someone may be using it, and it cannot itself serve as the new
    key. Deleting it first would lock that user out. Planning does not read the secret stores, so an
    apply may find more such keys than this predicts.
    """
    leftover_key = match.key
    if leftover_key is None or new_key is None:
        return False

    record = match.create.record
    if record.hash_data_summary and record.hash_data_summary == new_key.after.hash_data_summary:
        # Both keys would have the same user-supplied credential, so only one of them will remain.
        return False
    if not _shows_signs_of_use(match.create, leftover_key):
        return False
    if not _may_finish_delivery(match.create, leftover_key, live):
        return True  # Its secret cannot reach every destination, so it cannot be the new key.
    return not can_become_new_key(
        create=match.create, key=leftover_key, change=new_key, now=live.now
    )


def _shows_signs_of_use(create: UnfinishedCreate, key: LiveKey) -> bool:
    """Return whether the plan can tell that someone holds the secret of this create's key."""
    is_partly_delivered = bool(create.record.missing_destinations)
    owner_has_secret = create.record.hash_data_summary is not None
    return is_partly_delivered or owner_has_secret or key.used_at is not None


def _may_finish_delivery(create: UnfinishedCreate, key: LiveKey, live: LiveOrganization) -> bool:
    """Return whether an apply may be able to finish the interrupted delivery of a key's secret."""
    if not create.record.missing_destinations:
        return True  # The delivery is not known to have stopped halfway, so nothing rules it out.
    if key.id in live.running_key_ids:
        return True  # keyctl authenticates with this key, so it has the secret.

    # keyctl stores no secret, so it must read this one back from a destination. Whether a
    # readable destination really holds the secret shows only during the apply.
    destinations = create.record.destinations
    return any(destination.category is Category.READABLE for destination in destinations)


def _describe_recovery(create: UnfinishedCreate, key_id: str | None, *, needs_new_key: bool) -> str:
    """Tell the user that a create was interrupted, and what an apply will do about its key.

    `key_id` is None if the API lists no key that the create made.
    """
    intro = f"a create that began at {format_time(create.started_at)} was interrupted."
    if key_id is None:
        return (
            f"{intro} The API lists no key from that create. An apply looks for the key again "
            "before it continues."
        )
    if not needs_new_key:
        return f"{intro} Its key {key_id} is no longer needed, so an apply deletes that key."
    if create.record.hash_data_summary:
        # The user supplied this key's credential, so no secret was lost and the key can be kept.
        return (
            f"{intro} It made key {key_id}, which an apply records in the state if the key still "
            "matches the manifest."
        )
    if create.stage is not Stage.DELIVERING:
        return (
            f"{intro} The secret of its key {key_id} was never delivered, so an apply deletes "
            "that key."
        )

    missing_destinations = create.record.missing_destinations
    if missing_destinations:
        intro += f" Its secret has not reached {sanitize(' or '.join(missing_destinations))}."
    return (
        f"{intro} An apply keeps its key {key_id} if a destination turns out to hold that key's "
        "secret. Otherwise the apply delivers a new key."
    )
