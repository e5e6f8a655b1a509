"""Gets a new key's secret to its destinations. Once any part is written, it only goes forward."""

import time
from contextlib import suppress
from typing import NamedTuple

from reconciler.core.errors import KeyctlError, LockLost
from reconciler.core.masking import Secret
from reconciler.execution import edits
from reconciler.execution.run import Run
from reconciler.model.changes import NewKey
from reconciler.model.credential import HALVES, Credential, Receipt
from reconciler.model.destination import Destination, HalfWritten, Unclear, tags
from reconciler.model.lifecycle import Keyring
from reconciler.model.record import Record

RETRY_PAUSES: tuple[float, ...] = (0.5, 1.0, 2.0, 4.0)


class Progress(NamedTuple):
    """How far an interrupted delivery came."""

    missing: frozenset[str]  # The tags of the destinations that are not known to hold the key.
    nowhere: bool  # Surely no destination holds any of it.
    credential: Credential | None  # Read back, if it can be.

    @property
    def can_finish(self) -> bool:
        return not self.missing or self.credential is not None


def progress(run: Run, handle: str, record: Record) -> Progress:
    context, receipt = run.contexts.of(handle), record.receipt
    halves: dict[str, Secret] = {}
    if run.live.own == {record.id}:
        halves = dict(zip(HALVES, (run.connection.key_id, run.connection.secret), strict=True))
    missing, nowhere = set(), not halves
    for destination in run.contexts.resolve(record.destinations):
        try:
            held = destination.read_back(context)
        except KeyctlError as error:
            run.reporter.debug(str(error))
            nowhere, has_it = False, _was_written(run, handle, destination, receipt)
        else:
            has_it = held is not None and held.is_key(record.id, receipt, None)
            if held and has_it:
                halves |= {half: Secret(value) for half in HALVES for value in held.of(half)}
                nowhere = False
        missing |= set() if has_it else {destination.tag}
    credential = None
    if len(halves) == len(HALVES):
        name, organization = record.settings.name, run.cloud.organization_id
        credential = Credential(record.id, halves["keyId"], halves["keySecret"], name, organization)
    return Progress(frozenset(missing), nowhere, credential)


def _was_written(run: Run, handle: str, destination: Destination, receipt: Receipt | None) -> bool:
    if receipt is None or destination.tag in receipt.missing:
        return False
    context = run.contexts.of(handle)  # A file may have been lost with the machine that wrote it.
    is_file = destination.committed(context) is not None
    stamp = receipt.stamp_at(destination.label) or ""
    return not is_file or bool(receipt.unmerged) or destination.has_stamp(context, stamp)


def begin(run: Run, change: NewKey, credential: Credential) -> None:
    """Save this before the first write."""
    missing = tags(run.contexts.resolve(change.after.destinations))
    run.journal.step(change.handle, Keyring.start_delivery)
    run.journal.step(
        change.handle, Keyring.note_delivery, Receipt(credential.fingerprints, (), missing)
    )


def resume(run: Run, change: NewKey, record: Record) -> None:
    """Finish the delivery of a key that recovery has kept."""
    record = record.placed_as(change.after.destinations)
    found = progress(run, change.handle, record)
    if not found.can_finish:
        raise KeyctlError(
            f"the secret of key {record.id} can no longer be read back. Run it again."
        )
    receipt = (record.receipt or Receipt())._replace(missing=found.missing)
    run.journal.step(change.handle, Keyring.note_delivery, receipt)
    context = run.contexts.of(change.handle)
    files = (each.committed(context) for each in run.contexts.resolve(record.destinations))
    run.contexts.to_commit.update(filter(None, files))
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
    def _record(self) -> Record:
        pending = self._run.journal[self._handle].pending
        assert pending
        return pending.record

    @property
    def _receipt(self) -> Receipt:
        return self._record.receipt or Receipt()

    def _missing(self) -> list[Destination]:
        """What an earlier key did not reach goes first, so that failing again adds no key."""
        standby = self._run.journal[self._handle].standby
        receipts = (old.unfinished.receipt for old in standby if old.unfinished)
        troubled = {tag for receipt in receipts if receipt for tag in receipt.missing}
        declared = self._run.contexts.resolve(self._change.after.destinations)
        missing = (each for each in declared if each.tag in self._receipt.missing)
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
            each.where(self._run.contexts.of(self._handle)) for each in self._missing()
        )
        raise KeyctlError(
            f"{causes} The secret is partly delivered, and is missing from {lacking}, so {stay}. "
            "The next apply or rotate finishes it."
        )

    def _write(self, destination: Destination) -> None:
        run, stamp, unmerged = self._run, None, self._receipt.unmerged
        context = run.contexts.of(self._handle)._replace(
            ownership=run.deliveries.ownership(self._change, destination),
            before_write=run.journal.confirm_lock,
        )
        try:
            stamp = destination.deliver(context, self._credential)
            if file := destination.committed(context):
                unmerged = run.publish([file]) or unmerged
        except LockLost:
            raise
        except KeyctlError as error:
            if not (isinstance(error, Unclear) or self._written or self._failures):
                raise withdrawn(run, self._handle, self._credential.id, error) from None
            self._written |= isinstance(error, HalfWritten)
            self._failures[destination.tag] = error
            if (
                not isinstance(error, Unclear)
                or destination.tag in progress(run, self._handle, self._record).missing
            ):
                return
        self._written = True
        run.contexts.to_commit.update(filter(None, [destination.committed(context)]))
        receipt = self._receipt.stamped(destination.label, stamp)
        with suppress(KeyctlError):
            receipt = receipt.placed(destination.label, destination.locate(context))
        receipt = receipt._replace(missing=receipt.missing - {destination.tag}, unmerged=unmerged)
        run.journal.step(self._handle, Keyring.note_delivery, receipt)


def withdrawn(run: Run, handle: str, key_id: str, error: KeyctlError) -> KeyctlError:
    """Nobody has the pending key's secret, so it can go."""
    run.journal.step(handle, Keyring.fail_delivery)
    try:
        edits.delete(run, handle, key_id)
    except KeyctlError:
        return KeyctlError(f"{error} The next apply removes the new key.")
    return KeyctlError(f"{error} The new key was removed; any old one is untouched.")
