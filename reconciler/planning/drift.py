"""Recorded against live: what changed outside keyctl. The manifest plays no part."""

from collections.abc import Iterable, Sequence

from reconciler.model.keys import Activity, Live
from reconciler.model.plan import settings_diff
from reconciler.model.reports import Drift
from reconciler.model.state import State
from reconciler.planning import claims


def compare(state: State, live: Live) -> list[Drift]:
    found = []
    recorded = [(h, r.id, r.settings, r.created_at) for h, r in state.keys.items()]
    # An old key may go at any time, but while it is there it must stay as it was left.
    recorded += [(o.handle, i, o.settings, o.since) for i, o in state.old.items() if i in live.keys]
    for handle, key_id, settings, since in sorted(recorded, key=lambda row: row[:2]):
        if key_id not in live.keys:
            found.append(Drift("deleted", handle, key_id, settings.name, {}, since))
        elif fields := settings_diff(settings, live.keys[key_id].settings):
            old = key_id in state.old
            found.append(Drift("changed", handle, key_id, settings.name, fields, since, old))
    for key in claims.unmanaged(state, live.keys):
        found.append(Drift("unmanaged", None, key.id, key.settings.name, {}, key.created_at))
    return found


def attribute(drifts: Sequence[Drift], log: Iterable[Activity]) -> list[Drift]:
    """Give each drift the latest row that explains each of its fields. `log` is oldest first."""
    latest = {(row.key_id, row.field): row for row in log}
    attributed = []
    for drift in drifts:
        topics = list(drift.fields) or ["deleted" if drift.kind == "deleted" else "created"]
        rows = (latest.get((drift.id, topic)) or latest.get((drift.id, "")) for topic in topics)
        attributed.append(drift._replace(activities=tuple(dict.fromkeys(filter(None, rows)))))
    return attributed
