"""Keeps the recorded situations and the commit's transcripts between runs.

That halves the work of a later run. It also makes a seed exactly repeatable: a history that is
played again has other IDs, and its threads may meet its faults in another order.
"""

import hashlib
import json
import os
import shutil
import sys
import time
from importlib import metadata
from pathlib import Path

from tests.support.services import ROOT

# The code that decides which situations are recorded.
RECORDING_CODE = ("tests/history", "tests/comparison/situations.py")
# The code, apart from the commit's, that decides what a transcript holds.
PROBING_CODE = (
    "reconciler/sandbox",
    "tests/support/github.py",
    "tests/comparison/probes.py",
    "tests/comparison/servers.py",
    "tests/comparison/stage.py",
    "tests/comparison/versions.py",
    "tests/comparison/worker.py",
)
_SECONDS_KEPT = 7 * 24 * 3600


class Cache:
    """Values that are valid until one of these files or folders changes."""

    def __init__(self, sources):
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "keyctl-compare")
        self.folder = home / _fingerprint(sources)
        self.folder.mkdir(parents=True, exist_ok=True)
        self.folder.touch()
        for other in home.iterdir():
            if time.time() - other.stat().st_mtime > _SECONDS_KEPT:
                shutil.rmtree(other, ignore_errors=True)

    def read(self, name):
        """Return what was kept under this name, or None."""
        path = self.folder / f"{name}.json"
        return json.loads(path.read_text()) if path.exists() else None

    def write(self, name, value):
        draft = self.folder / f"{name}.{os.getpid()}"  # Another run may be reading the file.
        draft.write_text(json.dumps(value))
        draft.replace(self.folder / f"{name}.json")


def hash_of(value):
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def _fingerprint(sources):
    """Hash the code, and the installed libraries, whose messages can show in a transcript."""
    paths = []
    for source in sources:
        path = ROOT / source
        paths += sorted(path.rglob("*.py")) if path.is_dir() else [path]
    libraries = [metadata.version(name) for name in ("click", "jsonschema", "pyyaml", "rich")]
    return hash_of([sys.version, *libraries, *(path.read_text() for path in paths)])
