"""A credential that its owner makes and keeps, of which the API gets only hashes."""

import codecs
import secrets
import string

from reconciler.errors import KeyctlError

_ALPHABET = string.ascii_letters + string.digits


def generate() -> tuple[str, str]:
    key_id, secret = ("".join(secrets.choice(_ALPHABET) for _ in range(n)) for n in (20, 42))
    return key_id, secret


def parse(data: bytes) -> tuple[str, str]:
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
