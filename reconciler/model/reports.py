"""What `drift` and `audit` find."""

from datetime import datetime
from typing import NamedTuple

from reconciler.model.keys import Activity
from reconciler.model.plan import FieldChange
from reconciler.text import count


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


class Finding(NamedTuple):
    code: str
    handle: str | None
    id: str
    name: str
    message: str
    remedy: str


class AuditReport(NamedTuple):
    organization_id: str | None
    keys: int
    findings: list[Finding]

    def summary(self) -> str:
        affected = len({finding.id for finding in self.findings})
        found = count(len(self.findings), "finding")
        return f"Audit: {found} on {affected} of {count(self.keys, 'key')}."
