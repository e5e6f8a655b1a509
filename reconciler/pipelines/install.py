"""Installs the optional dependencies ("extras") that a manifest needs, from their lock files."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from reconciler.core.errors import KeyctlError, Refused
from reconciler.manifest.partial import read_manifest_despite_errors
from reconciler.model.destination import Destination
from reconciler.state import s3_access
from reconciler.system.schema_files import shipped

_PIP_INSTALL_OPTIONS = (
    "--quiet",
    "--disable-pip-version-check",
    "--require-hashes",
    "--only-binary=:all:",
    "--no-deps",
    "--no-compile",
)


def extras_to_install(manifest_path: str, uses_destinations: bool) -> set[str]:
    """Return the names of the optional dependencies that a job needs, and that its runner lacks.

    A state on S3 needs one. If the job reads or writes the places where secrets are delivered
    (`uses_destinations`), each of those places may need a dependency too.
    """
    try:
        # Tolerate errors, because a leaked key must be revocable even if the manifest has mistakes.
        # The revoke job may then still need a dependency to read the state.
        manifest = read_manifest_despite_errors(Path(manifest_path))
    except Refused:
        return set()  # The job itself reports what is wrong with the manifest.

    extras = set()
    if s3_access.is_on_s3(manifest.backend):
        extras.add(s3_access.EXTRA)
    if not uses_destinations:
        return extras

    for key in manifest.keys.values():
        for destination in key.destinations:
            if destination.extra and not _runner_has_program_for(destination):
                extras.add(destination.extra)
    return extras


def _runner_has_program_for(destination: Destination) -> bool:
    """Tell whether the external program that a destination needs, to write secrets, is on PATH.

    Return False if the destination names no such program.
    """
    access = destination.ci_access
    if access is None or access.program is None:
        return False
    return shutil.which(access.program) is not None


def install_extras(manifest_path: str, uses_destinations: bool) -> None:
    """Install the optional dependencies that a job needs, at the versions in their lock files."""
    extras = sorted(extras_to_install(manifest_path, uses_destinations))
    if not extras:
        return

    # The job's virtual environment has no pip, so another Python's pip installs into it.
    python_with_pip = os.environ.get("KEYCTL_PIP_PYTHON", sys.executable)
    pip = [python_with_pip, "-I", "-m", "pip", "--python", sys.executable]
    lock_options = [f"--requirement={shipped('locks') / extra}.txt" for extra in extras]

    process = subprocess.run([*pip, "install", *_PIP_INSTALL_OPTIONS, *lock_options])
    if process.returncode != 0:
        raise KeyctlError(
            f"pip could not install keyctl's optional packages for {' and '.join(extras)}. See "
            "pip's output above. If pip rejected a certificate, set SSL_CERT_FILE to a PEM file "
            "that holds your company's certificate authority."
        )
