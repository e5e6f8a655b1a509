"""Recorded against live: what changed outside keyctl. The manifest plays no part."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import NamedTuple

from reconciler.model.changes import FieldChange, settings_diff
from reconciler.model.keys import Activity, LiveKey, LiveOrganization
from reconciler.model.record import KeyRecord
from reconciler.model.state import State


class Drift(NamedTuple):
    kind: str  # "changed", "deleted" or "unmanaged".
    handle: str | None
    id: str
    name: str
    fields: dict[str, FieldChange]  # Recorded, then live.
    since: datetime | None  # How far back the activity log must reach to explain it.
    old_key: bool = False  # It concerns a key that the handle has rotated away from.
    activities: tuple[Activity, ...] = ()


class DriftReport(NamedTuple):
    organization_id: str | None
    drifts: list[Drift]
    attributed: bool
    failing: bool

    def summary(self) -> str:
        kinds = [drift.kind for drift in self.drifts]
        counts = ", ".join(f"{kinds.count(k)} {k}" for k in ("changed", "deleted", "unmanaged"))
        if self.failing:
            return f"Drift: {counts}."
        return f"No drift in the managed keys; {len(kinds)} unmanaged." if kinds else "No drift."


def compare(state: State, live: LiveOrganization, unmanaged: Iterable[LiveKey]) -> list[Drift]:
    found = []
    recorded = [(h, r.id, r.settings, r.created_at) for h, r in state.current_keys().items()]
    # An old key may go at any time, but while it is there it must stay as it was left.
    recorded += [
        (h, o.id, o.settings, o.overlap_start) for h, o in state.old_keys() if o.id in live.keys
    ]
    for handle, key_id, settings, since in sorted(recorded, key=lambda row: row[:2]):
        if key_id not in live.keys:
            found.append(Drift("deleted", handle, key_id, settings.name, {}, since))
        elif fields := settings_diff(settings, live.keys[key_id].settings) | _bindings(
            state[handle].current, key_id, live
        ):
            old = state[handle].old_key(key_id) is not None
            found.append(Drift("changed", handle, key_id, settings.name, fields, since, old))
    for key in unmanaged:
        found.append(Drift("unmanaged", None, key.id, key.settings.name, {}, key.created_at))
    return found


def _bindings(
    record: KeyRecord | None, key_id: str, live: LiveOrganization
) -> dict[str, FieldChange]:
    was = record.bindings if record and record.id == key_id else None
    now = live.endpoints.live_bindings(was, key_id)
    return (
        {"queryEndpoints": FieldChange(was.for_display(), now.for_display())}
        if was and now and was != now
        else {}
    )


def attribute(drifts: Sequence[Drift], log: Iterable[Activity]) -> list[Drift]:
    """Give each drift the latest row that explains each of its fields. `log` is oldest first."""
    latest = {(row.key_id, row.field): row for row in log}
    attributed = []
    for drift in drifts:
        topics = list(drift.fields) or ["deleted" if drift.kind == "deleted" else "created"]
        rows = (latest.get((drift.id, topic)) or latest.get((drift.id, "")) for topic in topics)
        attributed.append(drift._replace(activities=tuple(dict.fromkeys(filter(None, rows)))))
    return attributed
