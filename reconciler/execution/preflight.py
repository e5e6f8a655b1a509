"""Checks every destination before any key is created."""

from collections.abc import Iterator
from contextlib import suppress

from reconciler.errors import Diagnostic, KeyctlError
from reconciler.model.destinations import Folder
from reconciler.model.plan import Plan
from reconciler.planning import recoveries
from reconciler.secrets.sink import Sink, Unclear
from reconciler.secrets.sinks import Sinks


def check(plan: Plan, sinks: Sinks) -> Iterator[Diagnostic]:
    own = {*plan.state.owners(), *recoveries.imported(plan.changes)}
    for change in plan.changes:
        destination = change.after and change.after.destination
        if not destination or not (
            change.creates or (change.moved_from and destination == Folder())
        ):
            continue
        try:
            sink = sinks.open(change.handle, destination)
            if change.creates:
                sink.check()
            with suppress(Unclear):
                _check_content(sink, plan, own)
        except KeyctlError as error:
            yield Diagnostic(f"{change.handle}: {error}")


def _check_content(sink: Sink, plan: Plan, own: set[str]) -> None:
    held = sink.held()
    if held is None or held.id in own:
        return
    if held.organization_id != plan.live.organization_id:
        whose = "a key of another organization"
    elif held.id in plan.live.keys:
        whose = f"the live key {held.id}, which is not in this state"
    else:
        return
    raise KeyctlError(
        f"{sink.where} holds the secret of {whose}, and would be overwritten. Move it away, or "
        "choose another destination or --secrets-dir."
    )
