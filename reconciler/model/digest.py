"""A plan's digest: all that decides what its changes do, and nothing that the clock decides."""

import hashlib
import json
from collections.abc import Callable, Iterable, Sequence

from reconciler.model.changes import (
    Change,
    Move,
    NewKey,
    OldKeyChange,
    Reason,
)
from reconciler.model.keys import Json
from reconciler.model.record import Record


def digest(organization_id: str | None, changes: Sequence[Change], tokens: Iterable[str]) -> str:
    """What follows for an old key from a change of its handle is left out.

    A scheduled job may delete that key between the review and the merge.
    """
    leading = {change.handle for change in changes if not isinstance(change, OldKeyChange)}
    essences = [
        _essence(change, _as_written)
        for change in changes
        if change.reason is not Reason.SUCCESSOR_WORKS  # That depends on whose run it is.
        and not (isinstance(change, OldKeyChange) and change.handle in leading)
    ]
    # The version keeps a digest from ever equalling `digest_v1` of a plan that does more.
    return _hash(version=2, organizationId=organization_id, changes=essences, recoveries=[*tokens])


def digest_v1(organization_id: str | None, changes: Sequence[Change], tokens: Iterable[str]) -> str:
    """The digest that version 1 printed for this plan, which `--expect` still takes."""
    essences = [
        _essence(change, _resolved) for change in changes if change.reason is not Reason.DISABLING
    ]
    for record in (essence[side] or {} for essence in essences for side in ("before", "after")):
        for name in UNKNOWN_TO_V1:
            record.pop(name, None)
        if record.get("state") == "enabled":
            record.pop("disabledOutside", None)
    return _hash(organizationId=organization_id, changes=essences, recoveries=[*tokens])


# What today's plans record of a manifest and a state that version 1 could read too.
UNKNOWN_TO_V1 = ("rotation", "cutOff")


def _resolved(record: Record) -> Json:
    return record._replace(receipt=None, was_bound_to=frozenset()).to_json()


def _as_written(record: Record) -> Json:
    """A read-only key cannot look up every ID, and must get the digest that an admin key gets."""
    data = _resolved(record)
    data["roles"] = sorted(role.written or role.id for role in record.settings.roles)
    if record.bindings and not record.bindings.ignored:
        data["queryEndpoints"] = sorted(each.written or each.ids for each in record.bindings.bound)
    return data


def _essence(change: Change, describe: Callable[[Record], Json]) -> Json:
    return {
        "handle": change.handle,
        "action": change.action,
        "before": change.before and describe(change.before),
        "after": change.after and describe(change.after),
        "overlap": change.overlap.total_seconds() if isinstance(change, NewKey) else 0.0,
        "onDemand": change.reason is Reason.ON_DEMAND,
        "movedFrom": change.source if isinstance(change, Move) else None,
    }


def _hash(**content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
