"""The state in a file."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from reconciler.core.errors import KeyctlError
from reconciler.state import Store
from reconciler.system import files


class LocalStore(Store):
    def __init__(self, path: Path) -> None:
        self.where = str(path)
        self._path = Path(os.path.realpath(path))
        self._lock_path = self._path.parent / ".keyctl" / "locks" / f"{self._path.name}.lock"

    def _failure(self, verb: str, error: OSError) -> KeyctlError:
        return KeyctlError(f"cannot {verb} the state {self.where}: {files.reason(error)}.")

    def read(self) -> bytes | None:
        try:
            return self._path.read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            raise self._failure("read", error) from None

    def write(self, data: bytes) -> None:
        try:
            files.write_atomically(self._path, data)
        except OSError as error:
            raise self._failure("write", error) from None

    @contextmanager
    def locked(self, on_loss: Callable[[], None] = lambda: None) -> Iterator[None]:
        from filelock import FileLock, Timeout

        # The operating system holds this lock for the process, so a kill cannot leave it stale.
        lock = FileLock(self._lock_path, timeout=0)
        try:
            try:
                files.make_private_folder(self._lock_path.parent)
                lock.acquire()
                files.check_writable(self._path)
            except Timeout:
                raise KeyctlError(
                    f"the state {self.where} is locked by another keyctl that is still running. "
                    "Wait for it to finish."
                ) from None
            except OSError as error:
                raise self._failure("write", error) from None
            yield
        finally:
            lock.release()

    def confirm(self) -> None:
        """The lock lasts as long as the process."""

    def is_in_use(self) -> bool:
        from filelock import FileLock, Timeout

        try:
            with (
                FileLock(self._lock_path, timeout=0) if self._lock_path.exists() else nullcontext()
            ):
                return False
        except OSError as error:
            return isinstance(error, Timeout)

    def unlock(self) -> str:
        with self.locked():
            return f"The state {self.where} is not locked. A local lock ends with its process."
