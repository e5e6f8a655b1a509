"""A plan: what an apply would do, as plain data."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, KeyctlError
from reconciler.model.changes import Change, Import, NewKey
from reconciler.model.keys import Live
from reconciler.model.lifecycle import Intent
from reconciler.model.state import State


class Recovery(NamedTuple):
    """An interrupted create that apply settles first."""

    intent: Intent
    key_id: str | None  # The key that it made, if one shows.
    message: str


@dataclass(frozen=True)
class Options:
    replace: frozenset[str] = frozenset()
    destroy: bool = False
    only: frozenset[str] | None = None  # The handles of a saved plan.

    def __post_init__(self) -> None:
        if self.replace and self.destroy:
            raise KeyctlError("--replace cannot go with a destroy.")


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

    @property
    def new_keys(self) -> list[NewKey]:
        return [change for change in self.changes if isinstance(change, NewKey)]

    @property
    def imported(self) -> frozenset[str]:
        return frozenset(change.after.id for change in self.changes if isinstance(change, Import))

    def finding(self, found: Iterable[Diagnostic]) -> "Plan":
        return replace(self, diagnostics=(*self.diagnostics, *found))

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
