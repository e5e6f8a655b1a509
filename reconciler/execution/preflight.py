"""Checks every destination before any key is created."""

from collections.abc import Iterator

from reconciler.core.errors import Diagnostic, KeyctlError
from reconciler.destinations import Sites
from reconciler.execution import edits
from reconciler.model.changes import Move, NewKey
from reconciler.model.plan import Plan
from reconciler.planning.accounting import Ledger


def check(plan: Plan, sites: Sites) -> Iterator[Diagnostic]:
    ledger, own = Ledger(plan), plan.own_ids
    for change in plan.changes:
        site = sites.of(change.handle)
        try:
            if isinstance(change, NewKey):
                for destination in sites.resolve(change.after.destinations):
                    site = site._replace(account=ledger.account(change, destination))
                    destination.check(site)
                    destination.check_content(site)
            elif isinstance(change, Move):
                for _, destination in edits.renamings(sites, change, own):
                    account = ledger.account(change, destination)
                    destination.check_content(site._replace(account=account))
        except KeyctlError as error:
            yield Diagnostic(f"{change.handle}: {error}").about(change.handle)
