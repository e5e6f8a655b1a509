"""The recorded state, for `state list` and `state show`."""

from collections.abc import Iterator

from reconciler.core.text import quote
from reconciler.model.changes import FieldChange
from reconciler.model.keys import Json, format_optional_time
from reconciler.model.lifecycle import Phase
from reconciler.model.state import State
from reconciler.views import diff


def rows(state: State) -> list[Json]:
    """One for each key on record, and each pending create."""

    def row(handle: str, status: str, key_id: str, name: str, until: str | None = None) -> Json:
        return {
            "handle": handle,
            "status": status,
            "id": key_id or None,
            "name": name,
            "until": until,
        }

    found = [
        row(handle, "current", r.id, r.settings.name) for handle, r in state.current_keys().items()
    ]
    for handle, old in state.old_keys():
        status = "standby" if old.phase is Phase.STANDBY else "old"
        found.append(
            row(handle, status, old.id, old.settings.name, format_optional_time(old.overlap_end))
        )
    for handle, intent in state.pending_creates().items():
        found.append(row(handle, "pending", intent.record.id, intent.record.settings.name))
    return sorted(found, key=lambda entry: str(entry["handle"]))


def _remark(row: Json) -> str:
    if row["status"] == "current":
        return ""
    if row["status"] == "old":
        return f"  (old key, until {row['until'] or 'the new one has arrived'})"
    return f"  ({row['status']})"


def listing(state: State) -> Iterator[str]:
    listed = rows(state)
    width = max((len(row["handle"]) for row in listed), default=0)
    for row in listed:
        yield f"{row['handle']:{width}}  {row['id'] or '-':36}  {quote(row['name'])}{_remark(row)}"


def details(state: State, handle: str) -> Iterator[str]:
    yield f"{handle}:"
    if record := state[handle].current:
        yield f"  id: {record.id}"
        yield f"  createdAt: {format_optional_time(record.created_at) or 'unknown'}"
        values = {**record.settings.for_display(), **record.manifest_fields()}
        values |= {"secret": diff.NEVER_HELD} if record.awaits_first_delivery else {}
        fields = {name: FieldChange(None, value) for name, value in values.items()}
        yield from (f"  {line.text}" for line in diff.field_lines(fields, whole=True))
    for row in rows(state):
        if row["handle"] == handle and row["status"] != "current":
            yield f"  also: {row['id'] or 'a create'}{_remark(row)}"
