import codecs
import string
import sys

import click

from reconciler.cli import console
from reconciler.cli.options import FILE_ONLY, Where, example, located
from reconciler.core.errors import KeyctlError

_ALPHABET = string.ascii_letters + string.digits


def _generate() -> tuple[str, str]:
    import secrets

    key_id, secret = ("".join(secrets.choice(_ALPHABET) for _ in range(n)) for n in (20, 42))
    return key_id, secret


def _parse(data: bytes) -> tuple[str, str]:
    """Two lines: the key ID and the secret. No error repeats either."""
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    if len(lines) != 2:
        raise KeyctlError(f"stdin needs two lines, the key ID and the secret, not {len(lines)}.")
    if not all(line.isascii() and line.isprintable() for line in lines):
        raise KeyctlError("a key ID and a secret hold only printable ASCII characters.")
    if ":" in lines[0] or " " in lines[0] or len(lines[0]) < 4:
        raise KeyctlError(
            "the key ID, on line 1, needs four or more characters and no `:` or space."
        )
    return lines[0], lines[1]


@click.command("hash", epilog=example("keyctl hash --generate"))
@located(hide=(*FILE_ONLY, "--file"))
@click.option("--generate", is_flag=True, help="Make a new credential instead of reading one.")
def hash_(where: Where, generate: bool) -> None:
    """Print a `hashData` block for a credential that you keep yourself.

    Use it for a key whose secret CI must never see. It reads two lines from stdin: the key ID,
    then the secret. With --generate, the new credential goes to stderr, this once.
    """
    from reconciler.model.keys import HashData
    from reconciler.views.manifest import hash_block

    if generate:
        key_id, secret = _generate()
        console.out("Store this credential now. It is kept nowhere else.", err=True)
        console.out(f"keyId: {key_id}\nkeySecret: {secret}\n", err=True)
    elif sys.stdin.isatty():
        typed = (click.prompt(name, hide_input=True, err=True) for name in ("Key ID", "Key secret"))
        key_id, secret = _parse("\n".join(typed).encode())
    else:
        key_id, secret = _parse(sys.stdin.buffer.read(4096))
    console.out(hash_block(HashData.from_credential(key_id, secret)))
