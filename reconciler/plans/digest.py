"""A plan's digest: a hash of all that decides what its changes do, and of nothing else.

The same plan must get the same digest a day later, and with a read-only key. So the digest leaves
out what the clock decides, and describes roles and endpoints as the manifest writes them.

Users keep digests in pull requests and in saved plans. Any change to what is hashed here makes
those stale, unless `earlier_digests.py` keeps the old form. The hashed `version` keeps a digest
from ever matching one in an earlier format.
"""

import hashlib
import json
from collections.abc import Callable, Sequence

from reconciler.core.clock import format_time
from reconciler.model.bindings import sort_endpoints
from reconciler.model.changes import Change, Move, NewKey, OldKeyChange, Origin, Reason
from reconciler.model.keys import Json
from reconciler.model.lifecycle import UnfinishedCreate
from reconciler.model.record import CutOff, KeyRecord

# Released digests include these fields even when they are null. Never add to this list.
_FIELDS_HASHED_WHEN_NULL = ("expireAt", "rotation")


def plan_digest(
    organization_id: str | None,
    changes: Sequence[Change],
    interrupted_creates: Sequence[UnfinishedCreate],
) -> str:
    """Hash a plan, so that an apply can tell whether it is still the plan that was reviewed.

    Work that can come or go by itself between the review and the apply is left out.
    """
    changes = changes_covered_by_review(changes)
    changes, interrupted_creates = _without_work_begun_by_earlier_runs(changes, interrupted_creates)

    # Describe roles by name, since the review's read-only credentials may not see their IDs.
    descriptions = [describe_change(change, describe_record_by_names) for change in changes]
    interrupted_create_ids = [create.token for create in interrupted_creates]

    # These keywords are hashed too, so renaming one would invalidate every earlier review.
    return hash_json(
        version=3,
        organizationId=organization_id,
        changes=descriptions,
        recoveries=interrupted_create_ids,
    )


def _without_work_begun_by_earlier_runs(
    changes: Sequence[Change], creates: Sequence[UnfinishedCreate]
) -> tuple[list[Change], list[UnfinishedCreate]]:
    """Leave out the work that only finishes revoking a key or retiring a replaced key.

    An earlier run began that work, so it is approved already. Any run may finish it while a pull
    request is open, and that must not make the pull request's plan look different.
    """
    # A revocation creates a new key, which affects all work on its manifest entry (`handle`).
    entries_being_revoked = {change.handle for change in changes if _finishes_revocation(change)}
    kept_changes = [
        change
        for change in changes
        if change.handle not in entries_being_revoked and not _finishes_retiring_old_key(change)
    ]
    kept_creates = [create for create in creates if create.handle not in entries_being_revoked]
    return kept_changes, kept_creates


def _finishes_retiring_old_key(change: Change) -> bool:
    """Return whether a change to an already replaced key completes the work of an earlier run."""
    return isinstance(change, OldKeyChange) and change.origin is Origin.EARLIER_RUN


def _finishes_revocation(change: Change) -> bool:
    """Return whether a change makes the new key for a revocation that an earlier run began."""
    return isinstance(change, NewKey) and change.revokes and change.origin is Origin.EARLIER_RUN


def changes_covered_by_review(changes: Sequence[Change]) -> list[Change]:
    """Return the planned changes that count when a plan is compared with its review.

    Some work can come or go between a pull request's review and its merge, with no edit by anyone.
    Counting that work would make the review look outdated.
    """
    main_changes = _without_routine_old_key_work_of_changed_entries(changes)
    # The start of an old key's grace period (its overlap) is such work. It can depend on which
    # credentials a run has, and those differ between the review and the merge.
    return [change for change in main_changes if not change.starts_the_overlap]


def _without_routine_old_key_work_of_changed_entries(changes: Sequence[Change]) -> list[Change]:
    """Return the changes, minus routine work on old keys where the current key changes too.

    Say a rotation replaced key A with key B, and a pull request now edits B's manifest entry. The
    plan updates B, and may also update or delete the old key A. The work on A can come or go before
    the merge, as when a scheduled run deletes A. If it counted, the review would look outdated. So
    only the change to B is kept, and approving it approves the work on A too.
    """
    entries_changing_current_key = {
        change.handle for change in changes if not isinstance(change, OldKeyChange)
    }

    kept_changes = []
    for change in changes:
        if change.handle in entries_changing_current_key and _is_routine_old_key_change(change):
            continue
        kept_changes.append(change)
    return kept_changes


