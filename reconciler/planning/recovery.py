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

    `new_keys` are the creates and replacements that this run plans. `handles` names the manifest
    entries that this run covers.
    """
    new_keys_by_handle = {change.handle: change for change in new_keys}
    recoveries = []
    diagnostics = []
    # Each match pairs an interrupted request with the live key that it made, if any.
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
    """Return whether an apply must clean up after an interrupted request to create a key.

    `match` has the request (`create`), and the live key that it seems to have made, if any.
    """
    was_given_up = match.create.stage is Stage.UNANSWERED
    if not was_given_up:
        return True  # No run has dealt with the request yet.

    # An earlier run gave up on the request, because no reply came and no key appeared. There is
    # something to clean up only if a key has turned up since, and the request surely made it.
    return match.key is not None and not match.uncertain_keys


def _report_doubtful_keys(match: CreateMatch, advisor: Advisor) -> list[Diagnostic]:
    """Tell the user about live keys that an interrupted create request may or may not have made."""
    # `uncertain_keys` resemble the requested key. `renamed_candidates` are less likely: the request
    # made such a key only if someone has renamed it since.
    if not match.uncertain_keys and not match.renamed_candidates:
        return []

    message = create_matching.describe_uncertain_match(match, advisor)
    # An earlier run gave up on an UNANSWERED request, so that request no longer blocks an apply.
    was_given_up = match.create.stage is Stage.UNANSWERED
    if match.uncertain_keys and not was_given_up:
        # Report an error, since the apply cannot clean up until it knows which key keyctl made.
        return [Diagnostic(message).for_handles(match.create.handle)]
    return [warning(message)]


def _plan_recovery(match: CreateMatch, new_key: NewKey | None, live: LiveOrganization) -> Recovery:
    """Plan the clean-up after an interrupted request to create a key, and word it for the user.

    `match` has the request, and the live key that it made, if any. `new_key` is the key that this
    run plans to make for the same manifest entry, if any.
    """
    create = match.create
    if match.key:
        key_id: str | None = match.key.id
    else:
        # The API lists no such key. The recorded ID is empty if the request never got a reply.
        key_id = create.record.id or None

    message = _describe_recovery(create, key_id, needs_new_key=new_key is not None)
    if match.key and match.key.used_at:
        message += f" That key was last used at {format_time(match.key.used_at)}."

    # If the leftover key must be kept, it counts towards the organization's limit on keys.
    needs_quota = _must_stay_beside_new_key(match, new_key, live)
    return Recovery(create=create, key_id=key_id, message=message, needs_quota=needs_quota)


def can_become_new_key(
    create: UnfinishedCreate, key: LiveKey, change: NewKey, now: datetime
) -> bool:
    """Return whether a key left by an interrupted create can be used instead of making a new key.

    `create` is the interrupted request, and `key` is the live key that it made. `change` is this
    run's plan to make a new key.
    """
    requested = create.record
    wanted = change.after

    schedule = wanted.schedule or Schedule()
    is_due_for_rotation = rotation.is_due(schedule, key.created_at, now, early=False)
    if is_due_for_rotation or key.settings.is_expired(now):
        return False

    # If someone has run `--replace` since, the leftover key's secret may have leaked. A new key
    # helps only if its secret is generated. A user-supplied secret (`hashData`) would be the same.
    has_generated_secret = not requested.hash_data_summary
    if create.revoked and has_generated_secret:
        return False

    # These fields are fixed when a key is created, so they must still be what the manifest wants.
    # `trigger` is a text that users edit to ask for a new key.
    return (
        requested.has_same_destinations(wanted)
        and requested.hash_data_summary == wanted.hash_data_summary
        and requested.trigger == wanted.trigger
        and requested.expire_after == wanted.expire_after
    )


def _must_stay_beside_new_key(
    match: CreateMatch, new_key: NewKey | None, live: LiveOrganization
) -> bool:
    """Predict whether a key left by an interrupted create must be kept while a new key is made.

    The leftover key must stay if someone may be using it, and it cannot itself serve as the new
    key. This is only a prediction, because planning does not read the secret stores.
    """
    leftover_key = match.key
    if leftover_key is None or new_key is None:
        return False

    record = match.create.record
    if record.hash_data_summary and record.hash_data_summary == new_key.after.hash_data_summary:
        # Both keys would have the same user-supplied credential, so only one of them will remain.
        return False
    if not _shows_signs_of_use(match.create, leftover_key):
        return False  # Deleting it seems to lock nobody out.
    if not _may_finish_delivery(match.create, leftover_key, live):
        return True  # Its secret cannot reach every secret store, so it cannot be the new key.
    return not can_become_new_key(
        create=match.create, key=leftover_key, change=new_key, now=live.now
    )


def _shows_signs_of_use(create: UnfinishedCreate, key: LiveKey) -> bool:
    """Return whether the plan can tell that someone holds the secret of this create's key."""
    is_partly_delivered = bool(create.record.missing_destinations)
    owner_has_secret = create.record.hash_data_summary is not None
    return is_partly_delivered or owner_has_secret or key.used_at is not None


def _may_finish_delivery(create: UnfinishedCreate, key: LiveKey, live: LiveOrganization) -> bool:
    """Return whether keyctl might still get a key's secret into all of its secret stores.

    An interrupted run (`create`) may have written the secret to only some of them. The API never
    shows a secret twice, so keyctl can finish only if it finds the secret elsewhere.
    """
    if not create.record.missing_destinations:
        return True  # No store is known to lack the secret.
    if key.id in live.running_key_ids:
        return True  # keyctl authenticates with this key, so it has the secret.

    # A store that can be read back may hold the secret. Only the apply will find out if it does.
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
