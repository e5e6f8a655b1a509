"""What a run does for the keys that it does not change, so that their next rotation works."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, KeyctlError, warning
from reconciler.destinations import DeliveryContexts
from reconciler.execution import preflight
from reconciler.model.changes import Action, Update
from reconciler.model.credential import Receipt
from reconciler.model.destination import Category, Permission
from reconciler.model.manifest import Manifest
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.planning.ownership import DeliveryHistory
from reconciler.plans.plan import Hold, Plan


class IdleProblems(NamedTuple):
    """What would go wrong at the next rotation of the keys that a run does not change."""

    holds: list[Hold]
    warnings: list[Diagnostic]


def _at_rest(state: State, plan: Plan, manifest: Manifest) -> Iterator[tuple[str, KeyRecord]]:
    """Only where the manifest agrees: no destination is contacted that only the state names."""
    for handle, record in state.current_keys().items():
        key, live = manifest.keys.get(handle), plan.live.keys.get(record.id)
        is_idle = plan.options.covers(handle) and not (
            state[handle].owes_new_key or record.pending_merge
        )
        is_in_service = live and live.settings.is_usable(plan.live.now)
        if is_idle and is_in_service and key and key.destinations == record.destinations:
            yield handle, record


def check_idle_destinations(
    plan: Plan, manifest: Manifest, contexts: DeliveryContexts, permits: frozenset[Permission]
) -> IdleProblems:
    """For `rotate`: a token or a secret that is lost shows now, and not on the day it is due."""
    deliveries, holds, found = DeliveryHistory(plan), [], []
    checked = {change.handle for change in plan.new_keys} | plan.held_handles
    for handle, record in _at_rest(plan.prior.state, plan, manifest):
        is_scheduled = record.schedule and record.schedule.every
        needs = {each.required_permission for each in record.destinations} - permits
        if is_scheduled and Permission.RUN_COMMAND in needs and handle not in checked:
            found.append(warning(f"{handle}: its next rotation needs --allow-command."))
        try:
            for destination in contexts.effective_destinations(record.destinations):
                destination.renew_access(contexts.for_handle(handle))
            if handle not in checked and not all(each.is_default for each in record.destinations):
                preflight.check_delivery(Update(handle, record, record), plan, contexts, deliveries)
        except KeyctlError as error:
            if is_scheduled and handle not in checked:
                holds.append(Hold(handle, Action.REPLACE, f"its next rotation would fail: {error}"))
            else:
                found.append(warning(f"{handle} could not be replaced later: {error}"))
    return IdleProblems(holds, found)


def completed_receipts(
    state: State, plan: Plan, manifest: Manifest, contexts: DeliveryContexts
) -> Iterator[tuple[str, KeyRecord]]:
    """What earlier releases did not record, wherever a destination proves to hold the key."""
    reads = plan.options.kind.only_rotates
    for handle, record in _at_rest(state, plan, manifest):
        context, receipt = contexts.for_handle(handle), record.receipt or Receipt()
        suffix = plan.live.keys[record.id].suffix
        for each in contexts.effective_destinations(record.destinations):
            stamp = receipt.stamp_at(each.label)
            with suppress(KeyctlError):
                if stamp and each.committed_file(context):
                    if each.has_stamp(context, stamp) and not each.damage_remedy(context):
                        receipt = receipt.with_stamp(each.label, each.current_stamp(context))
                elif (
                    reads
                    and each.category is Category.WRITE_ONLY
                    and not (stamp or record.awaits_first_delivery)
                ):
                    receipt = receipt.with_stamp(each.label, each.current_stamp(context))
                elif (
                    reads
                    and each.category is Category.READABLE
                    and not receipt.location_at(each.label)
                ):
                    content = each.read_back(context)
                    if content and content.matches_key(record.id, receipt, suffix):
                        receipt = receipt.with_location(each.label, each.current_location(context))
        if receipt != (record.receipt or Receipt()):
            yield handle, record._replace(receipt=receipt)
