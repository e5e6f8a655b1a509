"""Finds the folder that `--secrets-dir` sent a key's secret to, so that remedies can name it.

A command without that option would deliver the next secret to the default folder, and the key's
users would keep reading the dead key.
"""

import os
from pathlib import Path

from reconciler import destinations
from reconciler.core.errors import KeyctlError
from reconciler.model.destination import DeliveryContext
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.operations.environments import Environment


def find_secrets_folders(environment: Environment, state: State) -> dict[str, str]:
    """Return the folder of each key that was delivered with `--secrets-dir`, by declared handle.

    A state can be edited without a review, and must not be able to send a secret somewhere new. So
    a recorded folder counts only if it holds the key's secret on this machine.
    """
    folders = {}
    for handle, record in state.current_keys().items():
        relative_folder = recorded_folder(record)
        if relative_folder is None:
            continue

        default_context = environment.delivery_contexts().for_handle(handle)
        if default_context.secrets_dir:
            continue  # The sandbox has a folder of its own, and ignores `--secrets-dir`.

        folder = Path(os.path.realpath(environment.file.parent / relative_folder))
        if _holds_secret(default_context._replace(secrets_dir=folder), record):
            folders[environment.manifest.declared_handle(handle)] = _as_argument(folder)
    return folders


def is_missing_from_default_folder(
    environment: Environment, handle: str, record: KeyRecord
) -> bool:
    """Return whether a key's secret was delivered to a folder, and the default folder lacks it."""
    if destinations.DEFAULT not in record.destinations or record.awaits_first_delivery:
        return False
    return not _holds_secret(environment.delivery_contexts().for_handle(handle), record)


def recorded_folder(record: KeyRecord) -> str | None:
    """Return the secrets folder that a key was delivered to, or None if the state names none.

    The key's receipt is the state's record of that delivery. A name with a control character is
    ignored, because the name may be printed in a command.
    """
    if record.receipt is None:
        return None

    folder = dict(record.receipt.location_at(destinations.DEFAULT.label)).get("folder")
    if folder is None or not folder.isprintable():
        return None
    return folder


def _holds_secret(context: DeliveryContext, record: KeyRecord) -> bool:
    """Return whether the handle's file in the context's secrets folder has this key's secret."""
    try:
        stored = destinations.DEFAULT.read_back(context)
    except KeyctlError:
        return False
    return stored is not None and stored.matches_key(record.id, record.receipt, suffix=None)


def _as_argument(folder: Path) -> str:
    """Spell an absolute path for a command line: from the working directory, if it is inside."""
    if folder.is_relative_to(Path.cwd()):
        return str(folder.relative_to(Path.cwd()))
    return str(folder)
