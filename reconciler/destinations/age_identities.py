"""Finds the user's private age keys, in the same places as sops does."""

import os
import sys
from pathlib import Path
from typing import Any

from reconciler.core.errors import KeyctlError
from reconciler.system import files

_AGE_KEY_PREFIX = "AGE-SECRET-KEY-"
_SSH_KEY_PREFIX = "-----BEGIN "


def find_identities(pyrage: Any) -> list[Any]:
    """Load the user's private keys, which age calls identities, in order to decrypt a file.

    The keys come from SOPS_AGE_KEY, from SOPS_AGE_KEY_FILE and from sops's default file. The caller
    passes in `pyrage`, the age library, because that library is an optional dependency.
    """
    texts_by_source = {"SOPS_AGE_KEY": os.environ.get("SOPS_AGE_KEY", "")}
    for path in _identity_files():
        try:
            texts_by_source[str(path)] = path.read_text(encoding="utf-8", errors="replace")
        except OSError as error:
            raise KeyctlError(f"cannot read {path}: {files.reason(error)}.") from None

    identities = []
    for source, text in texts_by_source.items():
        try:
            identities += _parse_identities(pyrage, text)
        except pyrage.IdentityError:
            # The library's own message is left out, because it may quote the private key.
            raise KeyctlError(
                f"{source} holds a private key that keyctl cannot use. keyctl needs an age or SSH "
                "key without a passphrase."
            ) from None
    return identities


def _identity_files() -> list[Path]:
    """Return the files in which to look for the user's private age keys.

    A file that SOPS_AGE_KEY_FILE names is listed even if it is missing, so that the caller reports
    the wrong path. sops's default file is optional, so it is listed only if it exists.
    """
    paths = []
    named_file = os.environ.get("SOPS_AGE_KEY_FILE")
    if named_file:
        paths.append(Path(named_file))

    default_file = _configuration_folder() / "sops" / "age" / "keys.txt"
    if default_file.is_file():
        paths.append(default_file)
    return paths


def _configuration_folder() -> Path:
    """Return the folder in which this system keeps the user's settings."""
    named_folder = os.environ.get("XDG_CONFIG_HOME") or os.environ.get("APPDATA")
    if named_folder:
        return Path(named_folder)
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Application Support"
    return Path.home() / ".config"


def _parse_identities(pyrage: Any, text: str) -> list[Any]:
    """Parse one SSH private key, or any number of age keys with comments between them."""
    if text.lstrip().startswith(_SSH_KEY_PREFIX):
        return [pyrage.ssh.Identity.from_buffer(text.encode())]

    age_keys = [word for word in text.split() if word.startswith(_AGE_KEY_PREFIX)]
    return [pyrage.x25519.Identity.from_str(age_key) for age_key in age_keys]
