"""Checks every destination before any key is created."""

from collections.abc import Iterator
from contextlib import suppress

from reconciler.errors import Diagnostic, KeyctlError
from reconciler.model.destinations import slot
from reconciler.model.plan import Change, Plan
from reconciler.planning import recoveries
from reconciler.secrets.age import AgeSink
from reconciler.secrets.sink import Sink, Unclear
from reconciler.secrets.sinks import Sinks


def check(plan: Plan, sinks: Sinks) -> Iterator[Diagnostic]:
    own = {*plan.state.owners(), *recoveries.imported(plan.changes)}
    for change in plan.changes:
        try:
            if change.creates and change.after and change.after.destination:
                sink = sinks.open(change.handle, change.after.destination)
                sink.check()
                _check_content(sink, change, plan, own)
            elif renaming := sinks.renaming(change, own):
                _check_content(renaming[1], change, plan, own)
        except KeyctlError as error:
            yield Diagnostic(f"{change.handle}: {error}")


def _check_content(sink: Sink, change: Change, plan: Plan, own: set[str]) -> None:
    whose = None
    if isinstance(sink, AgeSink):
        if sink.path.exists() and not _on_record(change, plan):
            whose = "a key that is not in this state"
    else:
        with suppress(Unclear):
            whose = _other_holder(sink, plan, own)
    if whose:
        raise KeyctlError(
            f"{sink.where} holds the secret of {whose}, and would be overwritten. Move it away, or "
            "choose another destination or --secrets-dir."
        )


def _other_holder(sink: Sink, plan: Plan, own: set[str]) -> str | None:
    held = sink.held()
    if held is None or held.id in own:
        return None
    if held.organization_id != plan.live.organization_id:
        return "a key of another organization"
    if held.id in plan.live.keys:
        return f"the live key {held.id}, which is not in this state"
    return None


def _on_record(change: Change, plan: Plan) -> bool:
    """Whether the state accounts for a file at the change's destination, which cannot be read."""
    state = plan.state
    if state.has_standby(change.handle):
        return True  # A key on standby may have been delivered there.
    records = [*state.keys.values(), *(intent.record for intent in state.pending.values())]
    records += [change.before] if change.before else []
    wanted = slot(change.after.destination if change.after else None)
    return any(slot(record.destination) == wanted for record in records)
