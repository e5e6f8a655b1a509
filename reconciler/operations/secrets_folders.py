"""Finds the folder that `--secrets-dir` sent a key's secret to, so that remedies can name it.

A command without that option would deliver the next secret to the default folder, and the key's
users would keep reading the dead key.
"""

import os
from functools import cache, partial
from pathlib import Path

from reconciler import destinations
from reconciler.core.errors import KeyctlError
from reconciler.model.credential import StoredValues
from reconciler.model.destination import DeliveryContext
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.operations.environments import Environment


def find_secrets_folders(environment: Environment, state: State) -> dict[str, str]:
    """Find the `--secrets-dir` folder in which an earlier run saved each key's secret.

    The result is indexed by the key's handle in the manifest. The state records the folders, but
    someone could edit it to divert new secrets. So a recorded folder counts only if it really holds
    the key's secret on this machine.
    """
    # Only the sandbox (a local stand-in for the API) comes with a secrets folder already set.
    is_sandbox_run = bool(environment.delivery_contexts().secrets_dir)
    if is_sandbox_run:
        return {}  # The sandbox always uses its own folder.

    search = _FolderSearch(environment)
    folders: dict[str, str] = {}
    for handle in state.handles():
        for record in state[handle].delivered_records:
            relative_folder = recorded_folder(record)
            if relative_folder is None:
                continue

            folder = Path(os.path.realpath(environment.file.parent / relative_folder))
            if search.folder_holds_secret(folder, handle, record):
                declared_handle = environment.manifest.declared_handle(handle)
                folders.setdefault(declared_handle, _path_for_command_line(folder))
    return folders


class _FolderSearch:
    """Looks for keys' secrets in local folders, and scans each folder at most once."""

    def __init__(self, environment: Environment) -> None:
        self._environment = environment
        self._scan_folder = cache(partial(_secret_files_by_key_id, environment))

    def folder_holds_secret(self, folder: Path, handle: str, record: KeyRecord) -> bool:
        """Return whether a file in the folder holds the secret of the key in `record`."""
        # The secret is usually in the file that is named after the key's handle.
        usual_file = self._environment.delivery_contexts(folder).for_handle(handle)
        if _holds_secret(usual_file, record):
            return True

        # After a rename, the file may still have the key's former name. Find it by the key's ID.
        files_by_key_id = self._scan_folder(folder)
        return record.id in files_by_key_id and _holds_secret(files_by_key_id[record.id], record)


def _secret_files_by_key_id(environment: Environment, folder: Path) -> dict[str, DeliveryContext]:
    """Scan a folder of secret files, and return each file by the ID of the API key in it.

    A file is named HANDLE.json, where the handle is a key's name in the manifest. The result
    represents each file by the `DeliveryContext` through which keyctl reads it.
    """
    try:
        handles = [file.stem for file in folder.glob("*.json") if file.is_file()]
    except OSError:
        return {}

    contexts_by_key_id = {}
    for handle in handles:
        context = environment.delivery_contexts(folder).for_handle(handle)
        stored = _read_secret(context)
        if stored:
            contexts_by_key_id[stored.values["id"]] = context
    return contexts_by_key_id


def is_missing_from_default_folder(
    environment: Environment, handle: str, record: KeyRecord
) -> bool:
    """Return whether a key's secret was delivered to a folder, and the default folder lacks it."""
    if destinations.DEFAULT not in record.destinations or record.awaits_first_delivery:
        return False
    return not _holds_secret(environment.delivery_contexts().for_handle(handle), record)


def recorded_folder(record: KeyRecord) -> str | None:
    """Return the local folder in which the state says that a key's secret was saved, if any."""
    if record.receipt is None:
        return None  # The state has no record of a delivery.

    local_file_destination = destinations.DEFAULT
    location = dict(record.receipt.location_at(local_file_destination.label))
    folder = location.get("folder")
    # Ignore a name with a control character, because the name may be printed in a command.
    if folder is None or not folder.isprintable():
        return None
    return folder


def _holds_secret(context: DeliveryContext, record: KeyRecord) -> bool:
    """Return whether the handle's file in the context's secrets folder has this key's secret."""
    stored = _read_secret(context)
    return stored is not None and stored.matches_key(record.id, record.receipt, suffix=None)


def _read_secret(context: DeliveryContext) -> StoredValues | None:
    """Read the handle's file in the context's secrets folder. Return None if that fails."""
    try:
        return destinations.DEFAULT.read_back(context)
    except KeyctlError:
        return None


def _path_for_command_line(folder: Path) -> str:
    """Spell an absolute path for a command line: from the working directory, if it is inside."""
    if folder.is_relative_to(Path.cwd()):
        return str(folder.relative_to(Path.cwd()))
    return str(folder)
