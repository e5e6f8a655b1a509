"""Checks every destination before any key is created."""

from collections.abc import Iterator

from reconciler.core.errors import Diagnostic, KeyctlError, warning
from reconciler.destinations import DeliveryContexts
from reconciler.destinations.store import SecretStore
from reconciler.execution import moves
from reconciler.model.changes import Change, Import, Move, NewKey, Update
from reconciler.model.credential import StoredValues, StoreLocation
from reconciler.model.destination import (
    ContentUnknown,
    DeliveryContext,
    Destination,
    slots_of,
)
from reconciler.model.hosted_secret import OutOfUse, ReadableSecret, stated_location
from reconciler.model.keys import LiveKey
from reconciler.model.lifecycle import Cause, Keyring
from reconciler.model.record import KeyRecord
from reconciler.planning.new_credential import how_to_force_replacement, with_advice_to_revoke
from reconciler.planning.ownership import DeliveryHistory
from reconciler.plans.plan import Plan


def check_destinations(plan: Plan, contexts: DeliveryContexts) -> Iterator[Diagnostic]:
    """Check, before a plan is applied, that each change can store its secret as declared.

    Yield an error for each change that cannot, and any warnings about imported keys.
    """
    checker = DestinationChecker(plan, contexts)
    for change in plan.changes:
        try:
            checker.check_change(change)
        except KeyctlError as error:
            message = with_advice_to_revoke(str(error), change, plan.live, plan.advisor)
            yield Diagnostic(f"{change.handle}: {message}").for_handles(change.handle)
        yield from checker.warn_about_imported_key(change)


class DestinationChecker:
    """Checks the destinations of one plan's changes. It changes nothing that they hold."""

    def __init__(self, plan: Plan, contexts: DeliveryContexts) -> None:
        self._plan = plan
        self._contexts = contexts
        self._delivery_history = DeliveryHistory(plan)

    def check_change(self, change: Change) -> None:
        """Check, before a change is applied, that the places which store its secret are usable.

        Raise KeyctlError if a write there would fail, or would go to the wrong region or account.
        """
        if isinstance(change, NewKey):
            self.check_delivery(change, change.after)
        elif isinstance(change, Move):  # The key is renamed in the manifest.
            self._check_file_moves(change)

        if not isinstance(change, Update | Move):
            return

        # The manifest's `secret` field says where the secret is stored. If that field was edited
        # for an existing key, check that the secret really is in the region or account that it
        # names.
        edits_destinations = "secret" in change.fields
        # Taking a key's access away is urgent, so this check must not block such a change.
        if edits_destinations and not change.revokes:
            self._check_declared_locations(change)

    def check_delivery(self, change: Change, record: KeyRecord) -> None:
        """Raise KeyctlError unless a new secret could be stored wherever `record` asks for it.

        Each place must be in the expected region or account, be writable, and hold nobody else's
        data.
        """
        for destination in self._contexts.effective_destinations(record.destinations):
            context = self._context_for_write(change, destination)
            self._check_location(change, destination, context)
            _check_write(destination, context)

    def _check_file_moves(self, move: Move) -> None:
        """Raise KeyctlError if renaming a moved key's files would overwrite something else."""
        for file_move in moves.pending_file_moves(self._contexts, move, self._plan.managed_key_ids):
            destination = file_move.new_destination
            destination.check_overwrite(self._context_for_write(move, destination))

    def _check_declared_locations(self, change: Update | Move) -> None:
        """Raise KeyctlError if a secret is not in the location that the manifest names for it.

        A location is a region, account or namespace. Destinations that name none are skipped.
        """
        context = self._contexts.for_handle(change.handle)
        for destination in self._contexts.effective_destinations(change.after.destinations):
            if stated_location(destination):
                self._check_location(change, destination, context)

    def _context_for_write(self, change: Change, destination: Destination) -> DeliveryContext:
        """Return the handle's delivery context, with what keyctl may overwrite there."""
        ownership = self._delivery_history.ownership(change, destination)
        return self._contexts.for_handle(change.handle)._replace(ownership=ownership)

    def _check_location(
        self, change: Change, destination: Destination, context: DeliveryContext
    ) -> None:
        """Raise KeyctlError if a new secret might go to the wrong region, account or namespace.

        That location often comes from environment variables, so it can differ from the last run's.
        The key's users would then never find the new secret.
        """
        if not isinstance(destination, ReadableSecret):
            return  # Only a secret store that keyctl can read allows these checks.

        recorded_keys = self._plan.prior[change.handle]
        destination.check_location(context, _recorded_location(recorded_keys, destination))
        # If the previous secret is missing here, that too suggests a wrong location.
        self._require_last_secret_in_place(change, destination, context)

    def _require_last_secret_in_place(
        self, change: Change, destination: ReadableSecret, context: DeliveryContext
    ) -> None:
        """Raise KeyctlError if the secret that keyctl last delivered to a destination is gone.

        This run may then be looking in the wrong place, such as another AWS account, where the
        key's users would never see a new secret.
        """
        # `--replace` treats the key as leaked, so a missing secret must not stop its replacement.
        user_passed_replace = isinstance(change, NewKey) and change.cause is Cause.SUSPECTED_LEAK
        if user_passed_replace or change.before is None:
            return

        # Adding a detail such as a region to the manifest must not make the destination look new.
        last_key = change.before.with_declared_locations([destination])
        if _secret_has_vanished(last_key, destination, context):
            raise self._vanished_secret_error(change.handle, last_key, destination)

    def _vanished_secret_error(
        self, handle: str, last_key: KeyRecord, destination: ReadableSecret
    ) -> KeyctlError:
        """Build the error that says that a key's secret is gone, and how the user can go on."""
        # The error suggests `--replace`, which deletes the old key at once. That would lock
        # keyctl out if it is logged in with that key.
        keyctl_uses_this_key = last_key.id in self._plan.live.running_key_ids
        caveat = ""
        if keyctl_uses_this_key:
            caveat = " Do that with another admin key, because keyctl runs with the old key."
        how_to_replace = how_to_force_replacement(handle, last_key, self._plan.advisor)
        return KeyctlError(
            f"{destination.label} no longer has the secret that keyctl delivered, so this run "
            "may be looking in a different place than the key's users do. Check this run's "
            "environment variables and options, or restore the secret. To deliver here anyway, "
            f"and end the old key at once, {how_to_replace}.{caveat}"
        )

    def warn_about_imported_key(self, change: Change) -> Iterator[Diagnostic]:
        """Warn about each secret store that lacks the secret of a key that was made outside keyctl.

        Say an app has the imported key's secret in a config file. keyctl will write the next secret
        to Vault, so the app must start to read Vault.
        """
        if change.before is None or change.after is None:
            return  # A first create or a delete neither imports nor replaces a key.

        if isinstance(change, Import):
            when_secret_is_written = "the next rotation"
        elif isinstance(change, NewKey) and change.before.awaits_first_delivery:
            when_secret_is_written = "this run"  # It replaces a key that was imported earlier.
        else:
            return

        for destination in self._contexts.effective_destinations(change.after.destinations):
            if self._is_known_to_lack_key(destination, change.handle, change.before.id):
                yield warning(
                    f"{change.handle}: {when_secret_is_written} makes the first delivery to "
                    f"{destination.label}. Once the new secret is there, have the key's users read "
                    "it, so that they keep working when the imported key ends."
                )

    def _is_known_to_lack_key(self, destination: Destination, handle: str, key_id: str) -> bool:
        """Return whether keyctl can read a secret store, and finds a key's credential missing."""
        if not isinstance(destination, ReadableSecret):
            return False
        try:
            stored = destination.read_back(self._contexts.for_handle(handle))
        except KeyctlError:
            return False

        key = self._plan.live.keys[key_id]
        return stored is None or not _may_be_credential_of(key, stored)


