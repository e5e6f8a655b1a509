"""Delivers a new key's secret to its destinations.

Once any part of the secret has been written, a delivery is never undone. It only goes forward.
"""

import time
from contextlib import suppress

from reconciler.core.errors import KeyctlError, LockLost
from reconciler.destinations.encrypted import EncryptedFile
from reconciler.execution.deletion import delete_key
from reconciler.execution.delivery_progress import check_progress
from reconciler.execution.run import Run
from reconciler.model.changes import NewKey
from reconciler.model.credential import Credential, Receipt
from reconciler.model.destination import (
    ContentUnknown,
    DeliveryContext,
    Destination,
    HalfWritten,
    destination_ids,
)
from reconciler.model.lifecycle import Keyring
from reconciler.model.record import KeyRecord
from reconciler.planning.new_credential import with_advice_to_revoke

RETRY_PAUSES: tuple[float, ...] = (0.5, 1.0, 2.0, 4.0)


def record_start(run: Run, change: NewKey, credential: Credential) -> None:
    """Record that the delivery of a new secret is starting, with every destination still to do.

    The caller must save this before it writes to any destination. If the process is then killed,
    the next run knows that someone may have the secret, and does not simply delete the key.
    """
    destinations = run.contexts.effective_destinations(change.after.destinations)
    receipt = Receipt(
        fingerprints=credential.fingerprints, missing_destination_ids=destination_ids(destinations)
    )
    run.journal.transition(change.handle, Keyring.start_delivery)  # Sets the stage.
    run.journal.transition(change.handle, Keyring.note_delivery, receipt)  # Stores the receipt.


def resume(run: Run, change: NewKey, record: KeyRecord) -> None:
    """Finish delivering a key that an interrupted run created.

    This run never got the secret from the API, so it reads the secret back from a destination that
    has it, and copies it to the destinations that lack it.
    """
    # The user may since have added a region, an account or a namespace to a destination.
    record = record.with_declared_locations(change.after.destinations)
    progress = check_progress(run, change.handle, record)
    if progress.missing_destination_ids and progress.credential is None:
        # The next run decides afresh what to do with this key.
        raise KeyctlError(
            f"the secret of key {record.id} can no longer be read back, so keyctl cannot finish "
            "delivering it. Run the same command or job again."
        )

    # Record which destinations still lack the secret. Only those are written below.
    old_receipt = record.receipt or Receipt()
    receipt = old_receipt._replace(missing_destination_ids=progress.missing_destination_ids)
    run.journal.transition(change.handle, Keyring.note_delivery, receipt)

    _note_files_of_interrupted_run(run, change, record)
    if progress.credential:
        Delivery(run, change, progress.credential, something_was_stored=True).complete()


def _note_files_of_interrupted_run(run: Run, change: NewKey, record: KeyRecord) -> None:
    """Note that a key's secret files need a commit, which an interrupted run may not have made."""
    context = run.contexts.for_handle(change.handle)
    for destination in run.contexts.effective_destinations(record.destinations):
        _note_file_to_commit(run, destination, context)


def delete_undelivered_key(run: Run, handle: str, key_id: str) -> str:
    """Try to delete a new key whose secret reached nobody. Return a sentence for the user."""
    # Record the failure first, so that the next run deletes the key if this attempt fails.
    run.journal.transition(handle, Keyring.fail_delivery)
    try:
        delete_key(run, handle, key_id)
    except KeyctlError:
        return "The new key's secret was not delivered, so the next apply deletes that key."
    return (
        "The new key was deleted, because its secret was not delivered. Any old key is untouched."
    )


def _note_file_to_commit(run: Run, destination: Destination, context: DeliveryContext) -> None:
    """If the destination is a file that belongs in Git, add it to the run's files to commit."""
    if isinstance(destination, EncryptedFile):
        run.contexts.files_to_commit.add(destination.file_path(context))


