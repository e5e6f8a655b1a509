"""What the encrypted files share. They are committed, and keyctl cannot read them."""

import hashlib
import posixpath
import re
from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path

from reconciler.core.errors import KeyctlError
from reconciler.core.text import inert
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


def digest(kind: str, data: bytes) -> str:
    return f"{kind}:{hashlib.sha256(data).hexdigest()}"


@dataclass(frozen=True)
class EncryptedFile(FileDestination):
    path: str  # Relative to the manifest's folder, with forward slashes.

    is_committed = True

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

    @abstractmethod
    def stamp_of(self, content: bytes) -> str: ...

    @abstractmethod
    def has_lost_its_line_ends(self, content: bytes) -> bool: ...

    def stamp(self, context: Context) -> str | None:
        return None if (content := self.content(context)) is None else self.stamp_of(content)

    def has_stamp(self, context: Context, stamp: str) -> bool:
        if (content := self.content(context)) is None:
            return False
        whole = digest("sha256", content.replace(b"\r\n", b"\n"))  # As state version 2 has it.
        return stamp in (whole, self.stamp_of(content))

    def damage(self, context: Context) -> str | None:
        if not self.has_lost_its_line_ends(self.content(context) or b""):
            return None
        return (
            f"Add the line `{inert(self.path)} -text` to the .gitattributes beside the manifest, "
            "delete the file, and check it out again."
        )

    def check_content(self, context: Context) -> None:
        own = context.ownership
        on_record = own.stamp or self.slots <= own.slots | own.attempted
        if own.is_left and own.stamp:
            on_record = self.has_stamp(context, own.stamp)
        if self.location(context).exists() and not on_record:
            raise self._refusal(context, "the secret of a key that is not in this state")

    def deliver(self, context: Context, credential: Credential) -> str:
        data = self.encrypt(context, credential)
        context.before_write()
        with self.writing(context) as path:
            files.write_atomically(path, data)
        return self.stamp_of(data)

    def read_back(self, context: Context) -> Content | None:
        if self.location(context).exists():
            raise Unreadable(f"{self.where(context)} is encrypted, and keyctl cannot decrypt it.")
        return None
