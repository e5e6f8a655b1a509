"""A JSON file in the secrets folder."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from reconciler.destinations.file import FileDestination
from reconciler.model.credential import Credential, StoredValues, parse_stored_values
from reconciler.model.destination import ContentUnknown, DeliveryContext, Permission
from reconciler.system import files


@dataclass(frozen=True)
class Folder(FileDestination):
    kind = "folder"
    is_default = True
    required_permission = Permission.KEEP_ON_THIS_MACHINE

    @classmethod
    def from_settings(cls, settings: Any, handle: str) -> Self:
        return cls()

    def settings(self) -> object:
        return {}

    def slot(self, name: str) -> None:
        return None

    @property
    def label(self) -> str:
        return "the secrets folder"

    @property
    def overwrite_remedy(self) -> str:
        return "Move it away, or choose another destination or --secrets-dir."

    def file_path(self, context: DeliveryContext) -> Path:
        if context.secrets_dir:
            return context.secrets_dir / f"{context.handle}.json"
        return files.inside(context.manifest_folder, f".keyctl/secrets/{context.handle}.json")

    def make_folder(self, folder: Path) -> None:
        files.make_private_folder(folder)

    def deliver(self, context: DeliveryContext, credential: Credential) -> None:
        context.before_write()
        with self.writing(context) as path:
            files.write_atomically(path, credential.encode(), 0o600)

    def read_back(self, context: DeliveryContext) -> StoredValues | None:
        try:
            held = parse_stored_values(self.file_path(context).read_bytes())
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None
        except OSError as error:
            raise ContentUnknown(
                f"cannot read {self.describe(context)}: {files.reason(error)}."
            ) from None
        return held if held and held.is_whole_credential else None

    def file_to_move(self, context: DeliveryContext, key_ids: Collection[str]) -> Path | None:
        # Manifests in one folder share the secrets folder, so the name alone proves nothing.
        held = self.read_back(context)
        return self.file_path(context) if held and held.values["id"] in key_ids else None

    def discard(self, context: DeliveryContext, key_id: str) -> None:
        """Remove the file if it holds this deleted key."""
        if self.file_to_move(context, [key_id]):
            with self.writing(context) as path:
                path.unlink()
