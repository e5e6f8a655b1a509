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


def plan_digest(
    organization_id: str | None, changes: Sequence[Change], creates: Sequence[UnfinishedCreate]
) -> str:
    """Hash a plan's changes and the interrupted creates that it recovers.

    Work that only finishes a revocation, or an old key's end, is left out. That work was approved
    in an earlier run, and must not make the review of another key stale.
    """
    revoking_handles = {change.handle for change in changes if _finishes_revocation(change)}

    descriptions = []
    for change in primary_changes(changes):
        finishes_old_key = isinstance(change, OldKeyChange) and change.origin is Origin.EARLIER_RUN
        if not finishes_old_key and change.handle not in revoking_handles:
            descriptions.append(describe_change(change, describe_record_by_names))

    tokens = [create.token for create in creates if create.handle not in revoking_handles]
    # The version keeps this digest from equalling an earlier release's digest of a larger plan.
    return hash_json(
        version=3, organizationId=organization_id, changes=descriptions, recoveries=tokens
    )


def _finishes_revocation(change: Change) -> bool:
    return isinstance(change, NewKey) and change.revokes and change.origin is Origin.EARLIER_RUN


def primary_changes(changes: Sequence[Change]) -> list[Change]:
    """Return the changes that a review covers, without those that merely follow from others.

    An old key's change is left out if its handle changes too, because a scheduled job may delete
    that old key between the review and the merge. The start of an overlap is left out because it
    depends on which API key the run uses.
    """
    changed_handles = {change.handle for change in changes if not isinstance(change, OldKeyChange)}
    primary = []
    for change in changes:
        follows_its_handle = isinstance(change, OldKeyChange) and change.handle in changed_handles
        if not follows_its_handle and not change.starts_the_overlap:
            primary.append(change)
    return primary


def describe_change(change: Change, describe_record: Callable[[KeyRecord], Json]) -> Json:
    """Return the parts of a change that go into a digest."""
    return {
        "handle": change.handle,
        "action": change.action,
        "before": describe_record(change.before) if change.before else None,
        "after": describe_record(change.after) if change.after else None,
        "overlap": change.overlap.total_seconds() if isinstance(change, NewKey) else 0.0,
        "onDemand": change.reason is Reason.ON_DEMAND,
        "movedFrom": change.old_handle if isinstance(change, Move) else None,
    }


def describe_record_by_ids(record: KeyRecord) -> Json:
    """Return the parts of a key that go into a digest, with the IDs of its roles and endpoints."""
    description = record.settings.to_json()
    if record.id:
        description["id"] = record.id
    if record.created_at:
        description["createdAt"] = format_time(record.created_at)

    if record.cut_off is CutOff.DISABLED:
        description["disabledOutside"] = True
    elif record.cut_off:
        description["cutOff"] = record.cut_off

    if record.schedule:
        # A key that declares no rotation hashes differently from one whose schedule is unknown.
        description["rotation"] = record.schedule.to_json()
    description.update(record.manifest_fields())

    if record.bindings and not record.bindings.ignored:
        endpoints = sort_endpoints(record.bindings.endpoints)
        description["queryEndpoints"] = {
            "services": sorted(record.bindings.service_ids),
            "bound": [endpoint.to_json() for endpoint in endpoints],
        }
    return description


def describe_record_by_names(record: KeyRecord) -> Json:
    """Return the parts of a key that go into a digest, with roles and endpoints as declared.

    A read-only key cannot look up every ID, and must get the same digest as an admin key.
    """
    description = describe_record_by_ids(record)
    description["roles"] = sorted(role.declared_name or role.id for role in record.settings.roles)
    if record.bindings and not record.bindings.ignored:
        description["queryEndpoints"] = sorted(
            list(endpoint.declared_names or endpoint.ids) for endpoint in record.bindings.endpoints
        )
    return description


def hash_json(**content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