def _may_be_credential_of(key: LiveKey, stored: StoredValues) -> bool:
    """Return whether the values from a secret store include a login name that fits an API key.

    The API reveals only the last characters of a key's login name (`suffix`).
    """
    login_names = stored.values_for("keyId")  # This is ClickHouse's term for the login name.
    if not key.suffix:
        return bool(login_names)  # With nothing to compare, any login name may be the key's.
    return any(name.endswith(key.suffix) for name in login_names)


def _check_write(destination: Destination, context: DeliveryContext) -> None:
    """Raise KeyctlError if a write to a destination would fail, or would lose someone's data."""
    try:
        destination.check_writable(context)
        destination.check_overwrite(context)
    except OutOfUse as error:  # The stored secret has been disabled or deleted.
        if not _may_write_over_disabled_secret(destination, context, error):
            raise


def _may_write_over_disabled_secret(
    destination: Destination, context: DeliveryContext, error: OutOfUse
) -> bool:
    """Return whether keyctl may write to a secret that `error` reports as disabled or deleted.

    keyctl may do so only with `--replace`, and only if the secret holds nobody else's data.
    """
    assert isinstance(destination, SecretStore)  # No other kind of destination raises this error.
    # The new key has no ID yet, because this check runs before the key is created.
    return destination.may_replace_disabled(context, error.version_id, new_key_id=None)


def _recorded_location(keyring: Keyring, destination: Destination) -> StoreLocation:
    """Return the region, account or namespace in which keyctl last used a secret store.

    `destination` is the store. `keyring` has the records of one manifest entry's keys, and the
    current key's record is tried first.
    """
    for record in keyring.delivered_records:
        location = record.delivered_location(destination)
        if location:
            return location
    return ()  # A location is a tuple of (setting, value) pairs, so this means "unknown".


def _secret_has_vanished(
    last_key: KeyRecord, destination: ReadableSecret, context: DeliveryContext
) -> bool:
    """Return whether keyctl once wrote a key's secret to a destination that is now empty.

    Return False if the destination cannot be read.
    """
    if last_key.awaits_first_delivery:
        return False  # The key was imported, so keyctl has never written its secret anywhere.

    # A slot identifies where one value is stored, such as one field of a secret in a store.
    was_delivered_here = bool(destination.slots & slots_of(last_key.destinations))
    if not was_delivered_here:
        return False

    try:
        return destination.read_back(context) is None
    except ContentUnknown:
        return False
