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
    """Return the problems that would stop a later rotation from storing a key's new secret.

    keyctl renews its tokens for each working key's secret stores, so that they do not expire
    between rotations, and tests that it could write there.
    """
    problems = IdleProblems(holds=[], warnings=[])
    checker = DestinationChecker(plan, contexts)
    # Replacing a key tests its stores anyway, and a held (blocked) key is already reported.
    needs_only_renewal = {change.handle for change in plan.new_keys} | plan.held_handles

    for handle, record in _idle_keys(plan.prior.state, plan, manifest):
        if handle in needs_only_renewal:
            problems.warnings.extend(_renew_access_or_warn(contexts, handle, record))
            continue

        problems.warnings.extend(_warn_if_rotation_needs_permission(handle, record, plan, permits))
        try:
            _renew_access(contexts, handle, record)
            _check_future_delivery(checker, handle, record)
        except KeyctlError as error:
            _add_future_failure(problems, error, handle=handle, record=record)
    return problems


def _renew_access_or_warn(
    contexts: DeliveryContexts, handle: str, record: KeyRecord
) -> list[Diagnostic]:
    """Renew keyctl's tokens for a key's secret stores, and return a warning if that fails."""
    try:
        _renew_access(contexts, handle, record)
    except KeyctlError as error:
        return [_future_failure_warning(handle, error)]
    return []


def _add_future_failure(
    problems: IdleProblems, error: KeyctlError, *, handle: str, record: KeyRecord
) -> None:
    """Add to `problems` an error that would make the next replacement of a key fail."""
    if _rotates_on_schedule(record):
        # The failure is sure to come, so report the key as blocked (a hold).
        message = f"its next rotation would fail: {error}"
        problems.holds.append(Hold(handle, Action.REPLACE, message))
    else:
        problems.warnings.append(_future_failure_warning(handle, error))


def _future_failure_warning(handle: str, error: KeyctlError) -> Diagnostic:
    return warning(f"a later replacement of {handle} would fail: {error}")


def _warn_if_rotation_needs_permission(
    handle: str, record: KeyRecord, plan: Plan, permissions: frozenset[Permission]
) -> Iterator[Diagnostic]:
    """Warn if a key's scheduled rotation must run a command that the user has not allowed."""
    if _rotates_on_schedule(record) and _lacks_permission_to_run_command(record, permissions):
        how_to_allow = plan.advisor.how_to_allow_commands()
        yield warning(
            f"{handle}: the next rotation delivers the secret to a `command` destination, "
            f"which needs your permission. To allow it, {how_to_allow}."
        )


def _check_future_delivery(checker: DestinationChecker, handle: str, record: KeyRecord) -> None:
    """Check that a key's next secret could be written to its files and stores, or raise.

    If the manifest names no file or store for the key, its secret goes to a default folder on
    whichever machine replaces the key. That need not be this machine, so such a key is not tested.
    """
    uses_only_default_folder = all(destination.is_default for destination in record.destinations)
    if uses_only_default_folder:
        return

    # The checker takes a change, and none is planned for this key, so make one that does nothing.
    empty_change = Update(handle, before=record, after=record)
    checker.check_delivery(empty_change, record)


def _rotates_on_schedule(record: KeyRecord) -> bool:
    return bool(record.schedule and record.schedule.every)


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
    """Yield the name and the updated record of each key whose receipt could be made more complete.

    A receipt says where and how a key's secret was written. Earlier releases of keyctl left out
    some details, such as the region. Keys in the middle of a rotation are skipped.
    """
    for handle, record in _idle_keys(state, plan, manifest):
        old_receipt = record.receipt or Receipt()
        new_receipt = _complete_receipt(record, handle=handle, contexts=contexts, plan=plan)
        if new_receipt != old_receipt:
            yield handle, record._replace(receipt=new_receipt)


