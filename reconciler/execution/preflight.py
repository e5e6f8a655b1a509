"""Checks every destination before any key is created."""

from collections.abc import Iterator
from contextlib import suppress

from reconciler.core.errors import Diagnostic, KeyctlError
from reconciler.destinations import Sites
from reconciler.execution import edits
from reconciler.model.changes import (
    Change,
    Move,
    NewKey,
)
from reconciler.model.destination import Destination, Site, Unclear
from reconciler.model.plan import Plan


def check(plan: Plan, sites: Sites) -> Iterator[Diagnostic]:
    own = {*plan.state.owners(), *plan.imported}
    for change in plan.changes:
        try:
            if isinstance(change, NewKey) and change.after.destination:
                destination, site = sites.open(change.handle, change.after.destination)
                destination.check(site)
                _check_content(destination, site, change, plan, own)
            elif isinstance(change, Move) and (renaming := edits.renaming(sites, change, own)):
                _check_content(*renaming[1:], change, plan, own)
        except KeyctlError as error:
            yield Diagnostic(f"{change.handle}: {error}").about(change.handle)


def _check_content(
    destination: Destination, site: Site, change: Change, plan: Plan, own: set[str]
) -> None:
    whose = held = None
    if destination.is_sealed(site) and not _on_record(destination, change, plan):
        whose = "a key that is not in this state"
    with suppress(Unclear):
        held = destination.held(site)
    if held and held.id not in own:
        if held.organization_id != plan.live.organization_id:
            whose = "a key of another organization"
        elif held.id in plan.live.keys:
            whose = f"the live key {held.id}, which is not in this state"
    if whose:
        raise KeyctlError(
            f"{destination.where(site)} holds the secret of {whose}, and would be overwritten. "
            "Move it away, or choose another destination or --secrets-dir."
        )


def _on_record(destination: Destination, change: Change, plan: Plan) -> bool:
    """Whether the state accounts for what the destination holds, which cannot be read."""
    state = plan.state
    if state[change.handle].standby:
        return True  # A key on standby may have been delivered there.
    records = [*state.current().values(), *(intent.record for intent in state.pending().values())]
    records += [change.before] if change.before else []
    return any(r.destination and r.destination.slot == destination.slot for r in records)
