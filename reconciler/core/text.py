"""Wording helpers. Text from a manifest or a server passes through here before it is shown."""

import json
from collections.abc import Iterable, Sequence

_SHORT_ESCAPES = {"\n": "\\n", "\r": "\\r", "\t": "\\t"}


def _escape(char: str) -> str:
    code = ord(char)
    return _SHORT_ESCAPES.get(char) or (f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}")


def _defuse(text: str) -> str:
    # CI runners obey `##[command]` anywhere in a line, and `::command::` only at its start.
    return text.replace("##[", "#\\u0023[").replace("##vso[", "#\\u0023vso[")


def sanitize(text: str) -> str:
    """One line with no control, bidirectional or invisible characters."""
    if not text.isprintable():
        text = "".join(char if char.isprintable() else _escape(char) for char in text)
    return _defuse(text)


def quote(text: str, limit: int | None = None) -> str:
    """Inert text in double quotes. Uncut, it is also the YAML spelling of `text`."""
    if limit is not None and len(text) > limit:
        text = text[:limit] + "..."
    return '"' + sanitize(text.replace("\\", "\\\\").replace('"', '\\"')) + '"'


def quote_all(texts: Iterable[str]) -> str:
    return ", ".join(map(quote, texts))


def to_json(document: object) -> str:
    """Indented, ASCII-only JSON that is safe to print in a CI log."""
    return _defuse(json.dumps(document, indent=2))


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A sentence to append that offers the closest choice, or nothing."""
    import difflib

    folded = {choice.casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word[:100].casefold(), folded, n=1, cutoff=0.65)
    return f" Did you mean {quote(folded[close[0]])}?" if close else ""


def pluralize(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def one_line_json(value: object) -> str:
    return sanitize(json.dumps(value, ensure_ascii=False))


def short_list(handles: Sequence[str]) -> str:
    return ", ".join(handles[:10]) + (f" and {len(handles) - 10} more" if handles[10:] else "")
