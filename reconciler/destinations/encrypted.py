"""What age and sops files share: they are committed to Git, and an apply cannot decrypt them."""

import hashlib
import posixpath
from abc import abstractmethod
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from pathlib import Path

from reconciler.core import paths, platform
from reconciler.core.errors import KeyctlError
from reconciler.core.text import quote, sanitize
from reconciler.destinations.file import FileDestination
from reconciler.model.credential import Credential, StoredValues
from reconciler.model.destination import DeliveryContext, Unreadable
from reconciler.system import files


def read_relative_path(text: str) -> str:
    """Normalize a path, and check that it stays inside the manifest's folder and out of `.git`.

    The ValueError's message starts with "must", so that the caller can put the setting's name
    first.
    """
    path = posixpath.normpath(text)
    parts = path.lower().split("/")

    is_absolute = path.startswith(("/", "~"))
    has_windows_syntax = "\\" in path or ":" in path
    if is_absolute or has_windows_syntax or ".." in parts or ".git" in parts:
        raise ValueError("must be a relative path that stays inside the manifest's folder.")
    if not path.isprintable():
        raise ValueError("must not contain a control character.")
    return path


def make_write_marker(method: str, data: bytes) -> str:
    """Return a hash by which to recognize a file later, prefixed with what was hashed."""
    return f"{method}:{hashlib.sha256(data).hexdigest()}"


@dataclass(frozen=True)
class EncryptedFile(FileDestination):
    """An encrypted file in Git, which keyctl recognizes by a hash, as it cannot read the values."""

    path: str  # Relative to the manifest's folder, with forward slashes.

    @abstractmethod
    def encrypt(self, context: DeliveryContext, credential: Credential) -> bytes:
        """Return the content of the encrypted file for a credential."""

    @abstractmethod
    def decrypt(self, context: DeliveryContext, content: bytes) -> StoredValues | None:
        """Decrypt the file's content with the user's keys, and pick out the credential's fields."""

    @abstractmethod
    def write_marker_of(self, content: bytes) -> str:
        """Return a hash by which keyctl can later recognize this content of the file."""

    @abstractmethod
    def has_converted_line_ends(self, content: bytes) -> bool:
        """Tell whether a conversion to CRLF line ends keeps the file from being decrypted."""

    def slot(self, name: str) -> Hashable:
        return self.path.casefold()

    @property
    def label(self) -> str:
        return self.path

    def file_path(self, context: DeliveryContext) -> Path:
        return files.inside(context.manifest_folder, self.path)

    def plan_warnings(self, context: DeliveryContext) -> Iterable[str]:
        """Return warnings for a plan, looking at the checkout and at nothing else."""
        return ()

    def read_content(self, context: DeliveryContext) -> bytes | None:
        """Return the file's encrypted bytes, or None if there is no such file."""
        path = self.file_path(context)
        try:
            if not path.is_file():
                return None
            return path.read_bytes()
        except OSError as error:
            raise KeyctlError(f"cannot read {path}: {files.reason(error)}.") from None

    def current_write_marker(self, context: DeliveryContext) -> str | None:
        """Return the hash that identifies the file's content, or None if there is no file."""
        content = self.read_content(context)
        if content is None:
            return None
        return self.write_marker_of(content)

    def has_write_marker(self, context: DeliveryContext, write_marker: str) -> bool:
        """Tell whether the file still holds what keyctl wrote to it.

        `write_marker` is the hash of the content, which keyctl recorded at the time of that write.
        """
        content = self.read_content(context)
        if content is None:
            return False
        return self.content_has_write_marker(content, write_marker)

    def content_has_write_marker(self, content: bytes, write_marker: str) -> bool:
        """Tell whether this content of the file is the content for which a hash was recorded."""
        # Version 2 of the state recorded a hash of the whole file, with LF line ends.
        version_2_write_marker = make_write_marker("sha256", content.replace(b"\r\n", b"\n"))
        return write_marker in (version_2_write_marker, self.write_marker_of(content))

    def damage_remedy(self, context: DeliveryContext) -> str | None:
        """Tell the user how to repair the file if Git has converted its line ends."""
        content = self.read_content(context) or b""
        if not self.has_converted_line_ends(content):
            return None
        return (
            f"Add the line `{sanitize(self.path)} -text` to the .gitattributes beside the "
            "manifest. Then delete the encrypted file, and check it out from Git again."
        )

    def check_writable(self, context: DeliveryContext) -> None:
        """Raise if this system cannot use a name in the file's path, or cannot write the file."""
        for name in self.path.split("/"):
            if platform.IS_WINDOWS and not paths.is_valid_on_windows(name):
                raise KeyctlError(
                    f"Windows does not allow {quote(name)} as the name of a file or a folder. "
                    "Choose another `path`."
                )
        super().check_writable(context)

    def check_overwrite(self, context: DeliveryContext) -> None:
        """Raise if the file exists and the state does not show that keyctl wrote it."""
        is_recorded = self._is_recorded_in_state(context)
        if self.file_path(context).exists() and not is_recorded:
            raise self._overwrite_error(context, "the secret of a key that is not in this state")

    def _is_recorded_in_state(self, context: DeliveryContext) -> bool:
        """Tell whether the state shows that this encrypted file is keyctl's own to overwrite."""
        hash_of_last_write = context.ownership.last_write_marker
        if not hash_of_last_write:
            # A run may have been killed after it wrote the file, but before it recorded the hash.
            return self._state_lists_path(context)

        keyctl_stopped_using_file = context.ownership.is_leftover
        if keyctl_stopped_using_file:
            # Someone may have put another file at this path since, so the hash must still match.
            return self.has_write_marker(context, hash_of_last_write)
        return True  # The path is still reserved for one of keyctl's keys, whatever the file holds.

    def _state_lists_path(self, context: DeliveryContext) -> bool:
        """Tell whether the state records a finished or unfinished write to this file's path."""
        paths_written_to = context.ownership.used_slots
        return self.slots.issubset(paths_written_to)  # A file's only "slot" is its path.

    def deliver(self, context: DeliveryContext, credential: Credential) -> str:
        """Write the encrypted credential, and return a hash by which to recognize the file."""
        content = self.encrypt(context, credential)
        context.before_write()
        with self.writing(context) as path:
            files.write_atomically(path, content)
        return self.write_marker_of(content)

    def read_back(self, context: DeliveryContext) -> StoredValues | None:
        """Return None if there is no file. Otherwise raise, because keyctl cannot decrypt it."""
        if not self.file_path(context).exists():
            return None
        raise Unreadable(f"{self.describe(context)} is encrypted, and keyctl cannot decrypt it.")

    def read_for_user(self, context: DeliveryContext) -> StoredValues | None:
        """Decrypt the file with the user's private keys. Return None if there is no file.

        Only `keyctl output` calls this, because no other command uses the user's private keys.
        """
        content = self.read_content(context)
        if content is None:
            return None

        # A file whose line ends Git has converted to CRLF cannot be decrypted.
        how_to_repair_line_ends = self.damage_remedy(context)  # None if the line ends are intact.
        if how_to_repair_line_ends:
            raise Unreadable(
                f"Git has changed the line ends of {self.label}. {how_to_repair_line_ends}"
            )
        return self.decrypt(context, content)
