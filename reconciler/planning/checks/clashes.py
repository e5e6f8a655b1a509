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

    This is refused even if the same plan moves the other secret elsewhere. That move could run
    later or fail, and the other key's secret would be overwritten while it is still needed.
    """
    if not plan.new_keys:
        return

    # A slot is one place for a value in a destination, such as a file or a field.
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
    """Map each place that holds a live key's secret (a slot) to that key's handle.

    A slot is, for example, a file or one field of a stored secret. Keys that the plan deletes are
    left out.
    """
    current_keys = plan.prior.state.current_keys()
    keys_by_id = {record.id: (handle, record) for handle, record in current_keys.items()}
    for change in plan.changes:
        if isinstance(change, Move):
            # The plan renames this key's handle, so use the new handle and its destinations.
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
    # The clean-up of interrupted creates reports its own error for each of these keys.
    already_reported_ids = _key_ids_awaiting_identification(plan)
    for change in new_keys:
        key = keys[change.handle]
        unmanaged_id = unmanaged_ids_by_name.get(key.name)
        if unmanaged_id is not None and unmanaged_id not in already_reported_ids:
            yield _report_name_clash(change, key, plan.live.keys[unmanaged_id])


def _unmanaged_ids_by_name(plan: Plan) -> dict[str, str]:
    """Map key names to the IDs of live keys that keyctl neither manages nor plans to import.

    If several keys share a name, as an old key and its replacement do, the newest key wins.
    """
    imported_ids = plan.imported_key_ids
    ids_by_name: dict[str, str] = {}
    for key in plan.prior.unmanaged_keys:
        if key.id not in imported_ids:
            # The API lists the oldest key first, so a newer key overwrites an older key here.
            ids_by_name[key.settings.name] = key.id
    return ids_by_name


def _key_ids_awaiting_identification(plan: Plan) -> set[str]:
    """Return the IDs of the live keys that an unanswered create request may have made.

    If the API's reply to a create request is lost, keyctl looks for the new key among the live
    keys. Each item of `create_matches` has one such request, and the keys that resemble it.
    """
    key_ids: set[str] = set()
    for match in plan.prior.create_matches:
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
