"""Writes files so that a crash leaves either the old content or the new, and checks paths."""

import errno
import os
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from reconciler.core import platform
from reconciler.core.errors import KeyctlError

_PRIVATE_FILE_MODE = 0o600
_PRIVATE_FOLDER_MODE = 0o700
# The errors of a file system that cannot sync a folder.
_SYNC_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP)
_WINDOWS_RENAME_PAUSES = (0.01, 0.05, 0.2, 0.5, 1, 2)  # In seconds.


class NotSynced(OSError):
    """The file is in place, but may not survive a power cut."""


def write_atomically(path: Path, data: bytes, mode: int = 0o666) -> None:
    """Replace a file's content durably, so that a crash never leaves it half written.

    The caller must make sure that the file has one writer at a time.
    """
    with _temporary_file_beside(path, mode) as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
        file.close()
        rename(Path(file.name), path)


@contextmanager
def _temporary_file_beside(path: Path, mode: int) -> Iterator[BinaryIO]:
    """Open a new temporary file beside `path` with these permissions, and remove it afterwards."""

    def open_with_mode(name: str, flags: int) -> int:
        return os.open(name, flags, mode)

    # The name is fixed, so that the next write clears away the file that a killed run left.
    temporary_path = path.with_name(f".{path.name}.tmp")
    temporary_path.unlink(missing_ok=True)
    try:
        with open(temporary_path, "xb", opener=open_with_mode) as file:
            yield file
    finally:
        temporary_path.unlink(missing_ok=True)


def rename(source: Path, target: Path) -> None:
    """Rename a file durably. Raise NotSynced if it is renamed, but may not survive a power cut."""
    _replace_despite_readers(source, target)
    try:
        _sync_folder(target.parent)
    except OSError as error:
        if error.errno not in _SYNC_UNSUPPORTED:
            raise NotSynced(*error.args) from None


def _replace_despite_readers(source: Path, target: Path) -> None:
    """Rename a file over another, and on Windows wait a few seconds for their readers to finish.

    Windows refuses the rename while a program, such as a virus scanner, has either file open.
    """
    pauses = _WINDOWS_RENAME_PAUSES if platform.IS_WINDOWS else ()
    for pause in pauses:
        try:
            os.replace(source, target)
            return
        except PermissionError:
            time.sleep(pause)
    os.replace(source, target)


def _sync_folder(folder: Path) -> None:
    """Flush a folder's entries to disk, which only POSIX systems allow."""
    if platform.IS_WINDOWS:
        return

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def check_writable(path: Path) -> None:
    """Raise OSError if keyctl could not save a file at `path`.

    The test is to write a temporary file in the same folder, so the file itself is not touched.
    """
    if path.is_dir():
        raise IsADirectoryError(0, "it is a folder", str(path))
    if platform.IS_WINDOWS and _is_read_only(path):  # Other systems can replace such a file.
        raise PermissionError(0, "it is read-only", str(path))
    with _temporary_file_beside(path, _PRIVATE_FILE_MODE) as file:
        file.write(b"\n")


def _is_read_only(path: Path) -> bool:
    return path.exists() and not path.stat().st_mode & stat.S_IWRITE


def can_make_private(folder: Path) -> bool:
    """Return whether a folder that keyctl creates at this path would be closed to other users."""
    if not platform.IS_WINDOWS:
        return True

    version = sys.version_info[:3]
    mkdir_restricts_access = version >= (3, 12, 4) or (3, 11, 10) <= version < (3, 12, 0)
    if mkdir_restricts_access:
        return True
    # With an older Python on Windows, a new folder inherits its parent's permissions. So it is
    # private only inside the user's home folder.
    return folder.resolve().is_relative_to(Path.home().resolve())


def make_private_folder(folder: Path) -> None:
    """Make a folder that only its owner can read, and that Git ignores.

    A folder that already holds something is left as it is.
    """
    folder.mkdir(mode=_PRIVATE_FOLDER_MODE, parents=True, exist_ok=True)
    is_empty = not any(folder.iterdir())
    if is_empty:
        (folder / ".gitignore").write_bytes(b"*\n")


def reason(error: OSError) -> str:
    """Return the system's description of an error, without its number and its file name."""
    return error.strerror or str(error)


def inside(folder: Path, name: str) -> Path:
    """Return `folder / name`, or raise KeyctlError if that path resolves to outside the folder.

    `folder` holds the manifest. Without this check, a pull request could add a symbolic link that
    makes keyctl read or write a file elsewhere on the machine.
    """
    path = folder / name
    resolved_path = Path(os.path.realpath(path))
    if not resolved_path.is_relative_to(os.path.realpath(folder)):
        raise KeyctlError(
            f"{path} leads out of the manifest's folder through a symbolic link, which keyctl "
            "does not allow."
        )
    return path
