"""Whether each destination still holds what keyctl delivered."""

from collections.abc import Iterator

from reconciler.core.errors import KeyctlError
from reconciler.core.reporting import Reporter
from reconciler.core.text import inert
from reconciler.destinations import Contexts
from reconciler.model.destination import Destination, Elsewhere, Turn, Unreadable
from reconciler.model.keys import Live
from reconciler.model.record import Record
from reconciler.model.state import State
from reconciler.reports.alarms import Alarm


def _settled(state: State, contexts: Contexts) -> Iterator[tuple[str, Record, Destination]]:
    """An unfinished delivery may have written anywhere, and has an alarm of its own."""
    for handle, record in state.current().items():
        if not (state[handle].pending or state[handle].standby or record.unmerged):
            yield from ((handle, record, each) for each in contexts.resolve(record.destinations))


def files(state: State, contexts: Contexts) -> Iterator[tuple[str, Alarm]]:
    """Reads the checkout and nothing else."""
    for handle, record, destination in _settled(state, contexts):
        context = contexts.of(handle)
        receipt = record.receipt
        if not receipt or receipt.imported or not (stamp := receipt.stamp_at(destination.label)):
            continue
        remedy = (
            "Pull, or commit the file from the machine that applied. If it is lost, "
            f"{record.how_to_replace(handle)}."
        )
        try:
            if not (path := destination.committed(context)):
                continue
            if damage := destination.damage(context):
                fact, remedy = "has other line ends than it had, and no longer decrypts", damage
            elif destination.has_stamp(context, stamp):
                continue
            else:
                fact = "is not the file that keyctl delivered" if path.exists() else "is missing"
            message = f"{inert(str(path))} {fact}, so its users may not have key {record.id}"
        except KeyctlError as error:
            message = str(error).rstrip(".")
        yield handle, Alarm("file-differs", message, remedy)


def secrets(
    state: State, live: Live, contexts: Contexts, to: Reporter
) -> Iterator[tuple[str, Alarm]]:
    """Reads each destination that can be read, and names those that could not."""
    for handle, record, destination in _settled(state, contexts):
        context, key = contexts.of(handle), live.keys.get(record.id)
        try:
            destination.check_place(context, went := record.went_to(destination))
            held = destination.read_back(context)
        except Elsewhere as error:
            message = "this run looks for its secret in another place than its users do"
            yield handle, Alarm("secret-differs", message, str(error))
            continue
        except KeyctlError as error:
            severity = "" if isinstance(error, Unreadable) else "warning: "
            to.note(f"{severity}{handle}: not checked: {error}")
            continue
        if held and held.is_key(record.id, record.receipt, key.suffix if key else None):
            continue
        if held or not record.never_held:
            message = f"{inert(destination.where(context))} does not hold its key {record.id}"
            is_placed = went or destination.place or destination.turn is not Turn.READABLE
            first = "" if is_placed else "give it a `region` or a `namespace`, and "
            remedy = (
                f"Restore the version that keyctl wrote, or {first}{record.how_to_replace(handle)}."
            )
            yield handle, Alarm("secret-differs", message, remedy)
