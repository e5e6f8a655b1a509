"""Secrets that do not print, and their removal from text that other programs wrote."""

import base64
import math
import re
from functools import cache

from reconciler.core.text import quote

MASK = "***"
_MIN_MASKED_LENGTH = 6  # Masking anything shorter would shred ordinary words.
_MAX_QUOTED_LENGTH = 600
_known_secrets: set[str] = set()

# ClickHouse Cloud's secrets are this prefix and then letters and digits. Scanners look for that.
SECRET_PREFIX = "4b1d"
SECRET_RANDOM_LENGTH = 38
_CLICKHOUSE_SECRET = re.compile(rf"\b{SECRET_PREFIX}[A-Za-z0-9]{{{SECRET_RANDOM_LENGTH}}}\b")
# A secret is about twice as long as a Key ID. A colon joins a Key ID to its secret.
_LOOKS_LIKE_SECRET = re.compile(r"[A-Za-z0-9]{33,}|.*:.*", re.DOTALL)


class Secret:
    """A Key ID, a secret or a token that prints as a mask. Only `reveal` gives its text."""

    __slots__ = ("_text",)

    def __init__(self, text: str) -> None:
        """Wrap the text, and register it so that `mask` removes it from messages."""
        self._text = text
        if len(text) >= _MIN_MASKED_LENGTH:
            _known_secrets.add(text)

    def reveal(self) -> str:
        return self._text

    def __repr__(self) -> str:
        return MASK


def looks_like_secret(text: str) -> bool:
    """Return whether a user's name for a key has the shape of a secret, or of `KEYID:SECRET`."""
    return _LOOKS_LIKE_SECRET.fullmatch(text) is not None


def mask_if_secret(text: str) -> None:
    """If a user's name for a key looks like a secret, have `mask` remove it from now on."""
    if looks_like_secret(text):
        Secret(text)  # Wrapping a text registers it.


@cache
def _base64_forms(secret: str) -> list[str]:
    """Return the three strings to search for, to find a secret inside base64-encoded data.

    Base64 encodes groups of three bytes. A secret can start at the first, second or third byte of a
    group, and each start gives a different encoding.
    """
    secret_bytes = secret.encode(errors="replace")
    forms = []
    for offset in range(3):
        encoded = base64.b64encode(b"\0" * offset + secret_bytes).decode()
        # Three bytes become four characters. Keep only the characters that the secret alone
        # decides, because a character at either end may also hold bits of the neighbouring data.
        start = math.ceil(offset * 4 / 3)
        end = math.floor((offset + len(secret_bytes)) * 4 / 3)
        forms.append(encoded[start:end])
    return forms


def mask(text: str) -> str:
    """Replace every secret that this process has seen, plain or in base64, with a mask.

    Text in the form of ClickHouse's secrets is masked too, since a user may paste one anywhere.
    """
    # The longest go first, because masking a secret inside a longer one would leave the rest of it.
    secrets = sorted(_known_secrets.copy(), key=len, reverse=True)
    for secret in secrets:
        text = text.replace(secret, MASK)
        for encoded_secret in _base64_forms(secret):
            text = text.replace(encoded_secret, MASK)
    return _CLICKHOUSE_SECRET.sub(MASK, text)


def quote_masked(message: object) -> str:
    """Quote a message from a server, a library or a command, with its secrets masked.

    The message is masked before it is shortened, so that the cut cannot split a secret.
    """
    return quote(mask(str(message)).strip(), _MAX_QUOTED_LENGTH)
