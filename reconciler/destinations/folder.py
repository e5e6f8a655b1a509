"""A JSON file in the secrets folder."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from reconciler.destinations.file import FileDestination
from reconciler.model.credential import Content, Credential, content_in
from reconciler.model.destination import Context, Permit, Unclear
from reconciler.system import files


@dataclass(frozen=True)
class Folder(FileDestination):
    kind = "folder"
    is_default = True
    needs = Permit.KEEP_ON_THIS_MACHINE

    @classmethod
    def read(cls, settings: Any, handle: str) -> Self:
        return cls()

    def settings(self) -> object:
        return {}

    def slot(self, name: str) -> None:
        return None

    @property
    def label(self) -> str:
        return "the secrets folder"

    @property
    def way_out(self) -> str:
        return "Move it away, or choose another destination or --secrets-dir."

    def location(self, context: Context) -> Path:
        if context.secrets_dir:
            return context.secrets_dir / f"{context.handle}.json"
        return files.inside(context.folder, f".keyctl/secrets/{context.handle}.json")

    def make_folder(self, folder: Path) -> None:
        files.make_private_folder(folder)

    def deliver(self, context: Context, credential: Credential) -> None:
        context.before_write()
        with self.writing(context) as path:
            files.write_atomically(path, credential.encode(), 0o600)

    def read_back(self, context: Context) -> Content | None:
        try:
            held = content_in(self.location(context).read_bytes())
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None
        except OSError as error:
            raise Unclear(f"cannot read {self.where(context)}: {files.reason(error)}.") from None
        return held if held and held.is_keyctls_json else None

    def file(self, context: Context, key_ids: Collection[str]) -> Path | None:
        # Manifests in one folder share the secrets folder, so the name alone proves nothing.
        held = self.read_back(context)
        return self.location(context) if held and held.values["id"] in key_ids else None

    def discard(self, context: Context, key_id: str) -> None:
        """Remove the file if it holds this deleted key."""
        if self.file(context, [key_id]):
            with self.writing(context) as path:
                path.unlink()
