"""Installs the extras that a manifest needs for one job, from their locks."""

import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from reconciler.core.errors import KeyctlError, Refused
from reconciler.manifest import read_manifest
from reconciler.model.manifest import Manifest
from reconciler.system.schema_files import shipped


def extras(manifest: Manifest, reaches_destinations: bool) -> set[str]:
    keys = manifest.keys.values() if reaches_destinations else ()
    found = {each.extra for key in keys for each in key.destinations if each.extra}
    return found | ({"aws"} if (manifest.backend or "").startswith("s3://") else set())


def needed(file: str, reaches_destinations: bool) -> set[str]:
    with suppress(Refused):  # The job reports that.
        found = extras(read_manifest(Path(file)), reaches_destinations)
        return found - ({"sops"} if shutil.which("sops") else set())
    return set()


def install(file: str, reaches_destinations: bool) -> None:
    names = sorted(needed(file, reaches_destinations))
    python = os.environ.get("KEYCTL_PIP_PYTHON", sys.executable)  # The job's own has no pip.
    command = [
        *(python, "-I", "-m", "pip", "--python", sys.executable, "install", "--quiet"),
        *("--disable-pip-version-check", "--require-hashes", "--only-binary=:all:"),
        *("--no-deps", "--no-compile"),
        *(f"--requirement={shipped('locks') / name}.txt" for name in names),
    ]
    if names and subprocess.run(command).returncode:
        raise KeyctlError(f"cannot install the extras for {' and '.join(names)}.")
