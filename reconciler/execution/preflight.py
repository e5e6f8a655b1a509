"""Checks every destination before any key is created."""

from collections.abc import Iterator
from contextlib import suppress

from reconciler.core.errors import Diagnostic, KeyctlError, warning
from reconciler.destinations import DeliveryContexts
from reconciler.execution import moves
from reconciler.model.changes import Change, Import, Move, NewKey, Update
from reconciler.model.destination import (
    Category,
    ContentUnknown,
    DeliveryContext,
    Destination,
    slots_of,
)
from reconciler.model.lifecycle import Cause
from reconciler.planning.ownership import DeliveryHistory
from reconciler.plans.plan import Plan


def check_destinations(plan: Plan, contexts: DeliveryContexts) -> Iterator[Diagnostic]:
    deliveries = DeliveryHistory(plan)
    for change in plan.changes:
        context = contexts.for_handle(change.handle)
        try:
            if isinstance(change, NewKey):
                check_delivery(change, plan, contexts, deliveries)
            elif isinstance(change, Move):
                for _, destination in moves.renamings(contexts, change, plan.managed_key_ids):
                    ownership = deliveries.ownership(change, destination)
                    destination.check_overwrite(context._replace(ownership=ownership))
            if (
                isinstance(change, Update | Move)
                and "secret" in change.fields
                and not change.revokes
            ):
                for destination in contexts.effective_destinations(change.after.destinations):
                    if destination.location:
                        _check_place(change, plan, destination, context)
        except KeyctlError as error:
            yield Diagnostic(f"{change.handle}: {error}").for_handles(change.handle)
        yield from _imported_elsewhere(change, plan, contexts)


def check_delivery(
    change: Change, plan: Plan, contexts: DeliveryContexts, deliveries: DeliveryHistory
) -> None:
    for destination in contexts.effective_destinations(
        change.after.destinations if change.after else ()
    ):
        ownership = deliveries.ownership(change, destination)
        context = contexts.for_handle(change.handle)._replace(ownership=ownership)
        _check_place(change, plan, destination, context)
        destination.check_writable(context)
        destination.check_overwrite(context)


def _check_place(
    change: Change, plan: Plan, destination: Destination, context: DeliveryContext
) -> None:
    handle, last = (
        change.handle,
        change.before and change.before.with_declared_locations([destination]),
    )
    went = (
        record.delivered_location(destination) for record in plan.prior[handle].delivered_records
    )
    destination.check_location(context, next(filter(None, went), ()))
    is_replaced = isinstance(change, NewKey) and change.cause is Cause.REPLACE
    if (
        is_replaced
        or not last
        or last.awaits_first_delivery
        or destination.category is not Category.READABLE
    ):
        return
    with suppress(ContentUnknown):
        if (
            destination.slots & slots_of(last.destinations)
            and destination.read_back(context) is None
        ):
            other = ", with another admin key" if last.id in plan.live.running_key_ids else ""
            raise KeyctlError(
                f"{destination.label} no longer has the secret that keyctl delivered, so this run "
                "may be looking in another place than the key's users. Check its environment, or "
                "restore the secret. To deliver here anyway, and end the old key at once, "
                f"{last.replace_instructions(handle)}{other}."
            )


def _imported_elsewhere(
    change: Change, plan: Plan, contexts: DeliveryContexts
) -> Iterator[Diagnostic]:
    """For the change that first gives an imported key a destination."""
    before, after = change.before, change.after
    is_first = isinstance(change, Import) or (
        isinstance(change, NewKey) and before and before.awaits_first_delivery
    )
    if not (is_first and before and after):
        return
    for destination in contexts.effective_destinations(after.destinations):
        with suppress(KeyctlError):
            if destination.category is Category.READABLE:
                content = destination.read_back(contexts.for_handle(change.handle))
                suffix = plan.live.keys[before.id].suffix
                if not (
                    content and any(v.endswith(suffix or "") for v in content.values_for("keyId"))
                ):
                    yield warning(
                        f"{change.handle}: {destination.label} does not hold the imported key, so "
                        "its users may read it from somewhere else, and miss the next one."
                    )
