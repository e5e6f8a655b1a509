"""The guards that stop a new key from taking another key's destination or name."""

from collections.abc import Hashable, Iterator, Mapping

from reconciler.core.errors import Diagnostic, warning
from reconciler.model.changes import Action, Delete, Move, NewKey
from reconciler.model.destination import slots_of
from reconciler.model.key_labels import label_key
from reconciler.model.keys import LiveKey
from reconciler.model.lifecycle import Stage
from reconciler.model.manifest import DesiredKey
from reconciler.plans.plan import Plan


def check_destinations_are_free(plan: Plan, keys: Mapping[str, DesiredKey]) -> Iterator[Diagnostic]:
    """Refuse to deliver a new secret to a destination that still holds another handle's secret.

    Creates run in any order and can fail, so it takes two applies to pass a destination from one
    handle to another.
    """
    if not plan.new_keys:
        return

    handles_by_slot = _occupied_slots(plan)
    for change in plan.new_keys:
        key = keys[change.handle]
        slots = slots_of(change.after.destinations)
        occupants = {handles_by_slot[slot] for slot in slots if slot in handles_by_slot}
        for other_handle in sorted(occupants - {key.handle}):
            message = (
                f"{key.handle}: its destination still holds the secret of {other_handle}. Choose "
                f"another destination, or first give {other_handle} a new destination and apply "
                "that edit."
            )
            yield Diagnostic(message, key.location_of("secret")).for_handles(key.handle)


def _occupied_slots(plan: Plan) -> dict[Hashable, str]:
    """Map each slot that holds a live key's secret to that key's handle.

    A slot is one place for a value in a destination. Keys that the plan deletes are left out, and
    keys that it moves count as they will be after the move.
    """
    current_keys = plan.prior.state.current_keys()
    keys_by_id = {record.id: (handle, record) for handle, record in current_keys.items()}
    for change in plan.changes:
        if isinstance(change, Move):
            keys_by_id[change.after.id] = (change.handle, change.after)

    deleted_ids = {change.before.id for change in plan.changes if isinstance(change, Delete)}
    handles_by_slot = {}
    for handle, record in keys_by_id.values():
        if record.id in plan.live.keys and record.id not in deleted_ids:
            for slot in slots_of(record.destinations):
                handles_by_slot[slot] = handle
    return handles_by_slot


def check_names_are_free(plan: Plan, keys: Mapping[str, DesiredKey]) -> Iterator[Diagnostic]:
    """Report each new key that would have the same name as an unmanaged key."""
    new_keys = plan.new_keys
    if not new_keys:
        return

    unmanaged_ids_by_name = _unmanaged_ids_by_name(plan)
    already_reported_ids = _key_ids_with_interrupted_create_error(plan)
    for change in new_keys:
        key = keys[change.handle]
        unmanaged_id = unmanaged_ids_by_name.get(key.name)
        if unmanaged_id is not None and unmanaged_id not in already_reported_ids:
            yield _report_name_clash(change, key, plan.live.keys[unmanaged_id])


def _unmanaged_ids_by_name(plan: Plan) -> dict[str, str]:
    """Map each name to the newest key that has it and that stays unmanaged after this plan.

    If the state was lost during a rotation's overlap, the newest key is the one to import.
    """
    imported_ids = plan.imported_key_ids
    ids_by_name: dict[str, str] = {}
    for key in plan.prior.unmanaged_keys:
        if key.id not in imported_ids:
            ids_by_name[key.settings.name] = key.id  # The API lists the oldest key first.
    return ids_by_name


def _key_ids_with_interrupted_create_error(plan: Plan) -> set[str]:
    """Return the IDs of the keys that an error already names as possibly created by keyctl.

    If a run is interrupted just after it sends a create request, keyctl never learns the new key's
    ID, and has to look for a live key that matches the request. A doubtful match is an error.
    """
    key_ids: set[str] = set()
    for match in plan.prior.create_matches:
        # For a request that keyctl has given up on, a doubtful match is only a warning.
        awaits_reply = match.create.stage is Stage.SENT
        if awaits_reply:
            key_ids.update(key.id for key in match.uncertain_keys)
    return key_ids


def _report_name_clash(change: NewKey, key: DesiredKey, unmanaged_key: LiveKey) -> Diagnostic:
    """Refuse to create a key under the name of an unmanaged key. For a replacement, only warn."""
    clash = f"{key.handle}: the unmanaged key {label_key(unmanaged_key)} has this name"
    if change.action is Action.REPLACE:
        return warning(f"{clash} too. keyctl leaves that key alone.", key.location_of("name"))

    message = (
        f"{clash} already. To import that key, add `importId: {unmanaged_key.id}`. To create a "
        "separate key, choose another name. If the state file is lost, restore it."
    )
    return Diagnostic(message, key.location_of("name")).for_handles(key.handle)
