"""A plan: what an apply would do, as plain data."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, Refused, errors_in
from reconciler.model.changes import Action, Change, Import, NewKey
from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import UnfinishedCreate
from reconciler.model.prior import PriorState
from reconciler.model.state import State
from reconciler.plans import earlier_digests
from reconciler.plans.digest import plan_digest
from reconciler.plans.options import PlanOptions
from reconciler.plans.steps import key_digest, steps_to_review


class Recovery(NamedTuple):
    """An interrupted create, which an apply settles before it makes a new key."""

    create: UnfinishedCreate
    key_id: str | None  # The key that the create made, if one shows.
    message: str
    needs_quota: bool = False  # That key is sure to stay beside the handle's new key.


class Hold(NamedTuple):
    """Work on one handle that is left out of a plan, so that the rest can go ahead."""

    handle: str
    action: Action
    message: str
    # In a plan that is applied key by key: the steps that the held work needs approved.
    review_steps: frozenset[str] = frozenset()


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The changes that a run would make, and the facts that they were worked out from.

    A plan carries three states, and each has one use:

    - `stored_state` is the state as it was read. It shows whether the state has changed since.
    - `prior` is the stored state with the live settings on every key. The diff and the checks
      read it, and it is never saved.
    - `state_to_save` is the stored state plus the facts that need no request, such as that an old
      key is gone. An apply saves it first, and records each change in it.
    """

    changes: tuple[Change, ...]
    recoveries: tuple[Recovery, ...]
    holds: tuple[Hold, ...] = ()
    diagnostics: tuple[Diagnostic, ...]  # An error among them forbids applying the plan.

    options: PlanOptions = field(repr=False)
    live: LiveOrganization = field(repr=False)
    stored_state: State = field(repr=False)
    prior: PriorState = field(repr=False)
    state_to_save: State = field(repr=False)

    # If some key could not be planned at all, these are the planner's errors with its warnings.
    # Such a plan is incomplete, so keyctl shows them in place of the plan.
    planning_errors: tuple[Diagnostic, ...] = ()
    one_at_a_time: bool = False  # The quota has no room for concurrent replacements.
    handles_ignoring_endpoints: frozenset[str] = frozenset()  # With `queryEndpoints: ignore`.
    # The digest under which an apply accepted the plan. Holding work later does not change it.
    accepted_digest: str | None = None

    @property
    def has_changes(self) -> bool:
        return bool(self.changes or self.recoveries)

    @property
    def errors(self) -> list[Diagnostic]:
        return errors_in(self.diagnostics)

    @property
    def new_keys(self) -> list[NewKey]:
        """The creates and the replacements."""
        return [change for change in self.changes if isinstance(change, NewKey)]

    @property
    def imported_key_ids(self) -> frozenset[str]:
        return frozenset(change.after.id for change in self.changes if isinstance(change, Import))

    @property
    def managed_key_ids(self) -> frozenset[str]:
        """The keys that are in the state, or that this plan imports."""
        return self.imported_key_ids.union(self.prior.state.handles_by_key_id())

    @property
    def held_handles(self) -> set[str]:
        return {hold.handle for hold in self.holds}

    @property
    def recovered_creates(self) -> list[UnfinishedCreate]:
        return [recovery.create for recovery in self.recoveries]

    def changes_for(self, handle: str) -> list[Change]:
        return [change for change in self.changes if change.handle == handle]

    def with_diagnostics(self, diagnostics: Iterable[Diagnostic]) -> "Plan":
        """Return the plan with these diagnostics added, and with none repeated."""
        unique = dict.fromkeys([*self.diagnostics, *diagnostics])
        return replace(self, diagnostics=tuple(unique))

    def with_holds(self, holds: Iterable[Hold]) -> "Plan":
        return replace(self, holds=tuple(sorted([*self.holds, *holds])))

    def with_work_held(
        self, held_changes: Mapping[str, Sequence[Change]], reasons: Mapping[str, str]
    ) -> "Plan":
        """Return the plan with a hold in place of these changes. Both arguments are by handle.

        The recoveries and the diagnostics of each held handle are left out too.
        """
        holds = [
            self._make_hold(handle, changes, reasons[handle])
            for handle, changes in held_changes.items()
        ]
        changes = [
            change for change in self.changes if change not in held_changes.get(change.handle, ())
        ]
        recoveries = [
            recovery for recovery in self.recoveries if recovery.create.handle not in held_changes
        ]
        diagnostics = [
            diagnostic
            for diagnostic in self.diagnostics
            if held_changes.keys().isdisjoint(diagnostic.handles)
        ]
        smaller_plan = replace(
            self,
            changes=tuple(changes),
            recoveries=tuple(recoveries),
            diagnostics=tuple(diagnostics),
        )
        return smaller_plan.with_holds(holds)

    def _make_hold(self, handle: str, changes: Sequence[Change], reason: str) -> Hold:
        """Describe a handle's held changes, with the digest that approves them if one can."""
        message = reason.removeprefix(f"{handle}: ")
        action = _main_action(changes)
        if not self.options.kind.applies_key_by_key or handle not in self.review_steps:
            return Hold(handle, action, message)

        steps = self.review_steps[handle]
        message += f" Its digest is {key_digest(steps)}."
        return Hold(handle, action, message, review_steps=steps)

    @cached_property
    def digest(self) -> str:
        """The fingerprint of the whole plan, which `--expect` takes."""
        if self.accepted_digest:
            return self.accepted_digest
        return plan_digest(self.live.organization_id, self.changes, self.recovered_creates)

    @cached_property
    def version_1_digest(self) -> str:
        return earlier_digests.version_1_digest(
            self.live.organization_id, self.changes, self.recovered_creates
        )

    def has_digest(self, digest: str) -> bool:
        """Return whether this release, or an earlier one, gives the plan this digest."""
        if digest in (self.digest, self.version_1_digest):
            return True
        return digest in earlier_digests.version_2_digests(
            self.live, self.changes, self.recovered_creates
        )

    @cached_property
    def review_steps(self) -> dict[str, frozenset[str]]:
        """The steps that a reviewer must approve, for each handle that has any."""
        changes_by_handle = defaultdict(list)
        for change in self.changes:
            changes_by_handle[change.handle].append(change)

        creates_by_handle = defaultdict(list)
        for create in self.recovered_creates:
            creates_by_handle[create.handle].append(create)

        steps_by_handle = {}
        for handle in sorted(changes_by_handle.keys() | creates_by_handle.keys()):
            steps = steps_to_review(
                organization_id=self.live.organization_id,
                changes=changes_by_handle[handle],
                creates=creates_by_handle[handle],
                last_applied=self.prior.last_applied,
            )
            if steps:
                steps_by_handle[handle] = steps
        return steps_by_handle

    @property
    def all_review_steps(self) -> frozenset[str]:
        return frozenset().union(*self.review_steps.values())


class PlanRejected(Refused):
    """A whole plan was made, and a check forbids applying it."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan.diagnostics)
        self.plan = plan


def _main_action(changes: Sequence[Change]) -> Action:
    """Choose the one action that stands for a handle's changes. A new key counts for most."""
    for change in changes:
        if isinstance(change, NewKey):
            return change.action
    if changes:
        return changes[0].action
    return Action.UPDATE
