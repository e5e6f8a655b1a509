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
from reconciler.model.record import KeyRecord, Schedule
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
            new_key = new_keys_by_handle.get(handle)
            recoveries.append(_plan_recovery(match.create, match.key, new_key, inputs.live))

    recoveries.sort(key=_recovery_order)
    return PlannedRecoveries(recoveries, diagnostics)


def _recovery_order(recovery: Recovery) -> tuple[str, bool, datetime]:
    """Sort by handle, and put a handle's open create request before those that keyctl gave up on.

    The request that comes first gets any key that fits several requests.
    """
    create = recovery.create
    is_unanswered = create.stage is Stage.UNANSWERED
    return create.handle, is_unanswered, create.started_at


def _was_given_up(request: UnfinishedCreate) -> bool:
    """Return whether an earlier run stopped waiting for a request to create a key.

    A run marks a request as UNANSWERED once no reply has come and its search has found no key.
    """
    return request.stage is Stage.UNANSWERED


def _needs_recovery(match: CreateMatch) -> bool:
    """Return whether an apply must clean up after an interrupted request to create a key.

    `match` has the request, and the live key that it seems to have made, if any.
    """
    request = match.create
    if not _was_given_up(request):
        return True  # The request is still open, and must be finished or undone.

    # keyctl gave up because no key appeared. Clean up only if the key has turned up after all.
    key_has_turned_up = match.key is not None
    match_is_doubtful = bool(match.uncertain_keys)
    return key_has_turned_up and not match_is_doubtful


def _report_doubtful_keys(match: CreateMatch, advisor: Advisor) -> list[Diagnostic]:
    """Tell the user about live keys that an interrupted create request may or may not have made."""
    # `uncertain_keys` resemble the requested key. `renamed_candidates` are less likely: the request
    # made such a key only if someone has renamed it since.
    if not match.uncertain_keys and not match.renamed_candidates:
        return []

    message = create_matching.describe_uncertain_match(match, advisor)
    request = match.create
    if match.uncertain_keys and not _was_given_up(request):
        # Report an error, since an apply cannot finish the request without knowing its key.
        return [Diagnostic(message).for_handles(request.handle)]
    return [warning(message)]


def _plan_recovery(
    request: UnfinishedCreate,
    leftover_key: LiveKey | None,
    new_key: NewKey | None,
    live: LiveOrganization,
) -> Recovery:
    """Return the plan's note about an interrupted request to create a key.

    `leftover_key` is the key that the request made, if one was found. The apply decides whether to
    keep or delete it. `new_key` is the key that this run plans for the same manifest entry.
    """
    if leftover_key:
        key_id: str | None = leftover_key.id
    else:
        # The API lists no such key. The recorded ID is empty if the request never got a reply.
        key_id = request.record.id or None

    message = _describe_recovery(request, key_id, needs_new_key=new_key is not None)
    if leftover_key and leftover_key.used_at:
        message += f" That key was last used at {format_time(leftover_key.used_at)}."

    # If both keys must exist at once, each counts against the organization's quota of keys.
    both_keys_must_exist = False
    if leftover_key and new_key:
        both_keys_must_exist = _will_need_both_keys(request, leftover_key, new_key, live)
    return Recovery(request, key_id=key_id, message=message, needs_quota=both_keys_must_exist)


def can_become_new_key(
    request: UnfinishedCreate, leftover_key: LiveKey, planned_key: NewKey, now: datetime
) -> bool:
    """Return whether the key left by an interrupted `request` can stand in for a planned key."""
    schedule = planned_key.after.schedule or Schedule()
    is_due_for_rotation = rotation.is_due(schedule, leftover_key.created_at, now, early=False)
    if is_due_for_rotation or leftover_key.settings.is_expired(now):
        return False
    if _secret_must_be_replaced(request):
        return False
    return _has_same_fixed_fields(request.record, planned_key.after)


def _secret_must_be_replaced(request: UnfinishedCreate) -> bool:
    """Return whether keyctl must replace the secret of the key that an interrupted request made."""
    if request.record.hash_data_summary:
        return False  # The user supplies this secret, as hashes, so keyctl cannot make another.
    return request.revoked  # The user has reported a possible leak since the request was made.


def _has_same_fixed_fields(requested: KeyRecord, wanted: KeyRecord) -> bool:
    """Return whether two keys agree in the fields that are fixed when a key is created."""
    return (
        requested.has_same_destinations(wanted)  # Where the secret is stored.
        and requested.hash_data_summary == wanted.hash_data_summary  # A user-supplied secret.
        and requested.trigger == wanted.trigger  # A text that users edit to ask for a new key.
        and requested.expire_after == wanted.expire_after
    )


def _will_need_both_keys(
    request: UnfinishedCreate, leftover_key: LiveKey, new_key: NewKey, live: LiveOrganization
) -> bool:
    """Predict whether an interrupted run's key and a separate new key will have to exist together.

    Say an interrupted `request` made key A (`leftover_key`), and this run plans key B (`new_key`).
    Both are needed if someone depends on A, and A cannot serve as B. This is only a prediction,
    because planning does not read the secret stores.
    """
    if _user_supplied_same_secret(request.record, new_key.after):
        return False  # B has the same secret as A, so the users of A do not depend on A itself.
    if not _shows_signs_of_use(request, leftover_key):
        return False

    if not _secret_can_reach_all_stores(request, leftover_key, live):
        return True  # A cannot serve as B, because some store will never get A's secret.
    return not can_become_new_key(request, leftover_key, new_key, live.now)


def _user_supplied_same_secret(first: KeyRecord, second: KeyRecord) -> bool:
    """Return whether the user supplied one and the same secret, as hashes, for two keys."""
    return bool(first.hash_data_summary) and first.hash_data_summary == second.hash_data_summary


def _shows_signs_of_use(create: UnfinishedCreate, key: LiveKey) -> bool:
    """Return whether the plan can tell that someone holds the secret of this create's key."""
    is_partly_delivered = bool(create.record.missing_destinations)
    owner_has_secret = create.record.hash_data_summary is not None
    return is_partly_delivered or owner_has_secret or key.used_at is not None


def _secret_can_reach_all_stores(
    request: UnfinishedCreate, key: LiveKey, live: LiveOrganization
) -> bool:
    """Return whether a key's secret is in all of its secret stores, or might still get there.

    The interrupted `request` that made the key may have written the secret to only some stores. The
    API never shows a secret twice, so keyctl can fill the others only if it finds a copy.
    """
    if not request.record.missing_destinations:
        return True  # No store is known to lack the secret.
    if key.id in live.running_key_ids:
        return True  # keyctl authenticates with this key, so it has the secret.

    # A store that can be read back may hold the secret. Only the apply will find out if it does.
    stores = request.record.destinations
    return any(store.category is Category.READABLE for store in stores)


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
