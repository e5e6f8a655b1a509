"""A planned change or a drift as the lines of a diff, for the text and the Markdown views alike."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from reconciler.core.text import one_line_json, quote, sanitize
from reconciler.model.changes import Change, FieldChange, Replace, Risk
from reconciler.model.field_values import format_list_item, format_scalar
from reconciler.model.keys import Json
from reconciler.model.record import KeyRecord
from reconciler.planning.drift import KeyDrift
from reconciler.reports.drift import Drift

AUTHORS_UNKNOWN = (
    "The activity log could not be read, so this report does not say who made each change."
)
NEVER_HELD = "never held by keyctl"

_LIST_FIELDS = ("roles", "ipAccessList", "queryEndpoints")
_FINGERPRINT_LENGTH_SHOWN = 8


class Line(NamedTuple):
    """One line of a diff."""

    symbol: str  # "+", "-", "~", "!" for a risk, or " " for context.
    text: str
    depth: int = 0  # How many levels it is indented by.


def change_lines(change: Change) -> Iterator[Line]:
    """Yield the diff of a planned change, and then of what a replacement does to the old key.

    The old key may keep working beside the new key for a while, which is called the overlap.
    """
    key_comes_or_goes = change.before is None or change.after is None
    yield from field_lines(_fields_to_show(change), is_whole_key=key_comes_or_goes)

    if isinstance(change, Replace) and change.old_key_fields:
        yield Line("~", "the old key, for its overlap:")
        for line in field_lines(change.old_key_fields):
            yield line._replace(depth=line.depth + 1)


def _fields_to_show(change: Change) -> dict[str, FieldChange]:
    """Return the fields of a change as a plan should show them.

    The `secret` field says where a key's secret is stored. keyctl has never seen or stored the
    secret of an imported key, so the field's old value is shown as NEVER_HELD for such a key.
    """
    fields = change.fields
    was_imported = change.before is not None and change.before.awaits_first_delivery
    if "secret" in fields and was_imported:
        fields["secret"] = fields["secret"]._replace(before=NEVER_HELD)
    return fields


def field_lines(fields: Mapping[str, FieldChange], *, is_whole_key: bool = False) -> Iterator[Line]:
    """Yield the diff lines that show each field of a key as edited (~), removed (-) or added (+).

    `is_whole_key` means that the key itself is being added or removed, so no field is shown as
    edited.
    """
    for name, (before, after) in fields.items():
        # Show lists item by item. `queryEndpoints` may be the word "ignore" instead of a list.
        if name in _LIST_FIELDS and "ignore" not in (before, after):
            yield from _list_lines(name, before, after)
            continue

        # None usually means that the field is absent. For `expireAt` it is a value: "never".
        has_both_values = name == "expireAt" or (before is not None and after is not None)
        if has_both_values and not is_whole_key:
            old_value = _format_value(name, before)
            new_value = _format_value(name, after)
            yield Line("~", f"{name}: {old_value} -> {new_value}")
        elif after is None:
            yield Line("-", f"{name}: {_format_value(name, before)}")
        else:
            yield Line("+", f"{name}: {_format_value(name, after)}")


def _list_lines(name: str, before: list[Any] | None, after: list[Any] | None) -> Iterator[Line]:
    """Yield the diff lines for a field whose value is a list, such as `roles`.

    A list that is added or removed as a whole takes one line. An edited list takes a line for each
    item.
    """
    old_items = [format_list_item(item) for item in before or []]
    new_items = [format_list_item(item) for item in after or []]
    if before is None:
        yield Line("+", f"{name}: [{', '.join(new_items)}]")
    elif after is None:
        yield Line("-", f"{name}: [{', '.join(old_items)}]")
    else:
        yield from _edited_list_lines(name, old_items, new_items)


def _edited_list_lines(name: str, old_items: list[str], new_items: list[str]) -> Iterator[Line]:
    """Yield the diff of an edited list: the field's name, and a line for each old or new item."""
    if old_items == new_items:
        # The list did change, but items are shown by name, and two roles or endpoints can have the
        # same name.
        yield Line("~", f"{name}: replaced by different ones with the same names")
    else:
        yield Line("~", f"{name}:")

    removed_items = set(old_items) - set(new_items)
    for item in old_items:
        symbol = "-" if item in removed_items else " "
        yield Line(symbol, item, depth=1)

    added_items = set(new_items) - set(old_items)
    for item in new_items:
        if item in added_items:
            yield Line("+", item, depth=1)


def _format_value(field: str, value: Any) -> str:
    """Format the value of a manifest field for one line of a diff."""
    if field == "secret":
        return _format_destinations(value)
    if field == "rotation":
        return ", ".join(f"{setting} {duration}" for setting, duration in value.items())
    if field == "hashData":
        fingerprint = sanitize(value["fingerprint"][:_FINGERPRINT_LENGTH_SHOWN])
        return f"key ID ending {quote(value['suffix'])} ({fingerprint})"
    return format_scalar(field, value)


def _format_destinations(value: str | Json | list[Json]) -> str:
    """Format the `secret` field, which names the store or stores that a key's secret goes to.

    The value can also be a phrase such as "never held by keyctl", which is shown as it is.
    """
    if isinstance(value, str):
        return value
    if isinstance(value, list):
        return " and ".join(_format_destinations(destination) for destination in value)

    # A destination is a mapping with a single entry, from its kind to its settings.
    [(kind, settings)] = value.items()
    if not settings:
        return "the secrets folder"  # The default destination, and the only kind with no settings.
    return f"{kind} {one_line_json(settings)}"


def list_destinations(record: KeyRecord) -> str:
    return sanitize(", ".join(destination.label for destination in record.destinations))


def name_key(handle: str, *, is_old_key: bool) -> str:
    return f"the old key of {handle}" if is_old_key else handle


def drift_headline(drift: Drift) -> str:
    """Say in a few words how a live key differs from what keyctl expects, naming the key."""
    if drift.handle is None:  # No manifest entry has this key.
        return f"{drift.label} is unmanaged"
    key_name = name_key(drift.handle, is_old_key=drift.is_old_key)
    return f"{key_name} {drift.describe_cause()}"


def drift_key_note(drift: Drift) -> str:
    """Add to a drift's headline: which live key a handle means, or an unmanaged key's roles."""
    if drift.handle is None:
        return f"it {drift.describe_roles()}"
    return f"key {drift.label}"


def risk_lines(risks: Iterable[Risk]) -> list[Line]:
    return [Line("!", risk.describe()) for risk in risks]


def describe_drift_on_one_line(drift: Drift) -> str:
    """Return one line for a CI log that says how a key was changed outside keyctl (drift).

    The line includes the changed fields, and any risk that they bring, such as an added admin role.
    """
    headline = f"{drift_headline(drift)} (key {drift.id})"
    if not drift.fields:
        return headline
    return f"{headline}: {KeyDrift(drift.fields, drift.risks).describe()}"
