"""Reads one key's credential back from its destinations, and accepts no other key's."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret
from reconciler.destinations.encrypted import EncryptedFile
from reconciler.model.credential import CREDENTIAL_PARTS, StoredValues
from reconciler.model.destination import (
    DeliveryContext,
    Destination,
    slots_of,
)
from reconciler.model.hosted_secret import OutOfUse, ReadableSecret, WrongLocation
from reconciler.model.local_file import destination_after_move
from reconciler.model.manifest import Manifest
from reconciler.model.record import KeyRecord
from reconciler.operations.environments import Environment
from reconciler.operations.secrets_folders import recorded_folder


class Source(NamedTuple):
    """A destination to read from, together with what is needed to reach it."""

    destination: Destination
    context: DeliveryContext

    @property
    def description(self) -> str:
        return self.destination.describe(self.context)

    def read(self) -> StoredValues | None:
        """Read the stored values. An encrypted file is decrypted with the user's private keys."""
        if isinstance(self.destination, EncryptedFile):
            return self.destination.read_for_user(self.context)
        return self.destination.read_back(self.context)


@dataclass
class Search:
    """What the destinations of one key turned out to hold."""

    # The verified "keyId" and "keySecret". With `fields`, each may come from another destination.
    halves: dict[str, Secret] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)  # A sentence for each source that failed.
    with_other_credential: list[Source] = field(default_factory=list)
    has_empty_store: bool = False  # A secret store answered, and holds no credential.
    has_secret_out_of_use: bool = False  # A store has disabled or deleted the secret.

    @property
    def is_complete(self) -> bool:
        return len(self.halves) == len(CREDENTIAL_PARTS)


def list_sources(
    environment: Environment, record: KeyRecord, *, handle: str, secrets_dir: Path | None
) -> list[Source]:
    """List the places, such as files and secret stores, from which a key's secret may be read.

    `record` is the key's entry in keyctl's state, and `handle` is its name there. `secrets_dir`
    overrides the recorded folder for secret files. Secret stores come first in the result.
    """
    contexts = environment.delivery_contexts(
        secrets_dir or _recorded_secrets_dir(environment, record)
    )
    sources = []
    # Use the state's destinations. The manifest may name new ones that have no secret yet.
    for destination in contexts.effective_destinations(record.destinations):
        located_destination = _at_recorded_location(destination, record)
        source = Source(located_destination, contexts.for_handle(handle))
        sources.append(source)
        # An interrupted rename of the key may have moved the secret's file already.
        sources += _sources_under_new_name(source, environment.manifest)
    return sources


def _sources_under_new_name(source: Source, manifest: Manifest) -> list[Source]:
    """Return a list with the place to which a pending rename of the key moves its secret's file.

    An apply renames that file before it updates the state, so after an interruption the file may be
    there already. The list is empty if no rename moves the file.
    """
    old_handle = source.context.handle
    new_handle = manifest.declared_handle(old_handle)
    if new_handle == old_handle:
        return []  # The manifest does not rename this key.

    # A file follows the key only if the renamed key still asks for it. Slots are the places, such
    # as file paths, where the manifest wants the renamed key's secret.
    declared_slots = slots_of(manifest.keys[new_handle].destinations)
    destination = destination_after_move(
        source.destination,
        old_handle=old_handle,
        new_handle=new_handle,
        declared_slots=declared_slots,
    )
    renamed = Source(destination, source.context._replace(handle=new_handle))
    if renamed.description == source.description:
        return []  # The secret stays where it is.
    return [renamed]


def _at_recorded_location(destination: Destination, record: KeyRecord) -> Destination:
    """Return a copy of a destination that points to where the key's secret was really stored.

    Otherwise a secret store would use the region or namespace that the user's shell happens to set.
    """
    if not isinstance(destination, ReadableSecret):
        return destination  # Only a secret store that keyctl can read needs a location.

    # A location has pairs such as ("region", "eu-west-1"). The recorded values take precedence.
    location = dict(destination.location) | dict(record.delivered_location(destination))
    return replace(destination, location=tuple(sorted(location.items())))


def _recorded_secrets_dir(environment: Environment, record: KeyRecord) -> Path | None:
    """Return the folder in which the state says that a key's secret was saved, or None."""
    # Only a run against the sandbox, a local stand-in for the API, has a preset folder.
    is_sandbox_run = bool(environment.delivery_contexts().secrets_dir)
    if is_sandbox_run:
        return None  # The preset folder is used, whatever the state says.

    folder = recorded_folder(record)
    if folder is None:
        return None
    return environment.file.parent / folder


def search_sources(sources: Iterable[Source], record: KeyRecord, suffix: str | None) -> Search:
    """Look in files and secret stores, one after another, for a key's Key ID and its secret.

    These two halves of the credential may be stored apart. The result has the halves found, and
    what was wrong with each source that had neither. `suffix`, if known, is the end of the Key ID.
    """
    search = Search()
    for source in sources:
        try:
            stored = source.read()
        except OutOfUse as error:  # The store has disabled or deleted the secret.
            search.has_secret_out_of_use = True
            search.problems.append(f"{error.problem}. {error.how_to_restore}")
            continue
        except KeyctlError as error:
            search.problems.append(str(error))
            continue

        if stored and _is_credential_of(record, stored, suffix):
            search.halves.update(_key_id_and_secret_in(stored))
        elif _is_in_another_account(source):
            search.problems.append(f"{source.description} is in another account than this run.")
        elif stored:
            search.with_other_credential.append(source)
            search.problems.append(f"{source.description} does not hold the current key.")
        else:
            is_secret_store = isinstance(source.destination, ReadableSecret)
            search.has_empty_store |= is_secret_store
            search.problems.append(f"{source.description} is missing, or holds no credential.")

        if search.is_complete:
            break
    return search


def _is_credential_of(record: KeyRecord, stored: StoredValues, suffix: str | None) -> bool:
    """Return whether the values read from a file or a secret store are this key's credential.

    A credential is a login name (`keyId`) and a secret. `suffix` is the end of this key's login
    name, which is all that the API shows of it.
    """
    # Accept the values only if something can be compared: the credential's hashes (fingerprints) in
    # the state, the key's UUID (`id`) stored beside the credential, or the suffix.
    has_suffix_to_compare = suffix and stored.values_for("keyId")
    has_something_to_compare = (
        record.fingerprints or stored.values_for("id") or has_suffix_to_compare
    )
    if not has_something_to_compare:
        return False
    if not all(value.isprintable() for value in stored.values_for(*CREDENTIAL_PARTS)):
        return False  # No credential has a control character, and a terminal might obey one.
    return stored.matches_key(record.id, record.receipt, suffix)


def _key_id_and_secret_in(stored: StoredValues) -> dict[str, Secret]:
    """Pick the Key ID and the secret out of the values that were read from a secret's storage.

    The result has the entries "keyId" and "keySecret", or only those that are stored there.
    """
    values_by_part = {}
    for part in CREDENTIAL_PARTS:
        for value in stored.values_for(part):
            values_by_part[part] = Secret(value)
    return values_by_part


def _is_in_another_account(source: Source) -> bool:
    """Return whether this run is signed in to the wrong account to read a secret from `source`."""
    if not isinstance(source.destination, ReadableSecret):
        return False  # Only a secret store that keyctl can read has an account to check.

    try:
        # This raises WrongLocation if the destination names another account than the run's. The
        # empty `last_location` skips the comparison with where the secret was last written.
        source.destination.check_location(source.context, last_location=())
    except KeyctlError as error:
        return isinstance(error, WrongLocation)  # Other errors say nothing about the account.
    return False
