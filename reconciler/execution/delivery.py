"""Gets a new key's secret to its destinations. Once any part is written, it only goes forward."""

import time
from contextlib import suppress
from typing import NamedTuple

from reconciler.core.errors import KeyctlError, LockLost
from reconciler.core.masking import Secret
from reconciler.execution import edits
from reconciler.execution.run import Run
from reconciler.model.changes import NewKey
from reconciler.model.credential import CREDENTIAL_PARTS, Credential, Receipt
from reconciler.model.destination import ContentUnknown, Destination, HalfWritten, tags_of
from reconciler.model.lifecycle import Keyring
from reconciler.model.record import KeyRecord

RETRY_PAUSES: tuple[float, ...] = (0.5, 1.0, 2.0, 4.0)


class Progress(NamedTuple):
    """How far an interrupted delivery came."""

    missing: frozenset[str]  # The tags of the destinations that are not known to hold the key.
    nowhere: bool  # Surely no destination holds any of it.
    credential: Credential | None  # Read back, if it can be.

    @property
    def can_finish(self) -> bool:
        return not self.missing or self.credential is not None


def progress(run: Run, handle: str, record: KeyRecord) -> Progress:
    context, receipt = run.contexts.for_handle(handle), record.receipt
    halves: dict[str, Secret] = {}
    if run.live.running_key_ids == {record.id}:
        halves = dict(
            zip(CREDENTIAL_PARTS, (run.connection.key_id, run.connection.secret), strict=True)
        )
    missing, nowhere = set(), not halves
    for destination in run.contexts.effective_destinations(record.destinations):
        try:
            held = destination.read_back(context)
        except KeyctlError as error:
            run.reporter.debug(str(error))
            nowhere, has_it = False, _was_written(run, handle, destination, receipt)
        else:
            has_it = held is not None and held.matches_key(record.id, receipt, None)
            if held and has_it:
                halves |= {
                    half: Secret(value)
                    for half in CREDENTIAL_PARTS
                    for value in held.values_for(half)
                }
                nowhere = False
        missing |= set() if has_it else {destination.tag}
    credential = None
    if len(halves) == len(CREDENTIAL_PARTS):
        name, organization = record.settings.name, run.cloud.organization_id
        credential = Credential(record.id, halves["keyId"], halves["keySecret"], name, organization)
    return Progress(frozenset(missing), nowhere, credential)


def _was_written(run: Run, handle: str, destination: Destination, receipt: Receipt | None) -> bool:
    if receipt is None or destination.tag in receipt.missing_tags:
        return False
    context = run.contexts.for_handle(
        handle
    )  # A file may have been lost with the machine that wrote it.
    is_file = destination.committed_file(context) is not None
    stamp = receipt.stamp_at(destination.label) or ""
    return not is_file or bool(receipt.pending_merge) or destination.has_stamp(context, stamp)


def begin(run: Run, change: NewKey, credential: Credential) -> None:
    """Save this before the first write."""
    missing = tags_of(run.contexts.effective_destinations(change.after.destinations))
    run.journal.transition(change.handle, Keyring.start_delivery)
    run.journal.transition(
        change.handle, Keyring.note_delivery, Receipt(credential.fingerprints, (), missing)
    )


def resume(run: Run, change: NewKey, record: KeyRecord) -> None:
    """Finish the delivery of a key that recovery has kept."""
    record = record.with_declared_locations(change.after.destinations)
    found = progress(run, change.handle, record)
    if not found.can_finish:
        raise KeyctlError(
            f"the secret of key {record.id} can no longer be read back. Run it again."
        )
    receipt = (record.receipt or Receipt())._replace(missing_tags=found.missing)
    run.journal.transition(change.handle, Keyring.note_delivery, receipt)
    context = run.contexts.for_handle(change.handle)
    files = (
        each.committed_file(context)
        for each in run.contexts.effective_destinations(record.destinations)
    )
    run.contexts.files_to_commit.update(filter(None, files))
    if found.credential:
        Delivery(run, change, found.credential, begun=True).complete()


