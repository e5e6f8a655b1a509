"""The state in a local file."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from reconciler.core.errors import KeyctlError
from reconciler.state import ActiveRun, Store
from reconciler.system import files

if TYPE_CHECKING:
    from filelock import BaseFileLock


class LocalStore(Store):
    """Keeps the state in a file, which a lock of the operating system guards."""

    def __init__(self, path: Path) -> None:
        self.label = str(path)
        self._path = Path(os.path.realpath(path))
        self._lock_path = self._path.parent / ".keyctl" / "locks" / f"{self._path.name}.lock"
        self._lock_time_path = self._lock_path.with_suffix(".since")

    def read(self) -> bytes | None:
        """Return the content of the state file, or None if the file does not exist."""
        try:
            return self._path.read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            raise self._file_error("read", error) from None

    def write(self, data: bytes) -> None:
        try:
            files.write_atomically(self._path, data)
        except OSError as error:
            raise self._file_error("write", error) from None

    @contextmanager
    def locked(self, on_loss: Callable[[], None] = lambda: None) -> Iterator[None]:
        """Hold the state's lock during a `with` block, or raise at once if another run holds it.

        This is a file lock, which the operating system releases even if the process is killed. A
        running process cannot lose a file lock, so `on_loss` is never called.
        """
        from filelock import FileLock

        lock = FileLock(self._lock_path, timeout=0)
        try:
            self._acquire_for_writing(lock)
            with self._noting_lock_time():
                yield
        finally:
            lock.release()

    @contextmanager
    def _noting_lock_time(self) -> Iterator[None]:
        """Record when the state was locked, in a marker file that exists during a `with` block.

        `keyctl check` reads the marker's modification time. The lock file's own time would not do,
        because another run's failed attempt to lock can change it. Locking does not depend on the
        marker, so errors are ignored.
        """
        with suppress(OSError):
            self._lock_time_path.unlink(missing_ok=True)
            # Requiring a new file keeps keyctl from writing through a symbolic link.
            self._lock_time_path.touch(exist_ok=False)
        try:
            yield
        finally:
            with suppress(OSError):
                self._lock_time_path.unlink()

    def confirm(self) -> None:
        """Do nothing, because a local lock lasts as long as the process."""

    def find_active_run(self) -> ActiveRun | None:
        """Return the run that holds the state's lock, or None if no run holds it."""
        if not self._is_locked():
            return None
        try:
            locked_at = datetime.fromtimestamp(self._lock_time_path.stat().st_mtime, UTC)
        except OSError:
            return ActiveRun(locked_at=None)  # Earlier releases of keyctl do not note the time.
        return ActiveRun(locked_at.replace(microsecond=0))

    def _is_locked(self) -> bool:
        """Find out whether a run holds the state's lock, by trying to take it for a moment."""
        from filelock import FileLock, Timeout

        try:
            if not self._lock_path.exists():
                return False
            with FileLock(self._lock_path, timeout=0):
                return False  # The lock was free.
        except Timeout:
            return True
        except OSError:
            return False  # The lock file cannot be opened, so nothing shows that a run holds it.

    def unlock(self) -> str:
        """Say that there is no stale lock to remove, or raise if a live run holds the lock."""
        with self.locked():
            return (
                f"The state {self.label} is not locked. The lock of a local state ends when the "
                "keyctl that holds it exits."
            )

    def _acquire_for_writing(self, lock: "BaseFileLock") -> None:
        """Take the state's lock without waiting, and check that the state file can be written."""
        from filelock import Timeout

        try:
            files.make_private_folder(self._lock_path.parent)
            lock.acquire()
            files.check_writable(self._path)
        except Timeout:
            raise KeyctlError(
                f"the state {self.label} is locked by another keyctl that is still running. "
                "Wait for it to finish."
            ) from None
        except OSError as error:
            raise self._file_error("write", error) from None

    def _file_error(self, verb: str, error: OSError) -> KeyctlError:
        return KeyctlError(f"cannot {verb} the state {self.label}: {files.reason(error)}.")
