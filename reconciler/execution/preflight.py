"""Checks every destination before any key is created."""

from collections.abc import Iterator

from reconciler.core.errors import Diagnostic, KeyctlError
from reconciler.destinations import Contexts
from reconciler.execution import moves
from reconciler.model.changes import Move, NewKey
from reconciler.model.plan import Plan
from reconciler.planning.ownership import Deliveries


def check(plan: Plan, contexts: Contexts) -> Iterator[Diagnostic]:
    deliveries, own = Deliveries(plan), plan.own_ids
    for change in plan.changes:
        context = contexts.of(change.handle)
        try:
            if isinstance(change, NewKey):
                for destination in contexts.resolve(change.after.destinations):
                    context = context._replace(ownership=deliveries.ownership(change, destination))
                    destination.check(context)
                    destination.check_content(context)
            elif isinstance(change, Move):
                for _, destination in moves.renamings(contexts, change, own):
                    ownership = deliveries.ownership(change, destination)
                    destination.check_content(context._replace(ownership=ownership))
        except KeyctlError as error:
            yield Diagnostic(f"{change.handle}: {error}").about(change.handle)
