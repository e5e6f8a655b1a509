"""Delivers a credential to a plain JSON file in the secrets folder."""

import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from reconciler.core import paths
from reconciler.core.errors import KeyctlError
from reconciler.destinations.file import FileDestination
from reconciler.model.credential import Credential, StoredValues, StoreLocation, parse_stored_values
from reconciler.model.destination import ContentUnknown, DeliveryContext, Permission
from reconciler.system import files

DEFAULT_FOLDER = ".keyctl/secrets"  # From the manifest's folder.

_OWNER_ONLY_MODE = 0o600


@dataclass(frozen=True)
class Folder(FileDestination):
    """The default destination: a private folder with one unencrypted file for each handle."""

    kind = "folder"
    is_default = True
    required_permission = Permission.KEEP_ON_THIS_MACHINE

    @classmethod
    def from_settings(cls, settings: Any, handle: str) -> Self:
        return cls()

    def settings(self) -> object:
        return {}

    def slot(self, name: str) -> None:
        """Return no slot: each handle has a separate file, which no other key can overwrite."""
        return

    @property
    def label(self) -> str:
        return "the secrets folder"

    @property
    def overwrite_remedy(self) -> str:
        return (
            "Move that file away, declare another destination in `secret`, or choose another "
            "folder with `--secrets-dir`."
        )

    def file_path(self, context: DeliveryContext) -> Path:
        """Return the handle's file in `--secrets-dir`, or else in the default secrets folder."""
        if context.secrets_dir:
            return context.secrets_dir / f"{context.handle}.json"
        return files.inside(context.manifest_folder, f"{DEFAULT_FOLDER}/{context.handle}.json")

    def current_location(self, context: DeliveryContext) -> StoreLocation:
        """Return the folder that `--secrets-dir` names, relative to the manifest's folder.

        The state records the folder, so that later messages can tell the user where the secret is.
        The result is a tuple of (name, value) pairs, which is empty if the option was not given.
        """
        if context.secrets_dir is None:
            return ()

        folder = os.path.realpath(context.secrets_dir)
        manifest_folder = os.path.realpath(context.manifest_folder)
        return (("folder", paths.relative_path(folder, start=manifest_folder)),)

    def check_writable(self, context: DeliveryContext) -> None:
        """Raise if the file cannot be written, or if the default folder would not be private.

        A folder that `--secrets-dir` names is the user's own to protect.
        """
        folder = self.file_path(context).parent
        if context.secrets_dir is None and not files.can_make_private(folder):
            raise KeyctlError(
                f"on Windows, this version of Python cannot keep other users out of {folder}. Use "
                "Python 3.12.4 or later, name a private folder with `--secrets-dir`, or declare "
                "another destination in `secret`."
            )
        super().check_writable(context)

    def make_folder(self, folder: Path) -> None:
        files.make_private_folder(folder)

    def deliver(self, context: DeliveryContext, credential: Credential) -> None:
        """Write the credential to a file that only its owner can read."""
        context.before_write()
        with self.writing(context) as path:
            files.write_atomically(path, credential.encode(), _OWNER_ONLY_MODE)

    def read_back(self, context: DeliveryContext) -> StoredValues | None:
        """Read the credential in a key's secret file. Return None if there is no credential."""
        try:
            content = self.file_path(context).read_bytes()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None
        except OSError as error:
            message = f"cannot read {self.describe(context)}: {files.reason(error)}."
            raise ContentUnknown(message) from None

        stored = parse_stored_values(content)
        has_id_and_secret = stored is not None and stored.has_default_layout
        return stored if has_id_and_secret else None

    def file_to_move(self, context: DeliveryContext, key_ids: Collection[str]) -> Path | None:
        """Return the secret file to move when a manifest entry is renamed, or None if it has none.

        `key_ids` are the entry's keys. A file that holds any other key is not the entry's to move.
        """
        if not self._file_holds_one_of(context, key_ids):
            return None
        return self.file_path(context)

    def discard(self, context: DeliveryContext, key_id: str) -> None:
        """Remove a deleted key's secret file, unless the file now holds another key."""
        if not self._file_holds_one_of(context, [key_id]):
            return
        with self.writing(context) as path:
            path.unlink()

    def _file_holds_one_of(self, context: DeliveryContext, key_ids: Collection[str]) -> bool:
        """Tell whether the secret file holds the credential of one of these keys.

        Manifests in one folder share the secrets folder, so the file's name alone proves nothing.
        """
        stored = self.read_back(context)
        return stored is not None and stored.values["id"] in key_ids