class Delivery:
    """The delivery of a handle's pending key. The key's receipt says what is still missing."""

    def __init__(
        self,
        run: Run,
        change: NewKey,
        credential: Credential,
        *,
        something_was_stored: bool = False,
    ) -> None:
        """Prepare to deliver the credential of the new key that `change` asks for.

        Pass `something_was_stored` when resuming an interrupted run that had begun to write.
        """
        self._run = run
        self._change = change
        self._handle = change.handle
        self._credential = credential
        # True once it is certain that some destination holds at least a part of the credential.
        self._something_was_stored = something_was_stored
        self._errors_by_destination_id: dict[str, KeyctlError] = {}

    @property
    def _record(self) -> KeyRecord:
        pending_create = self._run.journal[self._handle].pending_create
        assert pending_create
        return pending_create.record

    @property
    def _receipt(self) -> Receipt:
        return self._record.receipt or Receipt()

    def complete(self) -> None:
        """Write the secret to every destination that lacks it, or raise KeyctlError.

        Once anything has been stored, the new key may be in use and the delivery cannot be undone.
        So from then on, failed writes are retried.
        """
        self._write_to_missing_destinations()

        for seconds in RETRY_PAUSES:
            should_retry = self._missing_destinations() and self._something_was_stored
            if not should_retry:
                break
            # Not even a request to stop cuts this pause short, because only this run has the
            # secret in memory.
            time.sleep(seconds)
            self._write_to_missing_destinations()

        if self._missing_destinations():
            raise KeyctlError(self._describe_incomplete_delivery())

    def _write_to_missing_destinations(self) -> None:
        for destination in self._missing_destinations():
            self._write(destination)

    def _missing_destinations(self) -> list[Destination]:
        """List the destinations that still lack the secret, starting with the likeliest to fail.

        If the very first write fails, nobody has the secret yet, so keyctl can still undo
        everything by deleting the new key.
        """
        declared = self._run.contexts.effective_destinations(self._change.after.destinations)
        missing_ids = self._receipt.missing_destination_ids  # The receipt tracks this delivery.
        failed_ids = self._destinations_that_failed_before()

        missing = [destination for destination in declared if destination.id in missing_ids]
        likely_to_fail = [destination for destination in missing if destination.id in failed_ids]
        others = [destination for destination in missing if destination.id not in failed_ids]
        return likely_to_fail + others

    def _destinations_that_failed_before(self) -> set[str]:
        """Return the IDs of the destinations that this entry's earlier keys failed to reach."""
        # A key whose secret may have reached only some destinations is kept "on standby".
        partly_delivered_keys = self._run.journal[self._handle].standby_keys

        failed_ids: set[str] = set()
        for key in partly_delivered_keys:
            record = key.create_record  # The key as it was recorded when its delivery stopped.
            if record and record.receipt:
                failed_ids.update(record.receipt.missing_destination_ids)
        return failed_ids

    def _write(self, destination: Destination) -> None:
        """Write the new key's secret to one file or store, and record the success or the failure.

        A write returns a marker, such as a version, by which to recognize it later. A file is also
        published through Git, which may leave a pull request to merge.
        """
        context = self._context_for_write(destination)
        write_marker = None
        pending_merge = self._receipt.pending_merge  # What earlier writes left to merge, if any.

        try:
            write_marker = destination.deliver(context, self._credential)
            if isinstance(destination, EncryptedFile):
                new_pending_merge = self._run.publish_files([destination.file_path(context)])
                if new_pending_merge:
                    pending_merge = new_pending_merge
            has_arrived = True
        except LockLost:
            raise  # Another run may hold the state's lock now, so stop at once.
        except KeyctlError as error:
            if self._surely_reached_nobody(error):
                raise KeyctlError(self._delete_new_key_and_explain(error)) from None
            self._remember_failed_write(destination, error)
            # The write may have worked, with only its reply lost.
            has_arrived = self._arrived_despite_error(destination, error)

        if has_arrived:
            self._record_write(
                destination, context, write_marker=write_marker, pending_merge=pending_merge
            )

    def _context_for_write(self, destination: Destination) -> DeliveryContext:
        """Return the handle's delivery context, with the two safeguards that a write needs.

        A write may replace only values that keyctl wrote, and only while this run holds the lock.
        """
        return self._run.contexts.for_handle(self._handle)._replace(
            ownership=self._run.delivery_history.ownership(self._change, destination),
            before_write=self._run.journal.confirm_lock,
        )

    def _surely_reached_nobody(self, error: KeyctlError) -> bool:
        """After a write failed with `error`, return whether the secret is certainly nowhere."""
        earlier_write_failed = bool(self._errors_by_destination_id)
        is_first_write = not self._something_was_stored and not earlier_write_failed
        may_have_arrived = isinstance(error, ContentUnknown)
        return is_first_write and not may_have_arrived

    def _delete_new_key_and_explain(self, error: KeyctlError) -> str:
        """Try to delete the new key after its delivery failed. Return the message for the user."""
        deletion_report = delete_undelivered_key(self._run, self._handle, self._credential.id)
        # If the new key was to replace a leaked key, warn that the leaked key still works.
        return with_advice_to_revoke(
            f"{error} {deletion_report}", self._change, self._run.live, self._run.advisor
        )

    def _remember_failed_write(self, destination: Destination, error: KeyctlError) -> None:
        """Keep a write's error for the final message, and note if the write stored some values."""
        if isinstance(error, HalfWritten):
            self._something_was_stored = True
        self._errors_by_destination_id[destination.id] = error

    def _arrived_despite_error(self, destination: Destination, error: KeyctlError) -> bool:
        """After a failed write, read the destination back and return whether it has the secret.

        A write can take effect although it reports an error, for example if its reply is lost.
        """
        may_have_arrived = isinstance(error, ContentUnknown)
        if not may_have_arrived:
            return False

        progress = check_progress(self._run, self._handle, self._record)
        return destination.id not in progress.missing_destination_ids

    def _record_write(
        self,
        destination: Destination,
        context: DeliveryContext,
        *,
        write_marker: str | None,
        pending_merge: str | None,
    ) -> None:
        """Record that one destination now holds the new key's secret.

        `write_marker` is a hash or a time by which to recognize this write later. For a file in
        Git, `pending_merge` names the pull request or commit that has yet to reach the main branch.
        """
        self._something_was_stored = True
        _note_file_to_commit(self._run, destination, context)

        # The receipt is the state's record of this delivery.
        receipt = self._receipt.with_write_marker(destination.label, write_marker)
        with suppress(KeyctlError):  # The write counts even if its location cannot be found out.
            location = destination.current_location(context)
            receipt = receipt.with_location(destination.label, location)

        still_missing = receipt.missing_destination_ids - {destination.id}
        receipt = receipt._replace(
            missing_destination_ids=still_missing, pending_merge=pending_merge
        )
        self._run.journal.transition(self._handle, Keyring.note_delivery, receipt)

    def _describe_incomplete_delivery(self) -> str:
        """Tell the user why some destinations lack the secret, and what happens next."""
        missing = self._missing_destinations()
        errors = " ".join(
            str(self._errors_by_destination_id[destination.id]) for destination in missing
        )
        consequence = f"the new key {self._credential.id} and any old key stay valid"
        if not self._something_was_stored:
            # No write is known to have worked, but one failed in a way that leaves room for doubt.
            return (
                f"{errors} It is unclear whether the secret arrived, so {consequence}. The next "
                "apply checks whether the secret arrived."
            )

        context = self._run.contexts.for_handle(self._handle)
        names = " and ".join(destination.describe(context) for destination in missing)
        return (
            f"{errors} The secret is partly delivered, and is missing from {names}, so "
            f"{consequence}. The next apply or rotate finishes the delivery."
        )
