"""Finds out how far an interrupted delivery came, by reading its destinations back."""

import time
from collections.abc import Mapping
from typing import NamedTuple

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret
from reconciler.destinations import store_versions
from reconciler.destinations.encrypted import EncryptedFile
from reconciler.execution.run import Run
from reconciler.model.credential import CREDENTIAL_PARTS, Credential, Receipt, StoredValues
from reconciler.model.destination import Category, DeliveryContext, Destination
from reconciler.model.hosted_secret import OutOfUse
from reconciler.model.record import KeyRecord


class DeliveryProgress(NamedTuple):
    """How far the delivery of one key's secret has come."""

    # The destinations that are not known to hold the key.
    missing_destination_ids: frozenset[str]
    reached_no_destination: bool  # It is certain that no destination holds any of the credential.
    credential: Credential | None  # As it was read back, if it could be.

    @property
    def can_finish(self) -> bool:
        return not self.missing_destination_ids or self.credential is not None


class _Finding(NamedTuple):
    """What one destination shows of a key's credential. By default, it shows nothing for sure."""

    destination_id: str
    has_key: bool = False
    surely_lacks_key: bool = False
    is_disabled: bool = False  # The store has disabled or deleted the secret.
    credential_parts: Mapping[str, Secret] = {}  # The Key ID and the secret, if they were read.


def check_progress(run: Run, handle: str, record: KeyRecord) -> DeliveryProgress:
    """Find out how far the delivery of a key's secret got, so that it can be finished.

    The result names the destinations that still lack the secret. It also has the credential to
    write to them, if that can be recovered.
    """
    context = run.contexts.for_handle(handle)
    # If keyctl is itself logged in with this key, it already knows the Key ID and the secret.
    known_parts = _parts_from_own_login(run, record.id)
    is_logged_in_with_key = bool(known_parts)  # If so, the secret was delivered somewhere.

    findings = [
        _inspect_destination(run, destination, context, record)
        for destination in run.contexts.effective_destinations(record.destinations)
    ]

    missing_ids = frozenset(finding.destination_id for finding in findings if not finding.has_key)
    all_surely_lack_key = all(finding.surely_lacks_key for finding in findings)
    return DeliveryProgress(
        missing_destination_ids=missing_ids,
        reached_no_destination=all_surely_lack_key and not is_logged_in_with_key,
        credential=_recover_credential(run, record, known_parts, findings),
    )


def _inspect_destination(
    run: Run, destination: Destination, context: DeliveryContext, record: KeyRecord
) -> _Finding:
    """Read one destination back, to find out whether it holds the credential of a key."""
    try:
        stored = destination.read_back(context)
    except OutOfUse:
        # The store has disabled or deleted the secret, so nobody can tell whose credential it has.
        return _Finding(destination.id, is_disabled=True)
    except KeyctlError as error:
        # The destination cannot be read, so go by the state's record of the delivery (the receipt).
        run.reporter.debug(str(error))
        was_written = _receipt_shows_write(record.receipt, destination, context)
        return _Finding(destination.id, has_key=was_written)

    if stored and stored.matches_key(record.id, record.receipt, suffix=None):
        return _Finding(destination.id, has_key=True, credential_parts=_parts_stored_in(stored))
    return _Finding(destination.id, surely_lacks_key=True)


def _recover_credential(
    run: Run, record: KeyRecord, known_parts: Mapping[str, Secret], findings: list[_Finding]
) -> Credential | None:
    """Piece a key's credential together from its two parts, the Key ID and the secret.

    Start with any `known_parts`, and add the parts that were found in the key's destinations.
    Return None if a part is missing, or if the credential must not be delivered again.
    """
    if any(finding.is_disabled for finding in findings):
        return None  # Someone may have disabled this very credential in a store, after a leak.

    parts = dict(known_parts)
    for finding in findings:
        parts.update(finding.credential_parts)
    return _assemble_credential(run, record, parts)


def check_progress_despite_lag(run: Run, handle: str, record: KeyRecord) -> DeliveryProgress:
    """Check a delivery's progress, and keep looking for a few seconds if no store shows the key.

    Just after a write, a secret store may still show its earlier value. One such read must not
    make keyctl delete a key whose secret was delivered.
    """
    progress = check_progress(run, handle, record)
    destinations = run.contexts.effective_destinations(record.destinations)
    # The READABLE category is the secret stores that keyctl can read back, such as Vault.
    has_store = any(destination.category is Category.READABLE for destination in destinations)
    if not has_store:
        return progress

    for pause in store_versions.LAG_PAUSES:
        if progress.reached_no_destination:
            time.sleep(pause)
            progress = check_progress(run, handle, record)
    return progress


def _parts_from_own_login(run: Run, key_id: str) -> dict[str, Secret]:
    """Return a key's Key ID and secret if keyctl authenticates with that key, or else nothing."""
    if run.live.running_key_ids != {key_id}:
        return {}
    return {"keyId": run.connection.key_id, "keySecret": run.connection.secret}


def _parts_stored_in(stored: StoredValues) -> dict[str, Secret]:
    """Pick the Key ID and the secret out of a destination's values. Either may be absent."""
    parts = {}
    for part_name in CREDENTIAL_PARTS:
        # A destination may store the same part under several names, and any copy will do.
        copies = stored.values_for(part_name)
        if copies:
            parts[part_name] = Secret(copies[-1])
    return parts


def _assemble_credential(
    run: Run, record: KeyRecord, parts: Mapping[str, Secret]
) -> Credential | None:
    """Return a key's credential, or None if its Key ID or its secret is missing."""
    if len(parts) != len(CREDENTIAL_PARTS):
        return None
    return Credential(
        id=record.id,
        key_id=parts["keyId"],
        secret=parts["keySecret"],
        name=record.settings.name,
        organization_id=run.cloud.organization_id,
    )


def _receipt_shows_write(
    receipt: Receipt | None, destination: Destination, context: DeliveryContext
) -> bool:
    """Return whether the state's record of a delivery shows that a destination has the secret.

    keyctl relies on that record, the receipt, when it cannot read the destination's content.
    """
    if receipt is None or destination.id in receipt.missing_destination_ids:
        return False

    if not isinstance(destination, EncryptedFile):
        return True  # The receipt says that the write succeeded.
    if receipt.pending_merge:
        return True  # The file awaits its merge, so this checkout is not expected to have it.

    # The run that wrote the file may have died before committing it. So check that this checkout
    # has a file with the hash (the write marker) that the receipt recorded.
    recorded_write_marker = receipt.write_marker_at(destination.label) or ""
    return destination.has_write_marker(context, recorded_write_marker)
