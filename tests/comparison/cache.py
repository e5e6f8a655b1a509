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
from pathlib import Path

from tests.support.services import ROOT

# The code, apart from the two versions, that decides what a transcript holds.
_SOURCES = ("tests/comparison", "tests/history", "tests/support", "reconciler/sandbox")
_SECONDS_KEPT = 7 * 24 * 3600


class Cache:
    def __init__(self):
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "keyctl-compare")
        self.folder = home / _fingerprint()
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


def _fingerprint():
    paths = sorted(path for source in _SOURCES for path in (ROOT / source).rglob("*.py"))
    return hash_of([sys.version, *(path.read_text() for path in paths)])
