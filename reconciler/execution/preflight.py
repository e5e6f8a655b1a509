"""Checks every destination before any key is created."""

from collections.abc import Iterator
from contextlib import suppress

from reconciler.core.errors import Diagnostic, KeyctlError, warning
from reconciler.core.text import inert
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
                check_delivery(change, contexts, deliveries)
            elif isinstance(change, Move):
                for _, destination in moves.renamings(contexts, change, plan.own_ids):
                    ownership = deliveries.ownership(change, destination)
                    destination.check_content(context._replace(ownership=ownership))
            elif isinstance(change, Update) and "secret" in change.fields and not change.revokes:
                for destination in contexts.resolve(change.after.destinations):
                    if destination.place:
                        _check_place(change, destination, context)
        except KeyctlError as error:
            yield Diagnostic(f"{change.handle}: {error}").about(change.handle)
        yield from _imported_elsewhere(change, plan, contexts)


def check_delivery(change: Change, contexts: Contexts, deliveries: Deliveries) -> None:
    for destination in contexts.resolve(change.after.destinations if change.after else ()):
        ownership = deliveries.ownership(change, destination)
        context = contexts.of(change.handle)._replace(ownership=ownership)
        _check_place(change, destination, context)
        destination.check(context)
        destination.check_content(context)


def _check_place(change: Change, destination: Destination, context: Context) -> None:
    """The key's users look where its last secret went, whatever the environment says today."""
    last = change.before and change.before.placed_as([destination])
    receipt = last.receipt if last else None
    went_there = last and destination.slots & slots(last.destinations) and not last.never_held
    went = receipt.place_at(destination.label) if receipt and went_there else ()
    if expected := dict((*went, *destination.place)):
        for name, now in destination.locate(context):
            if expected.get(name, now) != now:
                raise KeyctlError(
                    f"{destination.label} is in the {name} {inert(expected[name])}, but this run "
                    f"would write to {inert(now)}. Mend its environment, or say which is meant "
                    f"with `{name}` in the manifest. Another one moves the secret, by a rotation."
                )
    is_replaced = isinstance(change, NewKey) and change.cause is Cause.REPLACE
    if went_there and destination.turn is Turn.READABLE and not is_replaced:
        with suppress(Unclear):
            if destination.read_back(context) is None:
                handle = change.handle
                raise KeyctlError(
                    f"{destination.label} no longer has the secret that keyctl delivered, so this "
                    "run may be looking in another place than the key's users. Check its "
                    "environment, or restore the secret. To deliver here anyway, and end the old "
                    f"key at once, run `keyctl apply --replace {handle} --target {handle}`."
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
