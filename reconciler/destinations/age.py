"""An age-encrypted file, which can be committed."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from reconciler.core.errors import KeyctlError
from reconciler.core.text import quote
from reconciler.destinations.file import FileDestination
from reconciler.model.destination import (
    Credential,
    Destination,
    Held,
    Site,
    Unclear,
)
from reconciler.system import extras, files

_DEFAULT_PATH = "secrets/{}.json.age"


@dataclass(frozen=True)
class AgeFile(FileDestination):
    kind = "age"
    recipients: tuple[str, ...]  # Sorted.
    path: str  # Relative to the manifest's folder, with forward slashes.

    @classmethod
    def read(cls, settings: Any, handle: str) -> Self:
        path = settings.get("path") or _DEFAULT_PATH.format(handle)
        return cls(tuple(sorted(set(settings["recipients"]))), path)

    def settings(self) -> object:
        return {"recipients": list(self.recipients), "path": self.path}

    @property
    def slot(self) -> str:
        return self.path.casefold()

    @property
    def label(self) -> str:
        return self.path

    def moved(self, source: str, handle: str, declared: Destination) -> Destination:
        renamed = replace(self, path=_DEFAULT_PATH.format(handle))
        follows = self.path == _DEFAULT_PATH.format(source) and declared.slot == renamed.slot
        return renamed if follows else self

    def location(self, site: Site) -> Path:
        return files.inside(site.folder, self.path)

    def _encrypt(self, data: bytes) -> bytes:
        pyrage = extras.require("pyrage", "age", "an `age` destination")
        recipients: list[Any] = []
        for text in self.recipients:
            kind = pyrage.ssh if text.startswith("ssh-") else pyrage.x25519
            try:
                recipients.append(kind.Recipient.from_str(text))
            except pyrage.RecipientError:
                raise KeyctlError(f"{quote(text, 80)} is not a valid age recipient.") from None
        return bytes(pyrage.encrypt(data, recipients))

    def check(self, site: Site) -> None:
        self._encrypt(b"")
        super().check(site)

    def deliver(self, site: Site, credential: Credential) -> None:
        with self.writing(site) as path:
            files.write_atomically(path, self._encrypt(credential.encode()))

    def is_sealed(self, site: Site) -> bool:
        return self.location(site).exists()

    def held(self, site: Site) -> Held | None:
        if self.is_sealed(site):
            raise Unclear(f"{self.where(site)} is encrypted, and keyctl holds no identity for it.")
        return None
