"""A plan: what an apply would do, as plain data."""

import hashlib
import json
from dataclasses import dataclass, field
from datetime import timedelta
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple

from reconciler.errors import Diagnostic
from reconciler.model.keys import HashData, Json, Live, Settings
from reconciler.model.state import Intent, Record, State


class Action(StrEnum):
    CREATE = "create"
    UPDATE = "update"
    REPLACE = "replace"
    DELETE = "delete"
    IMPORT = "import"
    MOVE = "move"

    @property
    def past(self) -> str:
        return f"{self.removesuffix('e')}ed"


class Risk(NamedTuple):
    code: str
    message: str


class FieldChange(NamedTuple):
    before: Any
    after: Any


def settings_diff(before: Settings, after: Settings) -> dict[str, FieldChange]:
    was, now = before.shown(), after.shown()
    return {name: FieldChange(was[name], now[name]) for name in before.differences(after)}


def fields_json(fields: dict[str, FieldChange]) -> Json:
    return {name: change._asdict() for name, change in fields.items()}


class Change(NamedTuple):
    """One step for one key. A handle's changes are carried out in the order listed."""

    handle: str
    action: Action
    before: Record | None  # With the live key's settings.
    after: Record | None
    reason: str = ""
    old_key: bool = False  # It concerns a key that the handle has rotated away from.
    overlap: timedelta = timedelta()  # How long a key that this one replaces keeps working.
    left: Settings | None = None  # What the key that it replaces is left with in that overlap.
    resumes: bool = False  # It only finishes a replacement that an earlier apply began.
    on_demand: bool = False  # Asked for with --replace.
    hash_data: HashData | None = None
    moved_from: str | None = None
    reenables: bool = False  # Brings back access that someone cut off outside keyctl.
    risks: tuple[Risk, ...] = ()

    @property
    def creates(self) -> bool:
        return self.action in (Action.CREATE, Action.REPLACE)

    @property
    def fields(self) -> dict[str, FieldChange]:
        """What changes, by manifest field name."""
        was, now = (
            {**record.settings.shown(), **record.extras()} if record else {}
            for record in (self.before, self.after)
        )
        # Two roles can share a name, so settings are compared as values and not as shown.
        both = self.before and self.after and self.before.settings.differences(self.after.settings)
        fields = {
            name: FieldChange(was.get(name), now.get(name))
            for name in {**was, **now}
            if was.get(name) != now.get(name) or name in (both or ())
        }
        if self.creates and "expireAfter" in now:  # The date is known only at creation.
            fields.pop("expireAt", None)
        if "preventDestroy" in fields and was and now:
            fields["preventDestroy"] = FieldChange(*map(bool, fields["preventDestroy"]))
        if self.moved_from:
            fields["handle"] = FieldChange(self.moved_from, self.handle)
        return fields

    @property
    def old_key_fields(self) -> dict[str, FieldChange]:
        """What a replacement changes of the old key, besides ending its life with the overlap."""
        return settings_diff(self.before.settings, self.left) if self.before and self.left else {}

    def essence(self) -> Json:
        """All that decides what the change does. Nothing in it depends on the clock."""
        return {
            "handle": self.handle,
            "action": self.action,
            "before": self.before and self.before.to_json(),
            "after": self.after and self.after.to_json(),
            "overlap": self.overlap.total_seconds(),
            "onDemand": self.on_demand,
            "movedFrom": self.moved_from,
        }


class Recovery(NamedTuple):
    """An interrupted create that apply settles first."""

    intent: Intent
    key_id: str | None  # The key that it made, if one shows.
    message: str


class Options(NamedTuple):
    replace: frozenset[str] = frozenset()
    destroy: bool = False
    only: frozenset[str] | None = None  # The handles of a saved plan.


@dataclass(frozen=True)
class Plan:
    changes: tuple[Change, ...]
    recoveries: tuple[Recovery, ...]
    diagnostics: tuple[Diagnostic, ...]  # An error among them forbids applying the plan.
    options: Options = field(repr=False)
    live: Live = field(repr=False)
    state: State = field(repr=False)  # As stored.
    refreshed: State = field(repr=False)  # With what is already true of the live keys noted.
    one_at_a_time: bool = False  # The quota has no room for concurrent replacements.

    @property
    def has_changes(self) -> bool:
        return bool(self.changes or self.recoveries)

    @cached_property
    def digest(self) -> str:
        content = {
            "organizationId": self.live.organization_id,
            "changes": [change.essence() for change in self.changes],
            "recoveries": [recovery.intent.token for recovery in self.recoveries],
        }
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


class Outcome(NamedTuple):
    """How one change, or one recovery, ended."""

    handle: str
    action: str  # An Action, or "recover".
    status: str  # "done", "failed" or "skipped".
    key_id: str | None = None
    detail: str = ""


class Result(NamedTuple):
    plan: Plan
    outcomes: tuple[Outcome, ...]
    interrupted: bool = False
    error: str | None = None  # Why the whole run stopped.

    @property
    def ok(self) -> bool:
        done = all(outcome.status == "done" for outcome in self.outcomes)
        return done and not self.interrupted and self.error is None
