"""Wording helpers. Text from a manifest or a server passes through here before it is shown."""

import json
from collections.abc import Iterable, Sequence

_SHORT_ESCAPES = {"\n": "\\n", "\r": "\\r", "\t": "\\t"}
_MAX_COMPARED_LENGTH = 100
_MIN_SIMILARITY = 0.65
_MAX_LISTED = 10


def _escape(char: str) -> str:
    """Return the backslash escape for a character, as YAML and Python write it."""
    if char in _SHORT_ESCAPES:
        return _SHORT_ESCAPES[char]

    code_point = ord(char)
    if code_point <= 0xFFFF:
        return f"\\u{code_point:04x}"
    return f"\\U{code_point:08x}"


def _escape_ci_commands(text: str) -> str:
    """Escape the markers that a CI runner would obey as commands if they appeared in its log.

    Runners obey `##[command]` anywhere in a line, and `::command::` only at the start of one.
    """
    return text.replace("##[", "#\\u0023[").replace("##vso[", "#\\u0023vso[")


def sanitize(text: str) -> str:
    """Make text safe to print, as one line without control, bidirectional or invisible marks."""
    if not text.isprintable():
        text = "".join(char if char.isprintable() else _escape(char) for char in text)
    return _escape_ci_commands(text)


def quote(text: str, limit: int | None = None) -> str:
    """Put text in double quotes, made safe to print and cut off after `limit` characters.

    Unless it was cut off, the result is also how YAML spells the text.
    """
    if limit is not None and len(text) > limit:
        text = text[:limit] + "..."
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return f'"{sanitize(escaped)}"'


def quote_all(texts: Iterable[str]) -> str:
    return ", ".join(quote(text) for text in texts)


def to_json(document: object) -> str:
    """Return indented, ASCII-only JSON that is safe to print in a CI log."""
    return _escape_ci_commands(json.dumps(document, indent=2))


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """Return a sentence that suggests the closest choice, or an empty string if none is close.

    The sentence begins with a space, so that it can be appended to a message.
    """
    import difflib

    choices_by_folded = {choice.casefold(): choice for choice in choices}
    folded_word = word[:_MAX_COMPARED_LENGTH].casefold()
    matches = difflib.get_close_matches(folded_word, choices_by_folded, n=1, cutoff=_MIN_SIMILARITY)
    if not matches:
        return ""
    return f" Did you mean {quote(choices_by_folded[matches[0]])}?"


def pluralize(number: int, noun: str) -> str:
    """Write a count with its noun: "1 key" or "1,000 keys"."""
    ending = "" if number == 1 else "s"
    return f"{number:,} {noun}{ending}"


def one_line_json(value: object) -> str:
    """Return a value as one line of JSON that is safe to print."""
    return sanitize(json.dumps(value, ensure_ascii=False))


def short_list(handles: Sequence[str]) -> str:
    """List the first few handles, and say how many more there are."""
    listed = ", ".join(handles[:_MAX_LISTED])
    if len(handles) <= _MAX_LISTED:
        return listed
    return f"{listed} and {len(handles) - _MAX_LISTED} more"
