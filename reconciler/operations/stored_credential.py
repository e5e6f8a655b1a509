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
    credential_parts: dict[str, Secret] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)  # A sentence for each source that failed.
    sources_with_other_credential: list[Source] = field(default_factory=list)
    found_empty_store: bool = False  # A secret store answered, and holds no credential.
    found_disabled_secret: bool = False  # A store has disabled or deleted the secret.

    @property
    def is_complete(self) -> bool:
        return len(self.credential_parts) == len(CREDENTIAL_PARTS)


def list_sources(
    environment: Environment, record: KeyRecord, *, handle: str, secrets_dir: Path | None
) -> list[Source]:
    """List the files and secret stores from which a key's secret may be read.

    `record` is the key's entry in keyctl's state, and `handle` is its name there.
    """
    secrets_folder = secrets_dir or _recorded_secrets_dir(environment, record)
    contexts = environment.delivery_contexts(secrets_folder)  # What is needed to reach each source.

    sources = []
    # Go by where the state says that the secret was written. The manifest may have changed since.
    for destination in contexts.effective_destinations(record.destinations):
        # A secret store is read in the region or account that the secret was written to.
        source = Source(_at_recorded_location(destination, record), contexts.for_handle(handle))
        sources.append(source)

        # An apply that renames the key moves its file first, and may have been interrupted then.
        renamed_source = _source_after_rename(source, environment.manifest)
        if renamed_source is not None:
            sources.append(renamed_source)
    return sources


def _source_after_rename(source: Source, manifest: Manifest) -> Source | None:
    """Return where a secret's file will be once the manifest's rename of its key is applied.

    For example, old.age becomes new.age. Return None if the secret does not move.
    """
    old_handle = source.context.handle
    new_handle = manifest.declared_handle(old_handle)
    if new_handle == old_handle:
        return None  # The manifest does not rename this key.

    # The file moves only if the renamed key still lists it among its destinations.
    renamed_key = manifest.keys[new_handle]
    new_destination = destination_after_move(
        source.destination,
        old_handle=old_handle,
        new_handle=new_handle,
        declared_slots=slots_of(renamed_key.destinations),
    )
    new_source = Source(new_destination, source.context._replace(handle=new_handle))

    # A file's description includes its path.
    has_moved = new_source.description != source.description
    return new_source if has_moved else None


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

    The two parts may be stored apart, so the search goes on until it has both. `suffix`, if known,
    is the end of the Key ID.
    """
    search = Search()
    for source in sources:
        _search_source(source, search, record=record, key_id_suffix=suffix)
        if search.is_complete:
            break
    return search


def _search_source(
    source: Source, search: Search, *, record: KeyRecord, key_id_suffix: str | None
) -> None:
    """Look for a key's credential in one file or secret store, and add the outcome to `search`.

    The credential is recognized by the key's `record` and, if known, by the last characters of its
    Key ID (`key_id_suffix`).
    """
    try:
        stored = source.read()
    except OutOfUse as error:  # The store has disabled or deleted the secret.
        search.found_disabled_secret = True
        search.problems.append(f"{error.problem}. {error.how_to_restore}")
        return
    except KeyctlError as error:
        search.problems.append(str(error))
        return

    if stored and _is_credential_of(record, stored, key_id_suffix):
        search.credential_parts.update(_key_id_and_secret_in(stored))
    else:
        _note_missing_credential(source, stored, search)


def _note_missing_credential(source: Source, stored: StoredValues | None, search: Search) -> None:
    """Note in `search` why a file or a secret store lacks the current key's credential.

    `stored` is what was found there instead. The kind of problem decides the user's remedy.
    """
    holds_other_credential = bool(stored)
    if _is_in_another_account(source):
        search.problems.append(f"{source.description} is in another account than this run.")
    elif holds_other_credential:
        search.sources_with_other_credential.append(source)
        search.problems.append(f"{source.description} does not hold the current key.")
    else:
        is_secret_store = isinstance(source.destination, ReadableSecret)
        search.found_empty_store |= is_secret_store
        search.problems.append(f"{source.description} is missing, or holds no credential.")


def _is_credential_of(record: KeyRecord, stored: StoredValues, suffix: str | None) -> bool:
    """Return whether the values read from a file or a secret store are this key's credential.

    `suffix`, if known, is the end of the key's login name.
    """
    if not _can_be_verified(record, stored, suffix):
        return False
    if not all(value.isprintable() for value in stored.values_for(*CREDENTIAL_PARTS)):
        return False  # No credential has a control character, and a terminal might obey one.
    # The receipt has the hashes that keyctl noted when it stored the credential.
    return stored.matches_key(record.id, record.receipt, suffix)


def _can_be_verified(record: KeyRecord, stored: StoredValues, suffix: str | None) -> bool:
    """Return whether there is any way to tell if stored values belong to the key in `record`."""
    if record.fingerprints:
        return True  # The state has hashes of the key's credential.
    if stored.values_for("id"):
        return True  # The stored values include a key's UUID.
    # The stored login name can be compared with its last characters, which the API shows.
    return bool(suffix and stored.values_for("keyId"))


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
