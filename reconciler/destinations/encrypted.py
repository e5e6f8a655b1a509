"""What the encrypted files share. They are committed, and keyctl cannot read them."""

import hashlib
import posixpath
import re
from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path

from reconciler.core.errors import KeyctlError
from reconciler.destinations.file import FileDestination
from reconciler.model.credential import Credential, Held
from reconciler.model.destination import Site, Unreadable
from reconciler.system import files


def relative_path(text: str) -> str:
    """Raises ValueError with a sentence that follows the path."""
    path = posixpath.normpath(text)
    parts = path.lower().split("/")
    if path.startswith(("/", "~")) or ".." in parts or ".git" in parts or re.search(r"[\\:]", path):
        raise ValueError("must be a relative path that stays inside the manifest's folder.")
    if not path.isprintable():
        raise ValueError("must not hold a control character.")
    return path


def _digest(data: bytes) -> str:
    # Git may check a text file out with other line endings.
    return "sha256:" + hashlib.sha256(data.replace(b"\r\n", b"\n")).hexdigest()


@dataclass(frozen=True)
class EncryptedFile(FileDestination):
    path: str  # Relative to the manifest's folder, with forward slashes.

    @abstractmethod
    def encrypt(self, site: Site, credential: Credential) -> bytes: ...

    def slot(self, name: str) -> Hashable:
        return self.path.casefold()

    @property
    def label(self) -> str:
        return self.path

    def location(self, site: Site) -> Path:
        return files.inside(site.folder, self.path)

    def committed(self, site: Site) -> Path:
        return self.location(site)

    def content(self, site: Site) -> bytes | None:
        path = self.location(site)
        try:
            return path.read_bytes() if path.is_file() else None
        except OSError as error:
            raise KeyctlError(f"cannot read {path}: {files.reason(error)}.") from None

    def stamp(self, site: Site) -> str | None:
        return None if (content := self.content(site)) is None else _digest(content)

    def check_content(self, site: Site) -> None:
        account = site.account
        on_record = account.stamp or self.slots <= account.slots | account.attempted
        if self.location(site).exists() and not on_record:
            raise self._refusal(site, "the secret of a key that is not in this state")

    def deliver(self, site: Site, credential: Credential) -> str:
        data = self.encrypt(site, credential)
        with self.writing(site) as path:
            files.write_atomically(path, data)
        return _digest(data)

    def held(self, site: Site) -> Held | None:
        if self.location(site).exists():
            raise Unreadable(f"{self.where(site)} is encrypted, and keyctl cannot decrypt it.")
        return None
