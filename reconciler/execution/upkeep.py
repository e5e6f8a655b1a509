"""Looks after the keys that a run does not change, so that their next rotation works."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, KeyctlError, warning
from reconciler.destinations import DeliveryContexts
from reconciler.destinations.encrypted import EncryptedFile
from reconciler.execution.preflight import DestinationChecker
from reconciler.model.changes import Action, Update
from reconciler.model.credential import Receipt
from reconciler.model.destination import DeliveryContext, Destination, Permission
from reconciler.model.hosted_secret import ReadableSecret, WriteOnlySecret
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
    """Yield the handle and record of each working key that is not in the middle of a rotation.

    The caller checks the stores that hold these keys' secrets.
    """
    for handle, record in state.current_keys().items():
        # The run may be limited to some of the manifest's keys.
        if not plan.options.covers(handle):
            continue

        has_unfinished_replacement = state[handle].owes_new_key
        has_unmerged_secret_file = bool(record.pending_merge)
        if has_unfinished_replacement or has_unmerged_secret_file:
            continue

        live_key = plan.live.keys.get(record.id)
        if live_key is None or not live_key.settings.is_usable(plan.live.now):
            continue

        # Skip a key whose stores differ between the state and the manifest, so that keyctl never
        # contacts a store that the manifest does not name.
        declared_key = manifest.keys.get(handle)
        if declared_key and declared_key.destinations == record.destinations:
            yield handle, record


def check_idle_destinations(
    plan: Plan, manifest: Manifest, contexts: DeliveryContexts, permits: frozenset[Permission]
) -> IdleProblems:
    """Check now that each key's next rotation would be able to store its new secret.

    `keyctl rotate` does this so that a problem such as an expired Vault token shows today, and not
    only when a rotation is due. It also renews keyctl's tokens for the secret stores.

    A problem that a scheduled rotation is sure to hit is returned as a hold, which reports the key
    as blocked. Any other problem is returned as a warning.
    """
    problems = IdleProblems(holds=[], warnings=[])
    checker = DestinationChecker(plan, contexts)
    # A key that is replaced in this run, or whose work is blocked already, needs no check here.
    handles_to_skip = {change.handle for change in plan.new_keys} | plan.held_handles

    for handle, record in _idle_keys(plan.prior.state, plan, manifest):
        needs_check = handle not in handles_to_skip
        will_rotate_later = needs_check and _rotates_on_schedule(record)
        if will_rotate_later and _lacks_permission_to_run_command(record, permits):
            how_to_allow = plan.advisor.how_to_allow_commands()
            message = (
                f"{handle}: the next rotation delivers the secret to a `command` destination, "
                f"which needs your permission. To allow it, {how_to_allow}."
            )
            problems.warnings.append(warning(message))

        try:
            _renew_access(contexts, handle, record)  # Even a skipped key's token must not expire.
            if needs_check and _declares_destination(record):
                _check_future_delivery(checker, handle, record)
        except KeyctlError as error:
            if will_rotate_later:
                message = f"its next rotation would fail: {error}"
                problems.holds.append(Hold(handle, Action.REPLACE, message))
            else:
                problems.warnings.append(
                    warning(f"a later replacement of {handle} would fail: {error}")
                )
    return problems


def _check_future_delivery(checker: DestinationChecker, handle: str, record: KeyRecord) -> None:
    """Raise KeyctlError unless a new secret could be written to all of a key's destinations."""
    # The checker takes a change, and none is planned for this key, so make one that does nothing.
    empty_change = Update(handle, before=record, after=record)
    checker.check_delivery(empty_change, record)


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
        if isinstance(destination, ReadableSecret):
            destination.renew_access(contexts.for_handle(handle))


