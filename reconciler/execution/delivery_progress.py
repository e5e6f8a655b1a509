"""Finds out how far an interrupted delivery came, by reading its destinations back."""

from collections.abc import Mapping
from typing import NamedTuple

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret
from reconciler.execution.run import Run
from reconciler.model.credential import CREDENTIAL_PARTS, Credential, Receipt, StoredValues
from reconciler.model.destination import DeliveryContext, Destination
from reconciler.model.record import KeyRecord


class DeliveryProgress(NamedTuple):
    """How far the delivery of one key's secret has come."""

    missing_destination_ids: frozenset[
        str
    ]  # Of the destinations that are not known to hold the key.
    reached_no_destination: bool  # It is certain that no destination holds any of the credential.
    credential: Credential | None  # As it was read back, if it could be.

    @property
    def can_finish(self) -> bool:
        return not self.missing_destination_ids or self.credential is not None


def check_progress(run: Run, handle: str, record: KeyRecord) -> DeliveryProgress:
    """Find out which destinations lack a key's secret, and read its credential back if possible."""
    context = run.contexts.for_handle(handle)
    credential_parts = _parts_if_running_key(run, record.id)
    may_have_arrived = bool(credential_parts)
    missing_destination_ids = set()

    for destination in run.contexts.effective_destinations(record.destinations):
        try:
            stored = destination.read_back(context)
        except KeyctlError as error:
            # This destination cannot be read, so go by the delivery receipt in the state.
            run.reporter.debug(str(error))
            may_have_arrived = True
            if not _receipt_shows_write(record.receipt, destination, context):
                missing_destination_ids.add(destination.id)
            continue

        if stored and stored.matches_key(record.id, record.receipt, None):
            may_have_arrived = True
            credential_parts.update(_parts_stored_in(stored))
        else:
            missing_destination_ids.add(destination.id)

    return DeliveryProgress(
        missing_destination_ids=frozenset(missing_destination_ids),
        reached_no_destination=not may_have_arrived,
        credential=_assemble_credential(run, record, credential_parts),
    )


def _parts_if_running_key(run: Run, key_id: str) -> dict[str, Secret]:
    """Return a key's Key ID and secret if keyctl is running with that key, or else nothing."""
    if run.live.running_key_ids != {key_id}:
        return {}
    return {"keyId": run.connection.key_id, "keySecret": run.connection.secret}


def _parts_stored_in(stored: StoredValues) -> dict[str, Secret]:
    """Return the Key ID, the secret or both, as far as a destination holds them."""
    parts = {}
    for part_name in CREDENTIAL_PARTS:
        for value in stored.values_for(part_name):
            parts[part_name] = Secret(value)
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
    """Return whether a delivery receipt shows that an unreadable destination holds the secret."""
    if receipt is None or destination.id in receipt.missing_destination_ids:
        return False

    is_file_in_git = destination.committed_file(context) is not None
    if not is_file_in_git or receipt.pending_merge:
        return True

    # A file may have been lost with the machine that wrote it, so check that the file in this
    # checkout is the one that the receipt describes.
    recorded_write_marker = receipt.write_marker_at(destination.label) or ""
    return destination.has_write_marker(context, recorded_write_marker)
