"""The report of `keyctl drift`: how the live keys differ from what keyctl last applied.

It compares the state with the live keys. The manifest plays no part.
"""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from enum import StrEnum
from typing import NamedTuple

from reconciler.core.clock import format_time
from reconciler.core.text import quote, quote_all
from reconciler.model.changes import FieldChange, Risk
from reconciler.model.key_labels import label_key
from reconciler.model.keys import Activity, LiveKey, LiveOrganization
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.planning.checks.risks import find_risks_of_unmanaged_key
from reconciler.planning.drift import describe_cause, find_drift
from reconciler.planning.prior import with_live_settings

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
    risks: tuple[Risk, ...] = ()  # By the rules for a plan's risks.
    live_key: LiveKey | None = None  # None if the key was deleted.

    @property
    def label(self) -> str:
        """Name the key so that a person can find it in the console, if it is still there."""
        if self.live_key is None:
            return f"{quote(self.name)} (UUID {self.id})"
        return label_key(self.live_key)

    @property
    def role_names(self) -> list[str]:
        """The names of the live key's roles, in alphabetical order."""
        if self.live_key is None:
            return []
        return sorted(role.name for role in self.live_key.settings.roles)

    def describe_roles(self) -> str:
        """Return a phrase such as "has no roles", which the caller puts after the key's name."""
        if not self.role_names:
            return "has no roles"
        noun = "role" if len(self.role_names) == 1 else "roles"
        return f"has the {noun} {quote_all(self.role_names)}"

    def describe_cause(self) -> str:
        """Say what happened to a managed key, in words that follow the key's name."""
        if self.kind is DriftKind.DELETED:
            return "was deleted outside keyctl"
        return describe_cause(self.fields)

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
    record: KeyRecord
    since: datetime | None  # When a current key was created, or an old key's overlap began.
    is_old_key: bool

    def make_drift(self, kind: DriftKind, fields: dict[str, FieldChange]) -> Drift:
        return Drift(
            kind=kind,
            handle=self.handle,
            id=self.record.id,
            name=self.record.settings.name,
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
        drift = _compare_with_live(recorded_key, live)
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
            risks=tuple(find_risks_of_unmanaged_key(key, live)),
            live_key=key,
        )
        drifts.append(drift)
    return drifts


def _keys_to_compare(state: State, live: LiveOrganization) -> list[_RecordedKey]:
    """List the keys in the state that should be checked for changes made outside keyctl.

    Each key's `since` says how far back to search the activity log for such changes.
    """
    keys = []
    for handle, record in state.current_keys().items():
        key = _RecordedKey(handle, record, since=record.created_at, is_old_key=False)
        keys.append(key)

    for handle, old_key in state.old_keys():
        # An old key is one that a rotation has replaced. It is due to be deleted anyway, so check
        # it only if it still exists.
        if old_key.id in live.keys:
            key = _RecordedKey(handle, old_key.record, since=old_key.overlap_start, is_old_key=True)
            keys.append(key)
    return sorted(keys, key=lambda key: (key.handle, key.record.id))


def _compare_with_live(recorded: _RecordedKey, live: LiveOrganization) -> Drift | None:
    """Return how a key was changed or deleted outside keyctl, or None if it was not."""
    live_key = live.keys.get(recorded.record.id)
    if live_key is None:
        return recorded.make_drift(DriftKind.DELETED, fields={})

    live_record = with_live_settings(recorded.record, live)
    differences = find_drift(recorded.record, live_record, live)
    if not differences.fields:
        return None
    drift = recorded.make_drift(DriftKind.CHANGED, differences.fields)
    return drift._replace(risks=differences.risks, live_key=live_key)


def activity_log_start(drifts: Iterable[Drift]) -> datetime | None:
    """Return how far back to read the activity log, to find out who changed these keys.

    A drift is a change made outside keyctl, and its `since` is the earliest time that is worth
    searching. Return None if no drift has such a time.
    """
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
    """Pick the rows of the activity log that show who made a change outside keyctl (a drift).

    `latest_activities` maps a key's ID and a field's name to the latest row about that field. The
    creation and the deletion of a key are filed as the fields "created" and "deleted".
    """
    if drift.fields:
        logged_fields = list(drift.fields)
    elif drift.kind is DriftKind.DELETED:
        logged_fields = ["deleted"]
    else:
        logged_fields = ["created"]  # The drift is a key that keyctl does not manage.

    # Some rows do not say which field changed. Use such a row if there is no better match.
    fallback_activity = latest_activities.get((drift.id, ""))
    activities = []
    for field in logged_fields:
        activity = latest_activities.get((drift.id, field), fallback_activity)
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
