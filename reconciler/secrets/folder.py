"""A JSON file in the secrets folder."""

from pathlib import Path

from reconciler import files
from reconciler.errors import KeyctlError
from reconciler.secrets.sink import Credential, Held, Unclear, held_in


class FileSink:
    """What the plain and the encrypted file share. With `inside`, the file must stay in there."""

    def __init__(self, path: Path, inside: Path | None) -> None:
        self.where = str(path)
        self.path = path
        self._inside = inside

    def _make_folder(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)

    def _failure(self, error: OSError) -> KeyctlError:
        return KeyctlError(f"cannot write {self.where}: {files.reason(error)}.")

    def _prepare(self) -> None:
        if self._inside and not files.stays_inside(self.path, self._inside):
            raise KeyctlError(f"{self.where} leads out of the manifest's folder through a link.")
        self._make_folder()

    def check(self) -> None:
        try:
            self._prepare()
            files.check_writable(self.path)
        except OSError as error:
            raise self._failure(error) from None

    def _write(self, data: bytes, mode: int) -> None:
        try:
            self._prepare()
            files.write_atomically(self.path, data, mode)
        except files.NotSynced as error:
            raise Unclear(str(self._failure(error))) from None
        except OSError as error:
            raise self._failure(error) from None

    def take_over(self, source: "FileSink") -> None:
        """Rename the file of a handle that has moved."""
        try:
            source._prepare()
            self._prepare()
            files.rename(source.path, self.path)
        except OSError as error:
            raise self._failure(error) from None


class FolderSink(FileSink):
    def _make_folder(self) -> None:
        files.make_private_folder(self.path.parent)

    def deliver(self, credential: Credential) -> None:
        self._write(credential.encode(), 0o600)

    def held(self) -> Held | None:
        try:
            return held_in(self.path.read_bytes())
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None
        except OSError as error:
            raise Unclear(f"cannot read {self.where}: {files.reason(error)}.") from None

    def discard(self, key_id: str) -> None:
        """Remove the file if it holds this deleted key."""
        try:
            if (held := self.held()) and held.id == key_id:
                self.path.unlink()
        except OSError as error:
            raise self._failure(error) from None
