"""A plan's digest: a hash of all that decides what its changes do, and of nothing else.

The same plan must get the same digest a day later, and with a read-only key. So the digest leaves
out what the clock decides, and describes roles and endpoints as the manifest writes them.

Users keep digests in pull requests and in saved plans. Any change to what is hashed here makes
those stale, unless `earlier_digests.py` keeps the old form.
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
    organization_id: str | None, changes: Sequence[Change], creates: Sequence[UnfinishedCreate]
) -> str:
    """Hash a plan, so that an apply can tell whether it is still the plan that was reviewed.

    The hash covers the changes, and the interrupted attempts to create a key (`creates`) that the
    plan cleans up.
    """
    # Leave out each key whose revocation an earlier run began, and unfinished work on replaced
    # keys. Another run may finish that work after the review, which must not change the hash.
    revoking_handles = {change.handle for change in changes if _finishes_revocation(change)}

    descriptions = []
    for change in changes_covered_by_review(changes):
        if change.handle in revoking_handles or _finishes_retiring_old_key(change):
            continue
        descriptions.append(describe_change(change, describe_record_by_names))

    create_tokens = [create.token for create in creates if create.handle not in revoking_handles]

    # `version` numbers the hash's format, so that it never equals a hash in an earlier format.
    return hash_json(
        version=3, organizationId=organization_id, changes=descriptions, recoveries=create_tokens
    )


def _finishes_retiring_old_key(change: Change) -> bool:
    """Return whether a change to an already replaced key completes the work of an earlier run."""
    return isinstance(change, OldKeyChange) and change.origin is Origin.EARLIER_RUN


def _finishes_revocation(change: Change) -> bool:
    """Return whether a change makes the new key for a revocation that an earlier run began."""
    return isinstance(change, NewKey) and change.revokes and change.origin is Origin.EARLIER_RUN


def changes_covered_by_review(changes: Sequence[Change]) -> list[Change]:
    """Return the planned changes that count when a plan is compared with its review.

    Some changes to an old key (one that a rotation has replaced) can come or go between the review
    of a pull request and its merge. They are left out, or the review would look outdated although
    nobody edited the manifest.
    """
    handles_changing_current_key = {
        change.handle for change in changes if not isinstance(change, OldKeyChange)
    }

    reviewable_changes = []
    for change in changes:
        # Deleting a key whose expiry someone extended by hand (GIVEN_MORE_TIME) is not routine.
        is_routine_old_key_change = (
            isinstance(change, OldKeyChange) and change.reason is not Reason.GIVEN_MORE_TIME
        )
        if is_routine_old_key_change and change.handle in handles_changing_current_key:
            # The daily job may delete the old key before the merge. The review still covers this
            # manifest entry (handle), through the change to its current key.
            continue
        if change.starts_the_overlap:
            # Whether a run starts an old key's grace period (overlap) depends on the credential
            # that the run signs in with, and the review and the merge use different credentials.
            continue
        reviewable_changes.append(change)
    return reviewable_changes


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
    """Describe a key as JSON, to be hashed into the digest that identifies a reviewed plan.

    Roles (in `settings`) and Query API endpoints appear by ID. The format must not change, or the
    digests in open pull requests and saved plans would stop matching.
    """
    description = record.settings.to_json()
    if record.id:
        description["id"] = record.id
    if record.created_at:
        description["createdAt"] = format_time(record.created_at)

    # `cut_off` says how someone stopped the key outside keyctl. The first releases knew only about
    # disabling, so that case keeps its original field name.
    if record.cut_off is CutOff.DISABLED:
        description["disabledOutside"] = True
    elif record.cut_off:
        description["cutOff"] = record.cut_off

    if record.schedule:
        # This is set even for a schedule that says "no rotation", so that such a key hashes
        # differently from a key whose schedule is unknown.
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
    """Return the parts of a key that go into a digest, naming things as the manifest does.

    Roles and Query API endpoints appear by their names in the manifest, where those are known. A
    run with a read-only API key cannot look up every ID, and must get the same digest as an admin.
    """
    description = describe_record_by_ids(record)

    role_names = [role.declared_name or role.id for role in record.settings.roles]
    description["roles"] = sorted(role_names)

    if record.bindings and not record.bindings.ignored:
        endpoints = record.bindings.endpoints
        endpoint_names = [list(endpoint.declared_names or endpoint.ids) for endpoint in endpoints]
        description["queryEndpoints"] = sorted(endpoint_names)
    return description


def hash_json(**content: object) -> str:
    """Return the SHA-256, in hex, of the keyword arguments written as one JSON object."""
    canonical_json = json.dumps(content, sort_keys=True)
    return hashlib.sha256(canonical_json.encode()).hexdigest()
