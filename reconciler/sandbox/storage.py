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
    """Load the organization from a folder before a `with` block, and save any changes after it.

    A file lock keeps other processes out for as long as the block runs.
    """
    path = folder / "cloud.json"
    files.make_private_folder(folder)

    with FileLock(folder / "cloud.lock"):
        old_content = None
        if path.exists():
            old_content = path.read_bytes()
            _load_into(organization, old_content, path)

        yield  # The caller's `with` block runs here, and may change the organization.

        new_content = json.dumps(organization.data, indent=1).encode()
        if new_content != old_content:
            files.write_atomically(path, new_content)


def _load_into(organization: Organization, content: bytes, path: Path) -> None:
    """Replace an organization's data with the JSON content of the sandbox file at `path`."""
    expected_sections = list(organization.data)
    try:
        # A file from an older version of keyctl has no `services` section.
        saved_data = {"services": {}, **json.loads(content)}
        organization.data = {section: saved_data[section] for section in expected_sections}
    except (KeyError, TypeError, ValueError):
        raise KeyctlError(
            f"the sandbox file {path} is damaged. Delete {path.parent} to start again."
        ) from None