def _is_routine_old_key_change(change: Change) -> bool:
    """Return whether a change is routine work on a key that a rotation has replaced."""
    if change.reason is Reason.GIVEN_MORE_TIME:
        return False  # The change deletes a key although someone postponed its expiry by hand.
    return isinstance(change, OldKeyChange)


def describe_change(change: Change, describe_record: Callable[[KeyRecord], Json]) -> Json:
    """Describe one planned change as JSON, to be hashed into the digest that identifies a plan.

    `describe_record` converts the key to JSON, as the key is before and after the change. A field
    that does not apply to this kind of change keeps its empty default.
    """
    description: Json = {
        "handle": change.handle,
        "action": change.action,
        "before": None,
        "after": None,
        "overlap": 0.0,
        "onDemand": change.reason is Reason.ON_DEMAND,  # The user passed `--replace`.
        "movedFrom": None,
    }
    if change.before:
        description["before"] = describe_record(change.before)
    if change.after:
        description["after"] = describe_record(change.after)
    if isinstance(change, NewKey):
        # The overlap is how long the replaced key keeps working.
        description["overlap"] = change.overlap.total_seconds()
    if isinstance(change, Move):  # The key's name in the manifest (its handle) changes.
        description["movedFrom"] = change.old_handle
    return description


def describe_record_by_ids(record: KeyRecord) -> Json:
    """Describe a key as JSON for a plan's hash, with its roles and Query API endpoints by ID.

    The format must not change, or the hashes of plans that were already reviewed would not match.
    """
    description = record.settings.to_json()
    if record.id:
        description["id"] = record.id
    if record.created_at:
        description["createdAt"] = format_time(record.created_at)

    # Someone may have stopped the key outside keyctl. Disabling keeps its older field name.
    if record.cut_off is CutOff.DISABLED:
        description["disabledOutside"] = True
    elif record.cut_off:
        description["cutOff"] = record.cut_off

    if record.schedule:
        # A schedule of "no rotation" counts too, so that it differs from an unknown schedule.
        description["rotation"] = record.schedule.to_json()
    description.update(record.manifest_fields())

    if record.bindings and not record.bindings.ignored:  # Not `queryEndpoints: ignore`.
        endpoints = sort_endpoints(record.bindings.endpoints)
        description["queryEndpoints"] = {
            "services": sorted(record.bindings.service_ids),
            "bound": [endpoint.to_json() for endpoint in endpoints],
        }
    return _without_unset_fields(description)


def _without_unset_fields(description: Json) -> Json:
    """Drop a key's null fields, so that a new field changes no digest until a key sets it.

    False, zero and empty values stay. Each can mean something other than "unset", and two plans
    that do different things must never share a digest.
    """
    return {
        name: value
        for name, value in description.items()
        if value is not None or name in _FIELDS_HASHED_WHEN_NULL
    }


def describe_record_by_names(record: KeyRecord) -> Json:
    """Describe a key as JSON, to be hashed into the fingerprint of a reviewed plan.

    Roles and Query API endpoints appear by name where possible. A read-only run cannot look up
    every ID, and must get the same fingerprint as an admin.
    """
    description = describe_record_by_ids(record)

    role_names = [role.declared_name or role.id for role in record.settings.roles]
    description["roles"] = sorted(role_names)

    # `bindings` lists the key's endpoints. The manifest can tell keyctl to ignore them.
    if record.bindings and not record.bindings.ignored:
        endpoints = record.bindings.endpoints
        endpoint_names = [list(endpoint.declared_names or endpoint.ids) for endpoint in endpoints]
        description["queryEndpoints"] = sorted(endpoint_names)
    return description


def hash_json(**content: object) -> str:
    """Return the SHA-256, in hex, of the keyword arguments written as one JSON object."""
    canonical_json = json.dumps(content, sort_keys=True)
    return hashlib.sha256(canonical_json.encode()).hexdigest()
