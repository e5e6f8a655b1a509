"""Secrets that do not print, and their removal from text that others wrote."""

import base64
from functools import cache

from reconciler.core.text import quote

MASK = "***"
_SHORTEST = 6  # Masking anything shorter would shred ordinary words.
_known: set[str] = set()


class Secret:
    """Half of a credential. Only `reveal` gives its text."""

    __slots__ = ("_text",)

    def __init__(self, text: str) -> None:
        self._text = text
        if len(text) >= _SHORTEST:
            _known.add(text)

    def reveal(self) -> str:
        return self._text

    def __repr__(self) -> str:
        return MASK


@cache
def _base64_forms(secret: str) -> list[str]:
    """What `secret` looks like inside base64 text, at each of the three byte alignments."""
    raw = secret.encode(errors="replace")
    forms = []
    for lead in range(3):
        encoded = base64.b64encode(b"\0" * lead + raw).decode()
        forms.append(encoded[(lead * 4 + 2) // 3 : (lead + len(raw)) * 4 // 3])
    return forms


def mask(text: str) -> str:
    """`text` without any secret this process has seen, plain or in base64."""
    for secret in sorted(_known.copy(), key=len, reverse=True):
        for form in (secret, *_base64_forms(secret)):
            text = text.replace(form, MASK)
    return text


def quote_masked(said: object) -> str:
    """Quote a server, a library or a command. Masking comes first, so a cut splits no secret."""
    return quote(mask(str(said)).strip(), 600)
