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


class _KeyBeforeAndAfter(NamedTuple):
    """A key as it is now, and as a plan would leave it."""

    handle: str
    live_record: KeyRecord
    planned_record: KeyRecord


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
    return RemovedDrift(drift, _edited_fields(change, last_applied, overwritten_fields))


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
    """Name the fields of a key whose present values a planned change overrides.

    Deleting a key normally overrides no field, with one exception. Say a replaced key is due to end
    in May, and someone extends its expiry to June by hand. If keyctl deletes the key in May anyway,
    it overrides that expiry.
    """
    deletes_key = change.after is None
    if deletes_key:
        someone_extended_expiry = change.reason is Reason.GIVEN_MORE_TIME
        return {"expireAt"} if someone_extended_expiry else set()

    field_names = set(change.fields)
    if _sets_fresh_expiry(change):
        # The new key's expiry is worked out at its creation, so `change.fields` does not list it.
        field_names.add("expireAt")
    return field_names


def _sets_fresh_expiry(change: Change) -> bool:
    """Return whether a change makes a key whose expiry `expireAfter` sets at its creation."""
    return isinstance(change, NewKey) and change.after.expire_after is not None


def _edited_fields(change: Change, applied: KeyRecord, overwritten_names: set[str]) -> list[str]:
    """Name the fields that a planned change sets because someone edited the manifest.

    Say keyctl applied the name "a", and someone then renamed the key to "b" in the console. A
    change back to "a" only undoes that console edit, but a change to "c" comes from the manifest.
    """
    if change.before is None or change.after is None or isinstance(change, OldKeyChange):
        # Creates and deletes edit no field, and the manifest does not describe replaced keys.
        return []

    console_edits = drifted_fields(applied, live_record=change.before)
    edited_names = []
    for name, field in change.fields.items():
        if name not in console_edits:  # Only the manifest can have caused this difference.
            edited_names.append(name)
        elif name in overwritten_names:
            # Other console edits survive: replacing a disabled key leaves the old key disabled.
            applied_value = console_edits[name].before
            if field.after != applied_value:
                edited_names.append(name)
    return edited_names


def find_accepted_drift(plan: Plan) -> Iterator[AcceptedDrift]:
    """Yield the changes that someone made to keys outside keyctl, and that an apply would keep.

    For example, someone adds a role in the console, and then adds it to the manifest too. The key
    needs no update, so the plan would otherwise not show that the role is being accepted.
    """
    for key in _keys_before_and_after(plan):
        drift = _drift_kept_by_plan(key.live_record, key.planned_record, plan)
        if drift is not None:
            # An old key is one that a rotation has replaced.
            is_old_key = plan.prior[key.handle].old_key(key.live_record.id) is not None
            yield AcceptedDrift(key.handle, is_old_key, drift)


def _keys_before_and_after(plan: Plan) -> Iterator[_KeyBeforeAndAfter]:
    """Pair each key as it is now with the same key as the plan would leave it."""
    live_state = plan.prior.state  # Read from the API just before planning.
    live_records = records_by_key_id(live_state)
    planned_records = _planned_records(plan)
    for key_id, handle in live_state.handles_by_key_id().items():
        # A key is missing from one side if it is still being created, or if the plan deletes it.
        if key_id in live_records and key_id in planned_records:
            yield _KeyBeforeAndAfter(handle, live_records[key_id], planned_records[key_id])


def _drift_kept_by_plan(live_record: KeyRecord, planned: KeyRecord, plan: Plan) -> KeyDrift | None:
    """Return the edits made to one key outside keyctl that the plan keeps, if there are any.

    `live_record` is the key as it is now, and `planned` is the key as the plan would leave it.
    """
    last_applied = plan.prior.last_applied[live_record.id]
    kept_fields = _fields_keeping_their_drift(last_applied, live_record, planned)
    if not kept_fields:
        return None
    return find_drift_in_fields(
        kept_fields, applied=last_applied, live_record=live_record, live=plan.live
    )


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

    endpoints_differ = planned.bindings != live_record.bindings
    if endpoints_differ:
        field_names.add("queryEndpoints")

    # A key that is planned to last "90 days", say, gets its expiry date only when it is created.
    will_get_new_expiry_date = planned.expire_after and planned.settings.expire_at is None
    if will_get_new_expiry_date:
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
