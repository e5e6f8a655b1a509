"""Checks every destination before any key is created."""

from collections.abc import Iterator
from contextlib import suppress

from reconciler.core.errors import Diagnostic, KeyctlError, warning
from reconciler.destinations import Contexts
from reconciler.execution import moves
from reconciler.model.changes import Change, Import, Move, NewKey, Update
from reconciler.model.destination import Context, Destination, Turn, Unclear, slots
from reconciler.model.lifecycle import Cause
from reconciler.model.plan import Plan
from reconciler.planning.ownership import Deliveries


def check(plan: Plan, contexts: Contexts) -> Iterator[Diagnostic]:
    deliveries = Deliveries(plan)
    for change in plan.changes:
        context = contexts.of(change.handle)
        try:
            if isinstance(change, NewKey):
                check_delivery(change, plan, contexts, deliveries)
            elif isinstance(change, Move):
                for _, destination in moves.renamings(contexts, change, plan.own_ids):
                    ownership = deliveries.ownership(change, destination)
                    destination.check_content(context._replace(ownership=ownership))
            if (
                isinstance(change, Update | Move)
                and "secret" in change.fields
                and not change.revokes
            ):
                for destination in contexts.resolve(change.after.destinations):
                    if destination.place:
                        _check_place(change, plan, destination, context)
        except KeyctlError as error:
            yield Diagnostic(f"{change.handle}: {error}").about(change.handle)
        yield from _imported_elsewhere(change, plan, contexts)


def check_delivery(change: Change, plan: Plan, contexts: Contexts, deliveries: Deliveries) -> None:
    for destination in contexts.resolve(change.after.destinations if change.after else ()):
        ownership = deliveries.ownership(change, destination)
        context = contexts.of(change.handle)._replace(ownership=ownership)
        _check_place(change, plan, destination, context)
        destination.check(context)
        destination.check_content(context)


def _check_place(change: Change, plan: Plan, destination: Destination, context: Context) -> None:
    handle, last = change.handle, change.before and change.before.placed_as([destination])
    went = (record.went_to(destination) for record in plan.prior[handle].delivered)
    destination.check_place(context, next(filter(None, went), ()))
    is_replaced = isinstance(change, NewKey) and change.cause is Cause.REPLACE
    if is_replaced or not last or last.never_held or destination.turn is not Turn.READABLE:
        return
    with suppress(Unclear):
        if destination.slots & slots(last.destinations) and destination.read_back(context) is None:
            other = ", with another admin key" if last.id in plan.live.own else ""
            raise KeyctlError(
                f"{destination.label} no longer has the secret that keyctl delivered, so this run "
                "may be looking in another place than the key's users. Check its environment, or "
                "restore the secret. To deliver here anyway, and end the old key at once, "
                f"{last.how_to_replace(handle)}{other}."
            )


def _imported_elsewhere(change: Change, plan: Plan, contexts: Contexts) -> Iterator[Diagnostic]:
    """For the change that first gives an imported key a destination."""
    before, after = change.before, change.after
    is_first = isinstance(change, Import) or (
        isinstance(change, NewKey) and before and before.never_held
    )
    if not (is_first and before and after):
        return
    for destination in contexts.resolve(after.destinations):
        with suppress(KeyctlError):
            if destination.turn is Turn.READABLE:
                content = destination.read_back(contexts.of(change.handle))
                suffix = plan.live.keys[before.id].suffix
                if not (content and any(v.endswith(suffix or "") for v in content.of("keyId"))):
                    yield warning(
                        f"{change.handle}: {destination.label} does not hold the imported key, so "
                        "its users may read it from somewhere else, and miss the next one."
                    )
