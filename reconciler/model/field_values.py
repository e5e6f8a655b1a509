"""The value of a key's field as text that is safe to print, for diffs and messages alike."""

from typing import Any

from reconciler.core.text import one_line_json, quote, short_list
from reconciler.model.changes import FieldChange

# Their values are times, durations and handles, which need no quotes to be safe.
_UNQUOTED_FIELDS = ("expireAt", "expireAfter", "maxOverlap", "handle")
_FREE_TEXT_FIELDS = ("name", "trigger")
_ADDRESS_CHARACTERS = frozenset("0123456789abcdef.:/")


def format_list_item(item: str | dict[str, str]) -> str:
    """Format a role's name, a Query API endpoint or an entry of an IP access list."""
    if isinstance(item, str):
        return quote(item)
    if "service" not in item:
        return _format_access_entry(item)
    if "endpoint" in item:
        return f"{quote(item['service'])} / {quote(item['endpoint'])}"
    return quote(item["service"])


def _format_access_entry(entry: dict[str, str]) -> str:
    """Format an entry of an IP access list. Quote its source unless that looks like an address."""
    source = entry["source"]
    looks_like_an_address = bool(source) and _ADDRESS_CHARACTERS.issuperset(source)
    if not looks_like_an_address:
        source = quote(source)

    if "description" in entry:
        return f"{source} {quote(entry['description'])}"
    return source


def format_scalar(field: str, value: Any) -> str:
    """Format one value of a key's field for display, with quotes around any free-form text."""
    if value is None:
        return "never"  # The field is `expireAt`, because other unset fields are not displayed.
    if field in _UNQUOTED_FIELDS:
        return str(value)  # A time, a duration or a handle is safe without quotes.
    if not isinstance(value, str):
        return one_line_json(value)
    if field in _FREE_TEXT_FIELDS:
        return quote(value)  # The user chose this text, such as the key's name.
    if value in ("enabled", "disabled"):
        return value  # This is the key's state, which is a fixed word.
    return quote(value)


def describe_field_change(name: str, change: FieldChange) -> str:
    """Give the earlier and the present value of one of a key's settings, as one clause."""
    before = _format_on_one_line(name, change.before)
    after = _format_on_one_line(name, change.after)
    return f"{name} was {before}, and is now {after}"


def _format_on_one_line(field: str, value: Any) -> str:
    if isinstance(value, list):
        return f"[{short_list([format_list_item(item) for item in value])}]"
    return format_scalar(field, value)
