"""Installs the extras that a manifest needs for one job."""

import re
import shutil
import subprocess
import sys
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from reconciler.core.errors import KeyctlError, Refused
from reconciler.manifest import read_manifest


def needed(file: str, reaches_destinations: bool) -> set[str]:
    with suppress(Refused):  # The job reports that.
        manifest = read_manifest(Path(file))
        keys = manifest.keys.values() if reaches_destinations else ()
        extras = {each.extra for key in keys for each in key.destinations if each.extra}
        extras |= {"aws"} if (manifest.backend or "").startswith("s3://") else set()
        return extras - ({"sops"} if shutil.which("sops") else set())
    return set()


def install(file: str, reaches_destinations: bool) -> None:
    extras, packages = needed(file, reaches_destinations), []
    for requirement in metadata.requires("clickhouse-keyctl") or ():
        found = re.fullmatch(r"(.*); extra == .(\w+).", requirement)
        packages += [found[1]] if found and found[2] in extras else []
    pip = [sys.executable, "-I", "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    if packages and subprocess.run([*pip, *packages]).returncode:
        raise KeyctlError(f"cannot install {', '.join(packages)}, which the manifest needs.")
