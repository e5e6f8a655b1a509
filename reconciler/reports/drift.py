"""The report of `keyctl drift`: what has changed outside keyctl.

It compares the state with the live keys. The manifest plays no part.
"""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from enum import StrEnum
from typing import NamedTuple

from reconciler.core.clock import format_time
from reconciler.core.text import quote
from reconciler.model.changes import FieldChange, settings_diff
from reconciler.model.keys import Activity, LiveKey, LiveOrganization, Settings
from reconciler.model.record import KeyRecord
from reconciler.model.state import State

_ACTIVITY_LOG_MARGIN = timedelta(minutes=1)
_LONGEST_USER_AGENT = 80


class DriftKind(StrEnum):
    """How a live key differs from the state."""

    CHANGED = "changed"
    DELETED = "deleted"
    UNMANAGED = "unmanaged"


class Drift(NamedTuple):
    """One key that is not as the state records it."""

    kind: DriftKind
    handle: str | None  # None for an unmanaged key.
    id: str
    name: str
    fields: dict[str, FieldChange]  # `before` is the recorded value, and `after` the live one.
    since: datetime | None  # How far back the activity log must reach to explain the drift.
    is_old_key: bool = False
    activities: tuple[Activity, ...] = ()  # The rows of the activity log that explain the drift.

    def is_failure(self, unmanaged_policy: str) -> bool:
        """Return whether this drift fails a report, given the value of `--unmanaged`."""
        return self.kind is not DriftKind.UNMANAGED or unmanaged_policy == "fail"


class DriftReport(NamedTuple):
    """The result of `keyctl drift`. The managed keys come before the unmanaged ones."""

    organization_id: str | None
    drifts: list[Drift]
    attributed: bool  # False if the activity log was needed and could not be read.
    failing: bool

    def summary(self) -> str:
        """Say in one sentence how many keys have drifted, and in which way.

        A change to a managed key always makes the report fail. So if a passing report lists any
        keys, they are all keys that keyctl does not manage.
        """
        if self.failing:
            kinds = [drift.kind for drift in self.drifts]
            counts = ", ".join(f"{kinds.count(kind)} {kind}" for kind in DriftKind)
            return f"Drift: {counts}."
        if self.drifts:
            return f"No drift in the managed keys; {len(self.drifts)} unmanaged."
        return "No drift."


class _RecordedKey(NamedTuple):
    """A current or an old key, as keyctl left it."""

    handle: str
    id: str
    settings: Settings
    since: datetime | None  # When a current key was created, or an old key's overlap began.
    is_old_key: bool

    def make_drift(self, kind: DriftKind, fields: dict[str, FieldChange]) -> Drift:
        return Drift(
            kind=kind,
            handle=self.handle,
            id=self.id,
            name=self.settings.name,
            fields=fields,
            since=self.since,
            is_old_key=self.is_old_key,
        )


def find_drifts(
    state: State, live: LiveOrganization, unmanaged_keys: Iterable[LiveKey]
) -> list[Drift]:
    """List the recorded keys that were changed or deleted, and then the given unmanaged keys."""
    drifts = []
    for recorded_key in _keys_to_compare(state, live):
        drift = _compare_with_live(recorded_key, state, live)
        if drift:
            drifts.append(drift)

    for key in unmanaged_keys:
        drift = Drift(
            kind=DriftKind.UNMANAGED,
            handle=None,
            id=key.id,
            name=key.settings.name,
            fields={},
            since=key.created_at,
        )
        drifts.append(drift)
    return drifts


def _keys_to_compare(state: State, live: LiveOrganization) -> list[_RecordedKey]:
    """List the recorded keys that can drift: every current key, and each old key that exists.

    An old key may go at any time, but while it is there it must stay as keyctl left it.
    """
    keys = []
    for handle, record in state.current_keys().items():
        key = _RecordedKey(
            handle, record.id, record.settings, since=record.created_at, is_old_key=False
        )
        keys.append(key)

    for handle, old_key in state.old_keys():
        if old_key.id in live.keys:
            key = _RecordedKey(
                handle, old_key.id, old_key.settings, since=old_key.overlap_start, is_old_key=True
            )
            keys.append(key)
    return sorted(keys, key=lambda key: (key.handle, key.id))


def _compare_with_live(
    recorded: _RecordedKey, state: State, live: LiveOrganization
) -> Drift | None:
    """Return how a recorded key was changed or deleted, or None if it is as keyctl left it."""
    live_key = live.keys.get(recorded.id)
    if live_key is None:
        return recorded.make_drift(DriftKind.DELETED, fields={})

    fields = settings_diff(recorded.settings, live_key.settings)

    # Also compare which Query API endpoints the key may call. The state records those only for the
    # current key, and not for keys that a rotation has replaced.
    current = state[recorded.handle].current
    if current and current.id == recorded.id:
        fields.update(_query_endpoints_diff(current, live))

    if not fields:
        return None
    return recorded.make_drift(DriftKind.CHANGED, fields)


def _query_endpoints_diff(record: KeyRecord, live: LiveOrganization) -> dict[str, FieldChange]:
    """Return the change of a key's `queryEndpoints`, if its live bindings are not as recorded."""
    live_bindings = live.endpoints.live_bindings(record.bindings, record.id)
    if record.bindings is None or live_bindings is None or live_bindings == record.bindings:
        return {}
    change = FieldChange(record.bindings.for_display(), live_bindings.for_display())
    return {"queryEndpoints": change}


def activity_log_start(drifts: Iterable[Drift]) -> datetime | None:
    """Return from when the activity log must be read to explain the drifts, if that is known."""
    times = [drift.since for drift in drifts if drift.since]
    if not times:
        return None
    return min(times) - _ACTIVITY_LOG_MARGIN


def with_activities(drifts: Sequence[Drift], activity_log: Iterable[Activity]) -> list[Drift]:
    """Give each drift the rows of the activity log that explain it. The log is oldest first."""
    latest_activities = {(activity.key_id, activity.field): activity for activity in activity_log}
    return [
        drift._replace(activities=_explaining_activities(drift, latest_activities))
        for drift in drifts
    ]


def _explaining_activities(
    drift: Drift, latest_activities: Mapping[tuple[str, str], Activity]
) -> tuple[Activity, ...]:
    """Pick the latest log row for each drifted field, or for the key's deletion or creation.

    `latest_activities` is keyed by the key's ID and the field.
    """
    if drift.fields:
        logged_fields = list(drift.fields)
    elif drift.kind is DriftKind.DELETED:
        logged_fields = ["deleted"]
    else:
        logged_fields = ["created"]

    # A row that names no field stands in for each field that has no row of its own.
    unspecific_activity = latest_activities.get((drift.id, ""))
    activities = []
    for field in logged_fields:
        activity = latest_activities.get((drift.id, field), unspecific_activity)
        if activity and activity not in activities:
            activities.append(activity)
    return tuple(activities)


def describe_activity(activity: Activity) -> str:
    """Say who did what to a key, with which tool and when, from a row of the activity log."""
    if activity.field in ("created", "deleted"):
        event = activity.field
    else:
        event = f"{activity.field} changed".lstrip()  # The field may be empty.

    actor_type = activity.actor_type
    if not actor_type.isalpha():  # It comes from the server, so only a plain word goes unquoted.
        actor_type = quote(actor_type)

    description = f"{event} by {actor_type} {quote(activity.actor)}"
    if activity.user_agent:
        description += f" with {quote(activity.user_agent, _LONGEST_USER_AGENT)}"
    return f"{description} at {format_time(activity.at)}"
