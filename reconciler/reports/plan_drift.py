"""Works out what a plan does about drift: whether it undoes, overwrites or accepts each field.

Only the views read this. It has no part in a plan's changes, digest or review.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from reconciler.model.changes import Change, NewKey, OldKeyChange, Reason
from reconciler.model.record import KeyRecord
from reconciler.planning.drift import KeyDrift, drifted_fields, find_drift_in_fields, was_disabled
from reconciler.planning.prior import records_by_key_id
from reconciler.plans.plan import Plan


class RemovedDrift(NamedTuple):
    """The drift that one change takes away from a key."""

    drift: KeyDrift
    # The fields that the change gives a value which was not applied before. A drifted field that is
    # not among them goes back to its applied value.
    edited_fields: list[str]


class AcceptedDrift(NamedTuple):
    """The drift that a key keeps, and that an apply of the plan records as applied."""

    handle: str
    is_old_key: bool
    drift: KeyDrift


def find_removed_drift(change: Change, plan: Plan) -> RemovedDrift | None:
    """Find the edits made outside keyctl (drift) that a planned change would overwrite.

    Return None if there are none. The result also names the fields that the change sets because the
    manifest was edited.
    """
    live_record = change.before
    if live_record is None or live_record.id not in plan.prior.last_applied:
        return None  # keyctl has never applied this key, so there is nothing to compare it with.

    last_applied = plan.prior.last_applied[live_record.id]
    overwritten_fields = _fields_losing_their_drift(change, last_applied, live_record)
    if not overwritten_fields:
        return None

    drift = find_drift_in_fields(
        overwritten_fields, applied=last_applied, live_record=live_record, live=plan.live
    )
    return RemovedDrift(drift, _edited_fields(change, last_applied, drift))


def _fields_losing_their_drift(
    change: Change, applied: KeyRecord, live_record: KeyRecord
) -> set[str]:
    """Name the fields that someone changed outside keyctl, and that this change overwrites.

    `applied` is the key as keyctl last left it, and `live_record` is the key as it is now.
    """
    drifted = drifted_fields(applied, live_record)
    if change.reason is Reason.GIVEN_MORE_TIME:
        # Someone postponed a replaced key's expiry by hand. This change deletes the key on its
        # original schedule, which overrides that one edit.
        return drifted.keys() & {"expireAt"}
    if change.after is None:
        return set()  # keyctl deletes the key or stops managing it, so it overwrites no field.

    overwritten_names = drifted.keys() & change.fields.keys()  # `fields` is what the change sets.
    if _sets_fresh_expiry(change) and "expireAt" in drifted:
        # The new key's expiry is worked out at its creation, so `change.fields` may not list it.
        overwritten_names.add("expireAt")
    if isinstance(change, NewKey) and was_disabled(drifted):
        # Someone disabled the key. Replacing it does not undo that, as the old key stays disabled.
        overwritten_names.discard("state")
    return overwritten_names


def _sets_fresh_expiry(change: Change) -> bool:
    """Return whether a change makes a key whose expiry `expireAfter` sets at its creation."""
    return isinstance(change, NewKey) and change.after.expire_after is not None


def _edited_fields(change: Change, applied: KeyRecord, removed_drift: KeyDrift) -> list[str]:
    """Name the fields that a change sets because someone edited the manifest.

    Leave out the fields that it only resets after an edit made outside keyctl (drift). `applied` is
    the key as keyctl last left it. `removed_drift` has the drifted fields that the change sets.
    """
    if change.before is None or change.after is None or isinstance(change, OldKeyChange):
        # Creates and deletes edit no field, and the manifest does not describe replaced keys.
        return []

    drifted_names = drifted_fields(applied, change.before).keys()
    edited_names = []
    for name, field in change.fields.items():
        if name not in drifted_names:
            edited_names.append(name)  # With no drift to undo, the manifest must be the cause.
        elif name in removed_drift.fields:
            last_applied_value = removed_drift.fields[name].before
            if field.after != last_applied_value:
                edited_names.append(name)  # The field gets a new value, so this is no mere reset.
    return edited_names


def find_accepted_drift(plan: Plan) -> Iterator[AcceptedDrift]:
    """Yield the changes that someone made to keys outside keyctl, and that an apply would keep.

    For example, someone adds a role in the console, and then adds it to the manifest too. The key
    needs no update, so the plan would otherwise not show that the role is being accepted.
    """
    # Compare each key at three times: after the last apply, now, and after this plan.
    live_records = records_by_key_id(plan.prior.state)
    planned_records = _planned_records(plan)
    for key_id, handle in plan.prior.state.handles_by_key_id().items():
        if key_id not in live_records or key_id not in planned_records:
            continue  # The key is still being created, or the plan removes it.

        last_applied = plan.prior.last_applied[key_id]
        live_record = live_records[key_id]
        kept_fields = _fields_keeping_their_drift(
            last_applied, live_record, planned_records[key_id]
        )
        if kept_fields:
            drift = find_drift_in_fields(
                kept_fields, applied=last_applied, live_record=live_record, live=plan.live
            )
            # An old key is one that a rotation has replaced.
            is_old_key = plan.prior[handle].old_key(key_id) is not None
            yield AcceptedDrift(handle, is_old_key, drift)


def _fields_keeping_their_drift(
    applied: KeyRecord, live_record: KeyRecord, planned: KeyRecord
) -> Collection[str]:
    """Name the fields that someone changed outside keyctl, and whose live values an apply keeps.

    `applied` is the key as keyctl last left it, `live_record` is the key as it is now, and
    `planned` is the record that the apply would save.
    """
    # Start with the fields that were changed outside keyctl, and drop those that the apply resets.
    field_names = set(drifted_fields(applied, live_record))
    overwritten_names = drifted_fields(live_record, planned).keys()
    field_names -= overwritten_names

    # `drifted_fields` misses two resets. First, the manifest may have stopped listing the key's
    # Query API endpoints (its bindings), and `drifted_fields` then does not compare them.
    if planned.bindings != live_record.bindings:
        field_names.discard("queryEndpoints")
    # Second, a replacement key gets a fresh expiry, whose date is unknown until its creation.
    if planned.expire_after and planned.settings.expire_at is None:
        field_names.discard("expireAt")
    return field_names


def _planned_records(plan: Plan) -> dict[str, KeyRecord]:
    """Predict the record that each existing key will have after this plan, by the key's ID.

    The ID of a replaced key maps to the record of its replacement. A deleted key is left out.
    """
    records = records_by_key_id(plan.state_to_save)
    for change in plan.changes:
        if change.before is None:
            continue  # The key does not exist yet.
        if change.reason is Reason.DISABLING:
            continue  # An interim step: the key is disabled here, and replaced by another change.
        if change.after is None:
            records.pop(change.before.id, None)
        else:
            records[change.before.id] = change.after
    return records
