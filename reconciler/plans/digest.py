"""A plan's digest: all that decides what its changes do, and nothing that the clock decides."""

import hashlib
import json
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence

from reconciler.model.bindings import LiveEndpoints
from reconciler.model.changes import (
    Action,
    Change,
    DeleteOld,
    Import,
    Move,
    NewKey,
    OldKeyChange,
    Origin,
    Reason,
)
from reconciler.model.keys import Json, LiveOrganization
from reconciler.model.lifecycle import UnfinishedCreate
from reconciler.model.record import KeyRecord

# What today's plans record of a manifest and a state that version 1 could read too.
UNKNOWN_TO_V1 = ("rotation", "cutOff")


def digest(
    organization: str | None, changes: Sequence[Change], intents: Sequence[UnfinishedCreate]
) -> str:
    """The end of a revocation is left out. It was approved, and must spoil no other review."""
    begun = [change for change in changes if change.origin is Origin.EARLIER_RUN]
    revoking = {change.handle for change in begun if isinstance(change, NewKey) and change.revokes}
    essences = [
        _essence(change, _as_written)
        for change in _leading(changes)
        if change.handle not in revoking
        if not (isinstance(change, OldKeyChange) and change.origin is Origin.EARLIER_RUN)
    ]
    tokens = [intent.token for intent in intents if intent.handle not in revoking]
    # The version keeps a digest from ever equalling an earlier one of a plan that does more.
    return _hash(version=3, organizationId=organization, changes=essences, recoveries=tokens)


def _steps_of(
    change: Change, recorded: KeyRecord | None, organization: str | None
) -> Iterator[str]:
    """What a review approves: a change's kind, and each field that it edits, one by one.

    So the part of a change that is left is still approved. No step says which of the handle's
    keys is the current one, so each outlives a rotation. Each has the value that was last applied,
    so an edit never approves the undoing of later drift.
    """
    was, now, applied = map(_as_declared, (change.before, change.after, recorded))
    is_by_id = isinstance(change, Import | OldKeyChange)
    subject = [organization, change.handle, change.before.id if is_by_id and change.before else ""]
    steps: list[list[object]] = []
    if isinstance(change, NewKey):
        steps.append([change.action, now, change.reason is Reason.DELETED_OUTSIDE])
    elif change.action is not Action.UPDATE:
        steps.append([change.action, change.old_handle if isinstance(change, Move) else None])
    for name in change.fields if change.before and change.after else ():
        steps.append([name, applied.get(name), was.get(name), now.get(name)])
    return (_hash(subject=subject, step=step)[:16] for step in steps)


def to_review(
    organization: str | None,
    changes: Sequence[Change],
    intents: Sequence[UnfinishedCreate],
    applied: Mapping[str, KeyRecord],
) -> frozenset[str]:
    """For one handle's changes."""
    found = {_hash(token=each.token)[:16] for each in intents if each.may_be_in_use and not changes}
    for change in _leading(changes):
        recorded = applied.get(change.before.id) if change.before else None
        if change.origin is Origin.MANIFEST:
            found.update(_steps_of(change, recorded, organization))
    return frozenset(found)


def key_digest(steps: Collection[str]) -> str:
    """A key's own digest, by which someone approves it by hand."""
    return _hash(steps=sorted(steps))[:32]


def _as_declared(record: KeyRecord | None) -> Json:
    data = _as_written(record) if record else {}
    return {**data, "expireAt": None} if record and record.expire_after else data


def version_2(
    live: LiveOrganization, changes: Sequence[Change], intents: Sequence[UnfinishedCreate]
) -> Iterator[str]:
    common = {"organizationId": live.organization_id, "recoveries": [i.token for i in intents]}
    if _differ_only_in_case(live.endpoints):  # Version 2 cannot say which of them was reviewed.
        return
    # With --no-rotate, version 2 left an overdue old key alone.
    overdue = [c for c in changes if isinstance(c, DeleteOld) and c.origin is Origin.EARLIER_RUN]
    for left_out in ([], overdue):
        essences = [_essence(c, _in_lower_case) for c in _leading(changes) if c not in left_out]
        yield _hash(version=2, changes=essences, **common)


def _leading(changes: Sequence[Change]) -> Iterable[Change]:
    """Without what follows for an old key from a change of its handle.

    A scheduled job may delete that key between the review and the merge.
    """
    leading = {change.handle for change in changes if not isinstance(change, OldKeyChange)}
    return (
        change
        for change in changes
        if not change.starts_the_overlap  # That depends on whose run it is.
        and not (isinstance(change, OldKeyChange) and change.handle in leading)
    )


def version_1(
    organization: str | None, changes: Sequence[Change], intents: Sequence[UnfinishedCreate]
) -> str:
    essences = [
        _essence(change, _resolved) for change in changes if change.reason is not Reason.DISABLING
    ]
    for record in (essence[side] or {} for essence in essences for side in ("before", "after")):
        for name in UNKNOWN_TO_V1:
            record.pop(name, None)
        if record.get("state") == "enabled":
            record.pop("disabledOutside", None)
    tokens = [intent.token for intent in intents]
    return _hash(organizationId=organization, changes=essences, recoveries=tokens)


def _differ_only_in_case(live: LiveEndpoints) -> bool:
    names = {("", name) for name in live.service_names.values()}
    names |= {(endpoint.service_id, endpoint.name) for endpoint in live.all}
    return len({(scope, name.casefold()) for scope, name in names}) < len(names)


def _resolved(record: KeyRecord) -> Json:
    return record._replace(receipt=None, was_bound_to=frozenset()).to_json()


def _as_written(record: KeyRecord, spell: Callable[[str], str] = str) -> Json:
    """A read-only key cannot look up every ID, and must get the digest that an admin key gets."""
    data = _resolved(record)
    data["roles"] = sorted(role.declared_name or role.id for role in record.settings.roles)
    if record.bindings and not record.bindings.ignored:
        names = (each.declared_names or each.ids for each in record.bindings.endpoints)
        data["queryEndpoints"] = sorted([*map(spell, name)] for name in names)
    return data


def _in_lower_case(record: KeyRecord) -> Json:
    return _as_written(record, str.casefold)


def _essence(change: Change, describe: Callable[[KeyRecord], Json]) -> Json:
    return {
        "handle": change.handle,
        "action": change.action,
        "before": change.before and describe(change.before),
        "after": change.after and describe(change.after),
        "overlap": change.overlap.total_seconds() if isinstance(change, NewKey) else 0.0,
        "onDemand": change.reason is Reason.ON_DEMAND,
        "movedFrom": change.old_handle if isinstance(change, Move) else None,
    }


def _hash(**content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