class Delivery:
    """Of the handle's pending key. Its receipt says what is missing."""

    def __init__(
        self, run: Run, change: NewKey, credential: Credential, begun: bool = False
    ) -> None:
        self._run, self._change, self._credential = run, change, credential
        self._handle = change.handle
        self._written = begun  # Surely some part is.
        self._failures: dict[str, KeyctlError] = {}

    @property
    def _record(self) -> KeyRecord:
        pending = self._run.journal[self._handle].pending_create
        assert pending
        return pending.record

    @property
    def _receipt(self) -> Receipt:
        return self._record.receipt or Receipt()

    def _missing(self) -> list[Destination]:
        """What an earlier key did not reach goes first, so that failing again adds no key."""
        standby = self._run.journal[self._handle].standby_keys
        receipts = (old.create_record.receipt for old in standby if old.create_record)
        troubled = {tag for receipt in receipts if receipt for tag in receipt.missing_tags}
        declared = self._run.contexts.effective_destinations(self._change.after.destinations)
        missing = (each for each in declared if each.tag in self._receipt.missing_tags)
        return sorted(missing, key=lambda destination: destination.tag not in troubled)

    def complete(self) -> None:
        for pause in (*RETRY_PAUSES, None):
            for destination in self._missing():
                self._write(destination)
            if not self._missing():
                return
            if pause is None or not self._written:
                break
            time.sleep(pause)  # Not even a stop cuts this short: the secret is in hand only now.
        causes = " ".join(str(self._failures[each.tag]) for each in self._missing())
        stay = f"the new key {self._credential.id} and any old one stay valid"
        if not self._written:
            raise KeyctlError(
                f"{causes} It is unclear whether the secret arrived, so {stay}. The next apply "
                "finds out."
            )
        lacking = " and ".join(
            each.describe(self._run.contexts.for_handle(self._handle)) for each in self._missing()
        )
        raise KeyctlError(
            f"{causes} The secret is partly delivered, and is missing from {lacking}, so {stay}. "
            "The next apply or rotate finishes it."
        )

    def _write(self, destination: Destination) -> None:
        run, stamp, unmerged = self._run, None, self._receipt.pending_merge
        context = run.contexts.for_handle(self._handle)._replace(
            ownership=run.deliveries.ownership(self._change, destination),
            before_write=run.journal.confirm_lock,
        )
        try:
            stamp = destination.deliver(context, self._credential)
            if file := destination.committed_file(context):
                unmerged = run.publish([file]) or unmerged
        except LockLost:
            raise
        except KeyctlError as error:
            if not (isinstance(error, ContentUnknown) or self._written or self._failures):
                raise withdrawn(run, self._handle, self._credential.id, error) from None
            self._written |= isinstance(error, HalfWritten)
            self._failures[destination.tag] = error
            if (
                not isinstance(error, ContentUnknown)
                or destination.tag in progress(run, self._handle, self._record).missing
            ):
                return
        self._written = True
        run.contexts.files_to_commit.update(filter(None, [destination.committed_file(context)]))
        receipt = self._receipt.with_stamp(destination.label, stamp)
        with suppress(KeyctlError):
            receipt = receipt.with_location(
                destination.label, destination.current_location(context)
            )
        receipt = receipt._replace(
            missing_tags=receipt.missing_tags - {destination.tag}, pending_merge=unmerged
        )
        run.journal.transition(self._handle, Keyring.note_delivery, receipt)


def withdrawn(run: Run, handle: str, key_id: str, error: KeyctlError) -> KeyctlError:
    """Nobody has the pending key's secret, so it can go."""
    run.journal.transition(handle, Keyring.fail_delivery)
    try:
        edits.delete(run, handle, key_id)
    except KeyctlError:
        return KeyctlError(f"{error} The next apply removes the new key.")
    return KeyctlError(f"{error} The new key was removed; any old one is untouched.")