def completed_receipts(
    state: State, plan: Plan, manifest: Manifest, contexts: DeliveryContexts
) -> Iterator[tuple[str, KeyRecord]]:
    """Fill in the facts that earlier releases of keyctl left out of keys' delivery receipts.

    A receipt is the state's record of where and how a key's secret was written. Yield the handle
    and the updated record of each key whose receipt has changed. Keys in the middle of a rotation
    are skipped.
    """
    for handle, record in _idle_keys(state, plan, manifest):
        context = contexts.for_handle(handle)
        recorded_receipt = record.receipt or Receipt()

        updated = record._replace(receipt=recorded_receipt)
        for destination in contexts.effective_destinations(record.destinations):
            with suppress(KeyctlError):  # A destination that cannot be read adds no facts.
                receipt = _with_facts_from_destination(
                    updated, destination, context=context, plan=plan
                )
                updated = updated._replace(receipt=receipt)

        if updated.receipt != recorded_receipt:
            yield handle, updated


def _with_facts_from_destination(
    record: KeyRecord, destination: Destination, *, context: DeliveryContext, plan: Plan
) -> Receipt:
    """Return the receipt of a key's delivery, with details added that older releases left out.

    The receipt is the state's record of where and how the key's secret was written. Which detail
    may be missing depends on the kind of destination.
    """
    receipt = record.receipt or Receipt()
    # The write marker is a file's hash or a write's time, by which keyctl recognizes its own write.
    write_marker = receipt.write_marker_at(destination.label)
    if write_marker and isinstance(destination, EncryptedFile):
        # An older release computed the file's hash differently.
        return _with_file_hash_in_current_format(
            receipt, destination, context=context, recorded_hash=write_marker
        )

    # The other details cost a request to the secret store. An apply makes no such request for a
    # key that is not changing, and leaves that to `keyctl rotate`.
    if not plan.options.kind.is_rotate_command:
        return receipt

    if isinstance(destination, WriteOnlySecret):
        return _with_missing_write_marker(record, destination, context)
    if isinstance(destination, ReadableSecret):
        # Add the region, account or namespace in which the secret is found.
        live_key = plan.live.keys[record.id]
        return _with_confirmed_location(receipt, destination, context=context, key=live_key)
    return receipt


def _with_missing_write_marker(
    record: KeyRecord, destination: WriteOnlySecret, context: DeliveryContext
) -> Receipt:
    """Return the receipt of a key's delivery, with the store's write marker added if missing.

    Some stores never reveal a secret, but do show a marker, such as the time of the last write. If
    that marker changes later, keyctl knows that someone else has overwritten the secret.
    """
    receipt = record.receipt or Receipt()
    if receipt.write_marker_at(destination.label):
        return receipt
    if record.awaits_first_delivery:
        return receipt  # The key was imported, so the last write there was not keyctl's.

    write_marker = destination.current_write_marker(context)
    return receipt.with_write_marker(destination.label, write_marker)


def _with_confirmed_location(
    receipt: Receipt, destination: ReadableSecret, *, context: DeliveryContext, key: LiveKey
) -> Receipt:
    """Add to a delivery's receipt the region, account or namespace of its secret, if missing.

    This run may be set up for another location than the run that delivered the secret. So record
    this run's location only if the key's secret is really found there.
    """
    if receipt.location_at(destination.label):
        return receipt

    stored = destination.read_back(context)
    if stored and stored.matches_key(key.id, receipt, key.suffix):
        return receipt.with_location(destination.label, destination.current_location(context))
    return receipt


def _with_file_hash_in_current_format(
    receipt: Receipt, destination: EncryptedFile, *, context: DeliveryContext, recorded_hash: str
) -> Receipt:
    """Upgrade the hash by which a delivery's receipt recognizes the encrypted file keyctl wrote.

    Earlier releases hashed the whole file, so even a harmless `sops updatekeys` looked like someone
    else's write. The destination's methods call this hash a write marker.
    """
    is_unchanged = destination.has_write_marker(context, recorded_hash)
    if not is_unchanged:
        return receipt  # A new hash would pass off someone else's file as keyctl's.

    # A file that Git has broken by converting its line ends still matches the old hash. Do not
    # record that file as good.
    is_damaged = bool(destination.damage_remedy(context))
    if is_damaged:
        return receipt

    current_hash = destination.current_write_marker(context)
    return receipt.with_write_marker(destination.label, current_hash)
