"""A JSON file in the secrets folder."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from reconciler.destinations.file import FileDestination
from reconciler.model.credential import Credential, Held, held_in
from reconciler.model.destination import Permit, Site, Unclear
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

    def location(self, site: Site) -> Path:
        if site.secrets_dir:
            return site.secrets_dir / f"{site.handle}.json"
        return files.inside(site.folder, f".keyctl/secrets/{site.handle}.json")

    def make_folder(self, folder: Path) -> None:
        files.make_private_folder(folder)

    def deliver(self, site: Site, credential: Credential) -> None:
        with self.writing(site) as path:
            files.write_atomically(path, credential.encode(), 0o600)

    def held(self, site: Site) -> Held | None:
        try:
            held = held_in(self.location(site).read_bytes())
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None
        except OSError as error:
            raise Unclear(f"cannot read {self.where(site)}: {files.reason(error)}.") from None
        return held if held and held.is_keyctls_json else None

    def file(self, site: Site, key_ids: Collection[str]) -> Path | None:
        # Manifests in one folder share the secrets folder, so the name alone proves nothing.
        held = self.held(site)
        return self.location(site) if held and held.values["id"] in key_ids else None

    def discard(self, site: Site, key_id: str) -> None:
        """Remove the file if it holds this deleted key."""
        if self.file(site, [key_id]):
            with self.writing(site) as path:
                path.unlink()