def _complete_receipt(
    record: KeyRecord, *, handle: str, contexts: DeliveryContexts, plan: Plan
) -> Receipt:
    """Return a key's receipt, with the details added that earlier releases did not record.

    A receipt is keyctl's note of where it stored the key's secret. For example, if an old receipt
    lacks the AWS region, keyctl finds the secret in AWS and adds that region.
    """
    context = contexts.for_handle(handle)
    receipt = record.receipt or Receipt()
    for destination in contexts.effective_destinations(record.destinations):
        with suppress(KeyctlError):  # A file or store that cannot be read adds nothing.
            receipt = _with_details_from(
                receipt, destination, record=record, context=context, plan=plan
            )
    return receipt


def _with_details_from(
    receipt: Receipt,
    destination: Destination,
    *,
    record: KeyRecord,
    context: DeliveryContext,
    plan: Plan,
) -> Receipt:
    """Bring keyctl's note of a stored secret (`receipt`) up to date from one file or store.

    Earlier releases noted less. What can be added depends on the kind of `destination`.
    """
    if isinstance(destination, EncryptedFile):
        old_hash = receipt.write_marker_at(destination.label)  # A file's write marker is its hash.
        if old_hash:
            return _with_file_rehashed(receipt, destination, context=context, old_hash=old_hash)

    # Asking a store costs a request, so only `keyctl rotate` does it.
    if not plan.options.kind.is_rotate_command:
        return receipt

    if isinstance(destination, WriteOnlySecret):
        keyctl_has_written_secret = not record.awaits_first_delivery
        if keyctl_has_written_secret:
            return _with_last_write_noted(receipt, destination, context)
    elif isinstance(destination, ReadableSecret):
        live_key = plan.live.keys[record.id]
        return _with_confirmed_location(receipt, destination, context=context, key=live_key)
    return receipt


def _with_last_write_noted(
    receipt: Receipt, destination: WriteOnlySecret, context: DeliveryContext
) -> Receipt:
    """Add the time or version of a secret's last write to keyctl's note of it (`receipt`).

    If that marker changes later, keyctl knows that someone else has overwritten the secret.
    """
    is_already_noted = bool(receipt.write_marker_at(destination.label))
    if is_already_noted:
        return receipt

    # The secret cannot be read back, so keyctl has to assume that the last write was its own.
    write_marker = destination.current_write_marker(context)
    return receipt.with_write_marker(destination.label, write_marker)


def _with_confirmed_location(
    receipt: Receipt, destination: ReadableSecret, *, context: DeliveryContext, key: LiveKey
) -> Receipt:
    """Return a delivery record (receipt), completed with the secret store's location.

    A location is a region, account or namespace. This run's location may differ from that of the
    run that delivered the secret, so it is recorded only if the key's secret is found there.
    """
    is_already_recorded = bool(receipt.location_at(destination.label))
    if is_already_recorded:
        return receipt

    stored = destination.read_back(context)
    secret_is_here = stored and stored.matches_key(key.id, receipt, key.suffix)
    if not secret_is_here:
        return receipt
    return receipt.with_location(destination.label, destination.current_location(context))


def _with_file_rehashed(
    receipt: Receipt, file: EncryptedFile, *, context: DeliveryContext, old_hash: str
) -> Receipt:
    """Return keyctl's note of a stored secret (`receipt`), with an encrypted file's hash renewed.

    keyctl notes the hash, which it calls a write marker, to detect tampering. Earlier releases
    hashed the whole file, so even a harmless `sops updatekeys` looked like tampering.
    """
    if not file.has_write_marker(context, old_hash):
        return receipt  # Someone has changed the file, and a new hash would hide that.

    # The check above ignores line ends, but Git can break the file by converting them to CRLF.
    has_broken_line_ends = bool(file.damage_remedy(context))
    if has_broken_line_ends:
        return receipt  # A new hash would describe the broken file, not the one that keyctl wrote.

    new_hash = file.current_write_marker(context)
    return receipt.with_write_marker(file.label, new_hash)
