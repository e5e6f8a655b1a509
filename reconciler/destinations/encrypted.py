"""What the encrypted files share. They are committed, and keyctl cannot read them."""

import hashlib
import posixpath
import re
from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path

from reconciler.core.errors import KeyctlError
from reconciler.core.text import sanitize
from reconciler.destinations.file import FileDestination
from reconciler.model.credential import Credential, StoredValues
from reconciler.model.destination import DeliveryContext, Unreadable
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
    def encrypt(self, context: DeliveryContext, credential: Credential) -> bytes: ...

    def slot(self, name: str) -> Hashable:
        return self.path.casefold()

    @property
    def label(self) -> str:
        return self.path

    def file_path(self, context: DeliveryContext) -> Path:
        return files.inside(context.manifest_folder, self.path)

    def committed_file(self, context: DeliveryContext) -> Path:
        return self.file_path(context)

    def content(self, context: DeliveryContext) -> bytes | None:
        path = self.file_path(context)
        try:
            return path.read_bytes() if path.is_file() else None
        except OSError as error:
            raise KeyctlError(f"cannot read {path}: {files.reason(error)}.") from None

    @abstractmethod
    def stamp_of(self, content: bytes) -> str: ...

    @abstractmethod
    def has_lost_its_line_ends(self, content: bytes) -> bool: ...

    def current_stamp(self, context: DeliveryContext) -> str | None:
        return None if (content := self.content(context)) is None else self.stamp_of(content)

    def has_stamp(self, context: DeliveryContext, stamp: str) -> bool:
        if (content := self.content(context)) is None:
            return False
        whole = digest("sha256", content.replace(b"\r\n", b"\n"))  # As state version 2 has it.
        return stamp in (whole, self.stamp_of(content))

    def damage_remedy(self, context: DeliveryContext) -> str | None:
        if not self.has_lost_its_line_ends(self.content(context) or b""):
            return None
        return (
            f"Add the line `{sanitize(self.path)} -text` to the .gitattributes beside the "
            "manifest, "
            "delete the file, and check it out again."
        )

    def check_overwrite(self, context: DeliveryContext) -> None:
        own = context.ownership
        on_record = own.last_stamp or self.slots <= own.written_slots | own.attempted_slots
        if own.is_leftover and own.last_stamp:
            on_record = self.has_stamp(context, own.last_stamp)
        if self.file_path(context).exists() and not on_record:
            raise self._overwrite_error(context, "the secret of a key that is not in this state")

    def deliver(self, context: DeliveryContext, credential: Credential) -> str:
        data = self.encrypt(context, credential)
        context.before_write()
        with self.writing(context) as path:
            files.write_atomically(path, data)
        return self.stamp_of(data)

    def read_back(self, context: DeliveryContext) -> StoredValues | None:
        if self.file_path(context).exists():
            raise Unreadable(
                f"{self.describe(context)} is encrypted, and keyctl cannot decrypt it."
            )
        return None
