"""A plan: what an apply would do, as plain data."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, KeyctlError
from reconciler.model.changes import Action, Change, Import, NewKey
from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import UnfinishedCreate
from reconciler.model.prior import PriorState
from reconciler.model.state import State
from reconciler.plans import digest


class Recovery(NamedTuple):
    """An interrupted create that apply settles first."""

    create: UnfinishedCreate
    key_id: str | None  # The key that it made, if one shows.
    message: str
    needs_quota: bool = False  # Its key is bound to stay beside the handle's new one.


class Hold(NamedTuple):
    """Work on one handle that is left out, so that the rest can go ahead."""

    handle: str
    action: Action
    message: str
    review_steps: frozenset[str] = (
        frozenset()
    )  # What it needs reviewed, in a plan applied key by key.

    def outcome(self) -> "Outcome":
        return Outcome(self.handle, self.action, "skipped", None, f"held: {self.message}")


class Rotations(Enum):
    """What a plan does with the work that only the clock has made due."""

    INCLUDED = auto()
    LEFT_OUT = auto()  # --no-rotate
    ONLY = auto()  # keyctl rotate


@dataclass(frozen=True)
class PlanOptions:
    replace: frozenset[str] = frozenset()
    destroy: bool = False
    targets: frozenset[str] = frozenset()  # Empty for all.
    rotations: Rotations = Rotations.INCLUDED
    reviewed_handles: frozenset[str] | None = None  # The handles of a saved plan.
    for_merge: bool = False  # A pipeline applies it later, with another key and on another machine.
    key_by_key: bool = False  # A key's error holds that key, also where an edit is at fault.
    strict: bool = False  # What the merge is sure to refuse is an error already.

    def __post_init__(self) -> None:
        if self.replace and self.destroy:
            raise KeyctlError("--replace cannot go with a destroy.")

    def covers(self, handle: str) -> bool:
        targeted = not self.targets or handle in self.targets
        return targeted and (self.reviewed_handles is None or handle in self.reviewed_handles)


@dataclass(frozen=True)
class Plan:
    changes: tuple[Change, ...]
    recoveries: tuple[Recovery, ...]
    diagnostics: tuple[Diagnostic, ...]  # An error among them forbids applying the plan.
    options: PlanOptions = field(repr=False)
    live: LiveOrganization = field(repr=False)
    prior: PriorState = field(repr=False)
    stored_state: State = field(repr=False)  # Only to tell whether the state has changed since.
    state_to_save: State = field(repr=False)  # What an apply saves before it changes anything.
    planning_errors: tuple[Diagnostic, ...] = ()  # Set where some key could not be planned at all.
    one_at_a_time: bool = False  # The quota has no room for concurrent replacements.
    holds: tuple[Hold, ...] = ()
    handles_ignoring_endpoints: frozenset[str] = (
        frozenset()
    )  # The handles with `queryEndpoints: ignore`.
    accepted_digest: str | None = None  # The digest that it was accepted under.

    @property
    def has_changes(self) -> bool:
        return bool(self.changes or self.recoveries)

    @property
    def new_keys(self) -> list[NewKey]:
        return [change for change in self.changes if isinstance(change, NewKey)]

    @property
    def imported_key_ids(self) -> frozenset[str]:
        return frozenset(change.after.id for change in self.changes if isinstance(change, Import))

    @property
    def managed_key_ids(self) -> frozenset[str]:
        """The keys that are in the state, or that this plan imports."""
        return self.imported_key_ids.union(self.prior.state.handles_by_key_id())

    @property
    def _intents(self) -> list[UnfinishedCreate]:
        return [recovery.create for recovery in self.recoveries]

    def with_diagnostics(self, found: Iterable[Diagnostic]) -> "Plan":
        return replace(self, diagnostics=tuple(dict.fromkeys((*self.diagnostics, *found))))

    @cached_property
    def digest(self) -> str:
        organization = self.live.organization_id
        return self.accepted_digest or digest.digest(organization, self.changes, self._intents)

    @cached_property
    def review_steps(self) -> dict[str, frozenset[str]]:
        """The steps of each handle that has any which need a review."""
        changes, intents = defaultdict(list), defaultdict(list)
        for change in self.changes:
            changes[change.handle].append(change)
        for intent in self._intents:
            intents[intent.handle].append(intent)
        organization, applied = self.live.organization_id, self.prior.last_applied
        return {
            handle: steps
            for handle in sorted({*changes, *intents})
            if (steps := digest.to_review(organization, changes[handle], intents[handle], applied))
        }

    @property
    def all_review_steps(self) -> frozenset[str]:
        return frozenset().union(*self.review_steps.values())

    @cached_property
    def digest_v1(self) -> str:
        return digest.version_1(self.live.organization_id, self.changes, self._intents)

    def has_digest(self, given: str) -> bool:
        """Those that earlier releases printed for this plan count too."""
        version_2 = digest.version_2(self.live, self.changes, self._intents)
        return given in (self.digest, self.digest_v1) or given in version_2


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
    files: tuple[str, ...] = ()  # Encrypted files that it wrote, or renamed from or to.
    state_file: str | None = None  # The state, if it wrote that to a file that belongs in Git.

    @property
    def ok(self) -> bool:
        done = all(outcome.status == "done" for outcome in self.outcomes)
        return done and not self.interrupted and self.error is None

    @property
    def problems(self) -> list[str]:
        """A message for each step that failed, and for each hold."""
        failed = (outcome for outcome in self.outcomes if outcome.status == "failed")
        held = (hold.outcome() for hold in self.plan.holds)
        return [f"{outcome.handle}: {outcome.detail}" for outcome in (*failed, *held)]
