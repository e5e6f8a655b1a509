"""The `keyctl hash` command."""

import string
import sys
from typing import NamedTuple

import click

from reconciler.cli import console, stdin
from reconciler.cli.options import (
    ALL_COMMON_OPTIONS,
    CommonOptions,
    common_options,
    examples_epilog,
)
from reconciler.core.errors import KeyctlError
from reconciler.core.masking import SECRET_PREFIX, SECRET_RANDOM_LENGTH

_LETTERS_AND_DIGITS = string.ascii_letters + string.digits
_GENERATED_KEY_ID_LENGTH = 20


class _Credential(NamedTuple):
    key_id: str
    secret: str


@click.command("hash", epilog=examples_epilog("keyctl hash --generate"))
@common_options(hide=ALL_COMMON_OPTIONS)
@click.option("--generate", is_flag=True, help="Make a new credential, and do not read stdin.")
def hash_(common: CommonOptions, generate: bool) -> None:
    """Print a `hashData` block for a credential that you keep yourself.

    Use it for a key whose secret CI must never see. It reads two lines from stdin: the Key ID,
    and then the secret. With --generate, it makes a new credential and prints it to stderr. keyctl
    keeps no copy of that credential.
    """
    from reconciler.model.keys import HashData
    from reconciler.views.manifest import hash_block

    if generate:
        credential = _generate_credential()
        console.print_prose("Store this credential now. keyctl keeps no copy of it.", err=True)
        console.print_text(
            f"keyId: {credential.key_id}\nkeySecret: {credential.secret}\n", err=True
        )
    else:
        credential = _read_credential()

    hash_data = HashData.from_credential(credential.key_id, credential.secret)
    console.print_text(hash_block(hash_data))


def _generate_credential() -> _Credential:
    """Make a credential in the form of ClickHouse's own, so that secret scanners notice a leak."""
    return _Credential(
        key_id=_random_text(_GENERATED_KEY_ID_LENGTH),
        secret=SECRET_PREFIX + _random_text(SECRET_RANDOM_LENGTH),
    )


def _random_text(length: int) -> str:
    """Return letters and digits from a random source that is fit for secrets."""
    import secrets

    return "".join(secrets.choice(_LETTERS_AND_DIGITS) for _ in range(length))


def _read_credential() -> _Credential:
    """Read a key ID and a secret from stdin. On a terminal, prompt for them without echo."""
    if not sys.stdin.isatty():
        return _parse_credential(stdin.read_piped_text())

    key_id = click.prompt("Key ID", hide_input=True, err=True)
    secret = click.prompt("Key secret", hide_input=True, err=True)
    return _parse_credential(f"{key_id}\n{secret}")


def _parse_credential(text: str) -> _Credential:
    """Parse two lines: the key ID, and then the secret. No error message repeats either value."""
    lines = stdin.filled_lines(text)
    if len(lines) != 2:
        raise KeyctlError(
            f"stdin needs two lines, the Key ID and then the secret, but has {len(lines)}."
        )
    if not all(line.isascii() and line.isprintable() for line in lines):
        raise KeyctlError("the Key ID and the secret may hold only printable ASCII characters.")

    key_id, secret = lines
    if len(key_id) < 4 or ":" in key_id or " " in key_id:
        raise KeyctlError(
            "the Key ID, on line 1, needs four or more characters and no `:` or space."
        )
    return _Credential(key_id, secret)
