"""Checks every destination before any key is created."""

from collections.abc import Iterator

from reconciler.core.errors import Diagnostic, KeyctlError, warning
from reconciler.destinations import DeliveryContexts
from reconciler.execution import moves
from reconciler.model.changes import Change, Import, Move, NewKey, Update
from reconciler.model.credential import StoreLocation
from reconciler.model.destination import (
    Category,
    ContentUnknown,
    DeliveryContext,
    Destination,
    slots_of,
)
from reconciler.model.lifecycle import Cause, Keyring
from reconciler.model.record import KeyRecord
from reconciler.planning.ownership import DeliveryHistory
from reconciler.plans.plan import Plan


def check_destinations(plan: Plan, contexts: DeliveryContexts) -> Iterator[Diagnostic]:
    """Yield an error for each change whose destinations would fail it, and any warnings."""
    checker = DestinationChecker(plan, contexts)
    for change in plan.changes:
        try:
            checker.check_change(change)
        except KeyctlError as error:
            yield Diagnostic(f"{change.handle}: {error}").for_handles(change.handle)
        yield from checker.warn_about_imported_key(change)


class DestinationChecker:
    """Checks the destinations of one plan's changes. It changes nothing that they hold."""

    def __init__(self, plan: Plan, contexts: DeliveryContexts) -> None:
        self._plan = plan
        self._contexts = contexts
        self._delivery_history = DeliveryHistory(plan)

    def check_change(self, change: Change) -> None:
        """Raise KeyctlError if one of its destinations stands in the way of a change."""
        if isinstance(change, NewKey):
            self.check_delivery(change, change.after)
        elif isinstance(change, Move):
            self._check_file_moves(change)

        # No destination may hold up a change that takes access away.
        if isinstance(change, Update | Move) and "secret" in change.fields and not change.revokes:
            self._check_declared_locations(change)

    def check_delivery(self, change: Change, record: KeyRecord) -> None:
        """Raise KeyctlError unless a new secret could be written to all the key's destinations."""
        for destination in self._contexts.effective_destinations(record.destinations):
            context = self._context_for_write(change, destination)
            self._check_location(change, destination, context)
            destination.check_writable(context)
            destination.check_overwrite(context)

    def _check_file_moves(self, move: Move) -> None:
        """Raise KeyctlError if renaming a moved key's files would overwrite something else."""
        for file_move in moves.pending_file_moves(self._contexts, move, self._plan.managed_key_ids):
            destination = file_move.new_destination
            destination.check_overwrite(self._context_for_write(move, destination))

    def _check_declared_locations(self, change: Update | Move) -> None:
        """Check each destination for which the manifest names a region, account or namespace."""
        context = self._contexts.for_handle(change.handle)
        for destination in self._contexts.effective_destinations(change.after.destinations):
            if destination.location:
                self._check_location(change, destination, context)

    def _context_for_write(self, change: Change, destination: Destination) -> DeliveryContext:
        """Return the handle's delivery context, with what keyctl may overwrite there."""
        ownership = self._delivery_history.ownership(change, destination)
        return self._contexts.for_handle(change.handle)._replace(ownership=ownership)

    def _check_location(
        self, change: Change, destination: Destination, context: DeliveryContext
    ) -> None:
        """Raise KeyctlError if this run may write a secret elsewhere than the key's users look."""
        keyring = self._plan.prior[change.handle]
        destination.check_location(context, _last_delivered_location(keyring, destination))

        # `--replace` is the user's way to deliver even though the last secret has vanished.
        is_forced = isinstance(change, NewKey) and change.cause is Cause.SUSPECTED_LEAK
        if is_forced or change.before is None:
            return

        last_key = change.before.with_declared_locations([destination])
        if _secret_has_vanished(last_key, destination, context):
            is_running_key = last_key.id in self._plan.live.running_key_ids
            caveat = ", with another admin key" if is_running_key else ""
            raise KeyctlError(
                f"{destination.label} no longer has the secret that keyctl delivered, so this run "
                "may be looking in another place than the key's users. Check its environment, or "
                "restore the secret. To deliver here anyway, and end the old key at once, "
                f"{last_key.how_to_replace(change.handle)}{caveat}."
            )

    def warn_about_imported_key(self, change: Change) -> Iterator[Diagnostic]:
        """Warn about each destination that an imported key is given, but that does not hold it."""
        if change.before is None or change.after is None:
            return
        is_first_delivery = isinstance(change, NewKey) and change.before.awaits_first_delivery
        if not isinstance(change, Import) and not is_first_delivery:
            return

        for destination in self._contexts.effective_destinations(change.after.destinations):
            if self._is_known_to_lack_key(destination, change.handle, change.before.id):
                yield warning(
                    f"{change.handle}: {destination.label} does not hold the imported key, so "
                    "its users may read it from somewhere else, and miss the next one."
                )

    def _is_known_to_lack_key(self, destination: Destination, handle: str, key_id: str) -> bool:
        """Return whether a destination can be read, and proves not to hold a key's credential."""
        if destination.category is not Category.READABLE:
            return False
        try:
            stored = destination.read_back(self._contexts.for_handle(handle))
        except KeyctlError:
            return False

        # The API shows only the last characters of a Key ID, so compare those.
        suffix = self._plan.live.keys[key_id].suffix or ""
        if stored is None:
            return True
        return not any(value.endswith(suffix) for value in stored.values_for("keyId"))


def _last_delivered_location(keyring: Keyring, destination: Destination) -> StoreLocation:
    """Return the region, account or namespace where a handle's secret went, if that is recorded."""
    for record in keyring.delivered_records:
        location = record.delivered_location(destination)
        if location:
            return location
    return ()


def _secret_has_vanished(
    last_key: KeyRecord, destination: Destination, context: DeliveryContext
) -> bool:
    """Return whether keyctl delivered a key to this destination, which proves to be empty."""
    if last_key.awaits_first_delivery or destination.category is not Category.READABLE:
        return False

    was_delivered_here = bool(destination.slots & slots_of(last_key.destinations))
    if not was_delivered_here:
        return False

    try:
        return destination.read_back(context) is None
    except ContentUnknown:
        return False
