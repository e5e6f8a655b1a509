"""Whether each destination still holds what keyctl delivered."""

from collections.abc import Iterator

from reconciler.core.errors import KeyctlError
from reconciler.core.reporting import Reporter
from reconciler.core.text import sanitize
from reconciler.destinations import DeliveryContexts
from reconciler.model.destination import Category, Destination, Unreadable, WrongLocation
from reconciler.model.keys import LiveOrganization
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.reports.alarms import Alarm


def _settled(
    state: State, contexts: DeliveryContexts
) -> Iterator[tuple[str, KeyRecord, Destination]]:
    """An unfinished delivery may have written anywhere, and has an alarm of its own."""
    for handle, record in state.current_keys().items():
        if not (state[handle].pending_create or state[handle].standby_keys or record.pending_merge):
            yield from (
                (handle, record, each)
                for each in contexts.effective_destinations(record.destinations)
            )


def check_committed_files(state: State, contexts: DeliveryContexts) -> Iterator[tuple[str, Alarm]]:
    """Reads the checkout and nothing else."""
    for handle, record, destination in _settled(state, contexts):
        context = contexts.for_handle(handle)
        receipt = record.receipt
        if not receipt or receipt.imported or not (stamp := receipt.stamp_at(destination.label)):
            continue
        remedy = (
            "Pull, or commit the file from the machine that applied. If it is lost, "
            f"{record.replace_instructions(handle)}."
        )
        try:
            if not (path := destination.committed_file(context)):
                continue
            if damage := destination.damage_remedy(context):
                fact, remedy = "has other line ends than it had, and no longer decrypts", damage
            elif destination.has_stamp(context, stamp):
                continue
            else:
                fact = "is not the file that keyctl delivered" if path.exists() else "is missing"
            message = f"{sanitize(str(path))} {fact}, so its users may not have key {record.id}"
        except KeyctlError as error:
            message = str(error).rstrip(".")
        yield handle, Alarm("file-differs", message, remedy)


def check_stored_secrets(
    state: State, live: LiveOrganization, contexts: DeliveryContexts, to: Reporter
) -> Iterator[tuple[str, Alarm]]:
    """Reads each destination that can be read, and names those that could not."""
    for handle, record, destination in _settled(state, contexts):
        context, key = contexts.for_handle(handle), live.keys.get(record.id)
        try:
            destination.check_location(context, went := record.delivered_location(destination))
            held = destination.read_back(context)
        except WrongLocation as error:
            message = "this run looks for its secret in another place than its users do"
            yield handle, Alarm("secret-differs", message, str(error))
            continue
        except KeyctlError as error:
            severity = "" if isinstance(error, Unreadable) else "warning: "
            to.note(f"{severity}{handle}: not checked: {error}")
            continue
        if held and held.matches_key(record.id, record.receipt, key.suffix if key else None):
            continue
        if held or not record.awaits_first_delivery:
            message = f"{sanitize(destination.describe(context))} does not hold its key {record.id}"
            is_placed = (
                went or destination.location or destination.category is not Category.READABLE
            )
            first = "" if is_placed else "give it a `region` or a `namespace`, and "
            instructions = record.replace_instructions(handle)
            remedy = f"Restore the version that keyctl wrote, or {first}{instructions}."
            yield handle, Alarm("secret-differs", message, remedy)
