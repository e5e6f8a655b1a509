"""Files that survive a crash whole, or not at all."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from reconciler.core.errors import KeyctlError


class NotSynced(OSError):
    """The file is in place, but may not survive a power cut."""


def _sync_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


@contextmanager
def _scratch_file(path: Path, mode: int) -> Iterator[BinaryIO]:
    # One fixed name, so the next write clears away what a killed one left.
    scratch = path.with_name(f".{path.name}.tmp")
    scratch.unlink(missing_ok=True)
    try:
        with open(scratch, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
    finally:
        scratch.unlink(missing_ok=True)


def write_atomically(path: Path, data: bytes, mode: int = 0o666) -> None:
    """Replace `path` durably. The caller makes sure that there is one writer at a time."""
    with _scratch_file(path, mode) as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
        file.close()
        rename(Path(file.name), path)


def rename(source: Path, target: Path) -> None:
    os.replace(source, target)
    try:
        _sync_folder(target.parent)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some file systems cannot do it.
            raise NotSynced(*error.args) from None


def check_writable(path: Path) -> None:
    """Raise the OSError that writing `path` would, and leave it as it is."""
    if path.is_dir():
        raise IsADirectoryError(0, "it is a folder", str(path))
    with _scratch_file(path, 0o600) as file:
        file.write(b"\n")


def make_private_folder(folder: Path) -> None:
    """Make a folder that ignores itself in Git. One already in other use is left as it is."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if next(folder.iterdir(), None) is None:
        (folder / ".gitignore").write_text("*\n")


def reason(error: OSError) -> str:
    return error.strerror or str(error)


def inside(folder: Path, name: str) -> Path:
    """A path in the manifest's folder. A pull request can add a link as easily as edit a key."""
    if not Path(os.path.realpath(folder / name)).is_relative_to(os.path.realpath(folder)):
        raise KeyctlError(f"{folder / name} leads out of the manifest's folder through a link.")
    return folder / name
