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
    overwritten_names = drifted.keys() & _fields_overridden_by(change)
    if isinstance(change, NewKey) and was_disabled(drifted):
        # Someone disabled the key. Replacing it does not undo that, as the old key stays disabled.
        overwritten_names.discard("state")
    return overwritten_names


def _fields_overridden_by(change: Change) -> set[str]:
    """Name the fields of a key whose present values a change overrides."""
    removes_key = change.after is None
    if removes_key:
        # A removal overrides nothing, unless it cuts short an expiry that someone postponed.
        cuts_expiry_short = change.reason is Reason.GIVEN_MORE_TIME
        return {"expireAt"} if cuts_expiry_short else set()

    field_names = set(change.fields)
    if _sets_fresh_expiry(change):
        # The new key's expiry is worked out at its creation, so `change.fields` does not list it.
        field_names.add("expireAt")
    return field_names


def _sets_fresh_expiry(change: Change) -> bool:
    """Return whether a change makes a key whose expiry `expireAfter` sets at its creation."""
    return isinstance(change, NewKey) and change.after.expire_after is not None


def _edited_fields(change: Change, applied: KeyRecord, removed_drift: KeyDrift) -> list[str]:
    """Name the fields that a change sets because someone edited the manifest.

    Leave out the fields that it only resets after an edit made outside keyctl (drift). `applied` is
    the key as keyctl last left it.
    """
    live_record = change.before
    if live_record is None or change.after is None or isinstance(change, OldKeyChange):
        # Creates and deletes edit no field, and the manifest does not describe replaced keys.
        return []

    drifted_names = drifted_fields(applied, live_record).keys()
    # With no drift to undo, only the manifest can be the cause. A drifted field counts too if the
    # change does more than reset it.
    return [
        name
        for name, field in change.fields.items()
        if name not in drifted_names or _is_more_than_reset(name, field.after, removed_drift)
    ]


def _is_more_than_reset(field_name: str, new_value: object, removed_drift: KeyDrift) -> bool:
    """Return whether a field that was edited outside keyctl gets a value other than its old one.

    `removed_drift` has the outside edits that are being overwritten.
    """
    outside_edit = removed_drift.fields.get(field_name)
    if outside_edit is None:
        return False  # The outside edit of this field is not overwritten at all.
    return bool(new_value != outside_edit.before)


def find_accepted_drift(plan: Plan) -> Iterator[AcceptedDrift]:
    """Yield the changes that someone made to keys outside keyctl, and that an apply would keep.

    For example, someone adds a role in the console, and then adds it to the manifest too. The key
    needs no update, so the plan would otherwise not show that the role is being accepted.
    """
    # Compare each key at three times: after the last apply, now, and after this plan.
    state_with_live_settings = plan.prior.state  # Refreshed from the API before planning.
    live_records = records_by_key_id(state_with_live_settings)
    planned_records = _planned_records(plan)
    for key_id, handle in state_with_live_settings.handles_by_key_id().items():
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
    changed_outside_keyctl = set(drifted_fields(applied, live_record))
    return changed_outside_keyctl - _fields_changed_by_apply(live_record, planned)


def _fields_changed_by_apply(live_record: KeyRecord, planned: KeyRecord) -> set[str]:
    """Name the fields that differ between a key as it is now and as an apply would leave it."""
    field_names = set(drifted_fields(live_record, planned))

    # That comparison skips the Query API endpoints (`bindings`) if either record has none.
    if planned.bindings != live_record.bindings:
        field_names.add("queryEndpoints")
    # It can also miss a replacement key's expiry, whose date is unknown until the key is created.
    if planned.expire_after and planned.settings.expire_at is None:
        field_names.add("expireAt")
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
