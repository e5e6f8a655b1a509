"""The recorded state, for `state list` and `state show`."""

from collections.abc import Iterator
from typing import NamedTuple

from reconciler.core.text import quote
from reconciler.model.changes import FieldChange
from reconciler.model.keys import Json, format_optional_time
from reconciler.model.lifecycle import Phase
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.views import diff

_ID_WIDTH = 36  # The length of a UUID.


class _ListedKey(NamedTuple):
    """A key on record, or a pending create. The fields are those of the JSON output."""

    handle: str
    status: str  # "current", "old", "standby" or "pending".
    id: str | None  # None while a pending create has no key.
    name: str
    until: str | None  # When an old key's overlap ends.

    @classmethod
    def from_record(
        cls, handle: str, record: KeyRecord, *, status: str, until: str | None = None
    ) -> "_ListedKey":
        name = record.settings.name
        return cls(handle=handle, status=status, id=record.id or None, name=name, until=until)


def _list_keys(state: State) -> list[_ListedKey]:
    """List every current key, old key and pending create in the state, sorted by handle."""
    keys = []
    for handle, record in state.current_keys().items():
        keys.append(_ListedKey.from_record(handle, record, status="current"))

    for handle, old_key in state.old_keys():
        status = "standby" if old_key.phase is Phase.STANDBY else "old"
        until = format_optional_time(old_key.overlap_end)
        keys.append(_ListedKey.from_record(handle, old_key.record, status=status, until=until))

    for handle, create in state.pending_creates().items():
        keys.append(_ListedKey.from_record(handle, create.record, status="pending"))
    return sorted(keys, key=lambda key: key.handle)


def rows(state: State) -> list[Json]:
    """Return a JSON object for each key on record, and for each pending create."""
    return [key._asdict() for key in _list_keys(state)]


def listing(state: State) -> Iterator[str]:
    """Yield the lines of `state list`: each key's handle, ID and name, in aligned columns."""
    keys = _list_keys(state)
    handle_width = max((len(key.handle) for key in keys), default=0)
    for key in keys:
        handle = key.handle.ljust(handle_width)
        key_id = (key.id or "-").ljust(_ID_WIDTH)
        yield f"{handle}  {key_id}  {quote(key.name)}{_status_remark(key)}"


def details(state: State, handle: str) -> Iterator[str]:
    """Yield the lines of `state show` for a handle: its current key in full, and its other keys."""
    yield f"{handle}:"
    current = state[handle].current
    if current:
        for line in _describe_record(current):
            yield f"  {line}"

    for key in _list_keys(state):
        if key.handle == handle and key.status != "current":
            yield (
                f"  also: {key.id or 'a key whose creation has not finished'}{_status_remark(key)}"
            )


def _describe_record(record: KeyRecord) -> Iterator[str]:
    """Yield a line of text for each field that the state records about a key."""
    yield f"id: {record.id}"
    yield f"createdAt: {format_optional_time(record.created_at) or 'unknown'}"

    values = {**record.settings.for_display(), **record.manifest_fields()}
    if record.awaits_first_delivery:  # The key was imported, so keyctl never had its secret.
        values["secret"] = diff.NEVER_HELD

    # Reuse the plan's layout, by presenting each value as a field of a newly created key.
    fields = {name: FieldChange(before=None, after=value) for name, value in values.items()}
    for line in diff.field_lines(fields, is_whole_key=True):
        yield line.text


def _status_remark(key: _ListedKey) -> str:
    """Return a suffix such as "  (pending)" for a key in a listing, or "" for a current key."""
    if key.status == "current":
        return ""
    if key.status == "old":  # The key has been replaced, and may not have an end time yet.
        return f"  (old key, until {key.until or 'the new key has reached its users'})"
    return f"  ({key.status})"
