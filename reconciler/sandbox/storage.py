"""Keeps a sandbox organization in a file that several processes can share."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock

from reconciler.core.errors import KeyctlError
from reconciler.sandbox.organization import Organization
from reconciler.system import files


@contextmanager
def synchronized(organization: Organization, folder: Path) -> Iterator[None]:
    """Load the organization from `folder`, and store it again if the block changed it."""
    path = folder / "cloud.json"
    files.make_private_folder(folder)
    with FileLock(folder / "cloud.lock"):
        stored = path.read_bytes() if path.exists() else None
        if stored is not None:
            try:
                loaded = {"services": {}, **json.loads(stored)}
                organization.data = {name: loaded[name] for name in organization.data}
            except (KeyError, TypeError, ValueError):
                raise KeyctlError(
                    f"the sandbox file {path} is damaged. Delete {folder} to start again."
                ) from None
        yield
        current = json.dumps(organization.data, indent=1).encode()
        if current != stored:
            files.write_atomically(path, current)
