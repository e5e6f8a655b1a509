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
from reconciler.model.credential import Content, Credential
from reconciler.model.destination import Context, Unreadable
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
    def encrypt(self, context: Context, credential: Credential) -> bytes: ...

    def slot(self, name: str) -> Hashable:
        return self.path.casefold()

    @property
    def label(self) -> str:
        return self.path

    def location(self, context: Context) -> Path:
        return files.inside(context.folder, self.path)

    def committed(self, context: Context) -> Path:
        return self.location(context)

    def content(self, context: Context) -> bytes | None:
        path = self.location(context)
        try:
            return path.read_bytes() if path.is_file() else None
        except OSError as error:
            raise KeyctlError(f"cannot read {path}: {files.reason(error)}.") from None

    def stamp(self, context: Context) -> str | None:
        return None if (content := self.content(context)) is None else _digest(content)

    def check_content(self, context: Context) -> None:
        ownership = context.ownership
        on_record = ownership.stamp or self.slots <= ownership.slots | ownership.attempted
        if self.location(context).exists() and not on_record:
            raise self._refusal(context, "the secret of a key that is not in this state")

    def deliver(self, context: Context, credential: Credential) -> str:
        data = self.encrypt(context, credential)
        context.before_write()
        with self.writing(context) as path:
            files.write_atomically(path, data)
        return _digest(data)

    def read_back(self, context: Context) -> Content | None:
        if self.location(context).exists():
            raise Unreadable(f"{self.where(context)} is encrypted, and keyctl cannot decrypt it.")
        return None
