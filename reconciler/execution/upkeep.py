"""Looks after the keys that a run does not change, so that their next rotation works."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, KeyctlError, warning
from reconciler.destinations import DeliveryContexts
from reconciler.execution.preflight import DestinationChecker
from reconciler.model.changes import Action, Update
from reconciler.model.credential import Receipt
from reconciler.model.destination import Category, DeliveryContext, Destination, Permission
from reconciler.model.keys import LiveKey
from reconciler.model.manifest import Manifest
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.plans.plan import Hold, Plan


class IdleProblems(NamedTuple):
    """What would go wrong at the next rotation of the keys that a run does not change."""

    holds: list[Hold]
    warnings: list[Diagnostic]


def _idle_keys(state: State, plan: Plan, manifest: Manifest) -> Iterator[tuple[str, KeyRecord]]:
    """Yield the handle and record of each working key of this run that has nothing under way.

    A key counts only if the manifest declares the destinations that are on record, so that keyctl
    never contacts a destination that only the state names.
    """
    for handle, record in state.current_keys().items():
        if not plan.options.covers(handle):
            continue
        if state[handle].owes_new_key or record.pending_merge:
            continue

        live_key = plan.live.keys.get(record.id)
        if live_key is None or not live_key.settings.is_usable(plan.live.now):
            continue

        declared_key = manifest.keys.get(handle)
        if declared_key and declared_key.destinations == record.destinations:
            yield handle, record


def check_idle_destinations(
    plan: Plan, manifest: Manifest, contexts: DeliveryContexts, permits: frozenset[Permission]
) -> IdleProblems:
    """Renew keyctl's access to the destinations of idle keys, and check that they could rotate.

    `rotate` does this so that a lost token or secret shows today, not when a rotation is due.
    """
    problems = IdleProblems(holds=[], warnings=[])
    checker = DestinationChecker(plan, contexts)
    checked_handles = {change.handle for change in plan.new_keys} | plan.held_handles

    for handle, record in _idle_keys(plan.prior.state, plan, manifest):
        is_unchecked = handle not in checked_handles
        awaits_rotation = is_unchecked and _rotates_on_schedule(record)
        if awaits_rotation and _lacks_permission_to_run_command(record, permits):
            problems.warnings.append(warning(f"{handle}: its next rotation needs --allow-command."))

        try:
            _renew_access(contexts, handle, record)
            if is_unchecked and _declares_destination(record):
                empty_change = Update(handle, before=record, after=record)
                checker.check_delivery(empty_change, record)
        except KeyctlError as error:
            if awaits_rotation:
                message = f"its next rotation would fail: {error}"
                problems.holds.append(Hold(handle, Action.REPLACE, message))
            else:
                problems.warnings.append(warning(f"{handle} could not be replaced later: {error}"))
    return problems


def _rotates_on_schedule(record: KeyRecord) -> bool:
    return bool(record.schedule and record.schedule.every)


def _declares_destination(record: KeyRecord) -> bool:
    """Return whether a key has any destination besides the default secrets folder."""
    return any(not destination.is_default for destination in record.destinations)


def _lacks_permission_to_run_command(record: KeyRecord, permissions: frozenset[Permission]) -> bool:
    required = {destination.required_permission for destination in record.destinations}
    return Permission.RUN_COMMAND in required and Permission.RUN_COMMAND not in permissions


def _renew_access(contexts: DeliveryContexts, handle: str, record: KeyRecord) -> None:
    for destination in contexts.effective_destinations(record.destinations):
        destination.renew_access(contexts.for_handle(handle))


def completed_receipts(
    state: State, plan: Plan, manifest: Manifest, contexts: DeliveryContexts
) -> Iterator[tuple[str, KeyRecord]]:
    """Yield the handle and updated record of each idle key whose delivery receipt can be improved.

    Earlier releases recorded less about a delivery. The missing facts are filled in wherever a
    destination proves to hold the key.
    """
    for handle, record in _idle_keys(state, plan, manifest):
        context = contexts.for_handle(handle)
        recorded_receipt = record.receipt or Receipt()

        updated = record._replace(receipt=recorded_receipt)
        for destination in contexts.effective_destinations(record.destinations):
            with suppress(KeyctlError):  # A destination that cannot be read adds no facts.
                receipt = _complete_receipt(updated, destination, context=context, plan=plan)
                updated = updated._replace(receipt=receipt)

        if updated.receipt != recorded_receipt:
            yield handle, updated


def _complete_receipt(
    record: KeyRecord, destination: Destination, *, context: DeliveryContext, plan: Plan
) -> Receipt:
    """Return a key's delivery receipt with whatever one destination can add to it.

    That is either the stamp that identifies the last write, or the location of the secret.
    """
    receipt = record.receipt or Receipt()
    write_marker = receipt.write_marker_at(destination.label)
    if write_marker and destination.committed_file(context):
        return _with_refreshed_file_write_marker(
            receipt, destination, context=context, write_marker=write_marker
        )

    if not plan.options.kind.is_rotate_command:
        return receipt  # Only `rotate` contacts the remote destinations of idle keys.

    lacks_write_marker = not write_marker and not record.awaits_first_delivery
    if destination.category is Category.WRITE_ONLY and lacks_write_marker:
        return receipt.with_write_marker(
            destination.label, destination.current_write_marker(context)
        )

    if destination.category is Category.READABLE:
        live_key = plan.live.keys[record.id]
        return _with_confirmed_location(receipt, destination, context=context, key=live_key)
    return receipt


def _with_confirmed_location(
    receipt: Receipt, destination: Destination, *, context: DeliveryContext, key: LiveKey
) -> Receipt:
    """Add a destination's location to a receipt that lacks it, if the key proves to be there."""
    if receipt.location_at(destination.label):
        return receipt

    stored = destination.read_back(context)
    if stored and stored.matches_key(key.id, receipt, key.suffix):
        return receipt.with_location(destination.label, destination.current_location(context))
    return receipt


def _with_refreshed_file_write_marker(
    receipt: Receipt, destination: Destination, *, context: DeliveryContext, write_marker: str
) -> Receipt:
    """Return the receipt with a file's stamp in its current form, if the file is as delivered."""
    is_as_delivered = destination.has_write_marker(context, write_marker)
    if is_as_delivered and not destination.damage_remedy(context):
        return receipt.with_write_marker(
            destination.label, destination.current_write_marker(context)
        )
    return receipt
