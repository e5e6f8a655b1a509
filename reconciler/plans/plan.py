"""A plan: what an apply would do, as plain data."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, Refused, errors_in
from reconciler.model.changes import Action, Change, DeleteOld, Import, NewKey
from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import UnfinishedCreate
from reconciler.model.prior import PriorState
from reconciler.model.state import State
from reconciler.plans import earlier_digests
from reconciler.plans.digest import plan_digest
from reconciler.plans.links import Link, changes_that_can_wait, links_by_other_handle
from reconciler.plans.options import PlanOptions
from reconciler.plans.steps import key_digest, steps_to_review
from reconciler.remedies.advisor import Advisor


class Recovery(NamedTuple):
    """An interrupted create, which an apply settles before it makes a new key."""

    create: UnfinishedCreate
    key_id: str | None  # The key that the create made, if the API lists such a key.
    message: str
    needs_quota: bool = False  # The key of `key_id` is sure to stay beside the handle's new key.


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
    advisor: Advisor = field(repr=False, compare=False)  # Words the remedies in messages.
    live: LiveOrganization = field(repr=False)
    stored_state: State = field(repr=False)
    prior: PriorState = field(repr=False)
    state_to_save: State = field(repr=False)

    # If some key could not be planned at all, these are the planner's errors with its warnings.
    # Such a plan is incomplete, so keyctl shows them in place of the plan.
    planning_errors: tuple[Diagnostic, ...] = ()
    one_at_a_time: bool = False  # The quota has no room for concurrent replacements.
    # The deletes of old keys that may be added to `changes`, if the quota is too full for new keys.
    spare_key_deletes: tuple[DeleteOld, ...] = field(default=(), repr=False)
    handles_ignoring_endpoints: frozenset[str] = frozenset()  # With `queryEndpoints: ignore`.
    links: tuple[Link, ...] = ()  # The pairs of handles whose changes concern one live key.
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
        """The changes that make a new key: the creates and the replacements."""
        return [change for change in self.changes if isinstance(change, NewKey)]

    @property
    def imported_key_ids(self) -> frozenset[str]:
        return frozenset(change.after.id for change in self.changes if isinstance(change, Import))

    @property
    def managed_key_ids(self) -> frozenset[str]:
        """The IDs of the keys that are in the state, or that this plan imports."""
        key_ids_in_state = self.prior.state.handles_by_key_id().keys()
        return self.imported_key_ids.union(key_ids_in_state)

    @property
    def held_handles(self) -> set[str]:
        """The manifest names of the keys that have some work held back from this plan."""
        return {hold.handle for hold in self.holds}

    @property
    def recovered_creates(self) -> list[UnfinishedCreate]:
        """The creates that an earlier run left unfinished, and that this plan settles."""
        return [recovery.create for recovery in self.recoveries]

    def changes_for(self, handle: str) -> list[Change]:
        return [change for change in self.changes if change.handle == handle]

    def has_work_that_can_wait(self, handle: str) -> bool:
        """Return whether this plan does something to a key that is disruptive, but is not urgent.

        Callers use this to decide what to postpone. Say a user renames the manifest entry `a` to
        `b`, but the key for `b` cannot be created yet. Deleting the key of `a` (the `handle`)
        should then wait, unless that is urgent, as after a leak.

        Even if `a` has no planned changes, an apply deletes any key that an interrupted run left
        behind for `a`. That is disruptive only if someone may be using that key.
        """
        changes = self.changes_for(handle)
        if changes:
            return bool(changes_that_can_wait(changes))
        return self._has_leftover_key_that_may_be_in_use(handle)

    def _has_leftover_key_that_may_be_in_use(self, handle: str) -> bool:
        """Return whether an interrupted run left this manifest entry a key that may be in use."""
        interrupted_creates = self.recovered_creates
        return any(
            create.handle == handle and create.may_be_in_use for create in interrupted_creates
        )

    def with_diagnostics(self, diagnostics: Iterable[Diagnostic]) -> "Plan":
        """Return the plan with these diagnostics added, and with none repeated."""
        unique = dict.fromkeys([*self.diagnostics, *diagnostics])
        return replace(self, diagnostics=tuple(unique))

    def with_holds(self, holds: Iterable[Hold]) -> "Plan":
        """Return the plan with these holds added, and with all of its holds in sorted order."""
        all_holds = sorted([*self.holds, *holds])
        return replace(self, holds=tuple(all_holds))

    def with_work_held(
        self, held_changes: Mapping[str, Sequence[Change]], reasons: Mapping[str, str]
    ) -> "Plan":
        """Return a plan that skips `held_changes`, and that tells the user why they are skipped.

        Both arguments are indexed by handle, which is a key's name in the manifest.
        """
        plan = self._without_work(held_changes, reasons)
        # A rename can consist of a delete under the old handle and a create under the new handle.
        # If either is skipped, skip the other too, or the user could be left with no key.
        for handle in held_changes:
            plan = plan._with_linked_work_held(handle)
        return plan

    def _with_linked_work_held(self, held_handle: str) -> "Plan":
        """Return a plan that also holds back the changes that depend on those of `held_handle`.

        A handle is a key's name in the manifest. For example, renaming `a` to `b` can delete key
        `a` and create key `b`. The two are linked: if `b` is held back, `a` must not be deleted.
        """
        plan = self
        for linked_handle, link in links_by_other_handle(self.links, held_handle).items():
            # Never hold back urgent changes, such as revoking a leaked key.
            if plan.has_work_that_can_wait(linked_handle):
                changes = changes_that_can_wait(plan.changes_for(linked_handle))
                reason = (
                    f"its changes wait for those of {held_handle}, because {link.describe()}. "
                    f"Fix the error about {held_handle}, and apply both handles in one run."
                )
                plan = plan.with_work_held({linked_handle: changes}, {linked_handle: reason})
        return plan

    def _without_work(
        self, held_changes: Mapping[str, Sequence[Change]], reasons: Mapping[str, str]
    ) -> "Plan":
        """Return a plan without `held_changes`, and with a hold (a message) per key to say why.

        Both arguments are indexed by handle, which is a key's name in the manifest.
        """
        held_handles = set(held_changes)
        holds = [
            self._make_hold(handle, changes, reasons[handle])
            for handle, changes in held_changes.items()
        ]

        kept_changes = [
            change for change in self.changes if change not in held_changes.get(change.handle, ())
        ]
        # Also drop these keys' recoveries, which clean up after interrupted creates.
        kept_recoveries = [
            recovery for recovery in self.recoveries if recovery.create.handle not in held_handles
        ]
        # Drop these keys' warnings and errors, since any error would stop the other keys too.
        kept_diagnostics = [
            diagnostic
            for diagnostic in self.diagnostics
            if held_handles.isdisjoint(diagnostic.handles)
        ]

        smaller_plan = replace(
            self,
            changes=tuple(kept_changes),
            recoveries=tuple(kept_recoveries),
            diagnostics=tuple(kept_diagnostics),
        )
        return smaller_plan.with_holds(holds)

    def _make_hold(self, handle: str, changes: Sequence[Change], reason: str) -> Hold:
        """Build the hold (a message) that tells the user why this run skips one key's changes."""
        # The hold has a field for the key's name (`handle`), so the text need not repeat that name.
        message = reason.removeprefix(f"{handle}: ")
        action = _main_action(changes)

        user_can_approve_key = self.options.kind.applies_key_by_key and handle in self.review_steps
        if not user_can_approve_key:
            return Hold(handle, action, message)

        # Show the digest, a code that the user can pass to a manual run to approve these changes.
        steps_to_approve = self.review_steps[handle]
        message += f" Its digest is {key_digest(steps_to_approve)}."
        return Hold(handle, action, message, review_steps=steps_to_approve)

    @cached_property
    def digest(self) -> str:
        """The fingerprint of the whole plan, which `--expect` takes.

        Once an apply has accepted the plan under a digest, that digest stays, even if work is held.
        """
        if self.accepted_digest:
            return self.accepted_digest
        return plan_digest(self.live.organization_id, self.changes, self.recovered_creates)

    @cached_property
    def version_1_digest(self) -> str:
        """The fingerprint that the earliest releases of keyctl gave this plan."""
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
        """Map each key's name in the manifest (its handle) to the steps that need approval.

        A step is a short hash of one part of a change, such as one edited field. A key with nothing
        to approve is left out.
        """
        changes_by_handle = defaultdict(list)
        for change in self.changes:
            changes_by_handle[change.handle].append(change)

        # Cleaning up after an interrupted attempt to create a key can need approval too.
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

    def digest_of(self, handle: str) -> str | None:
        """Return the hash (the digest) that a user passes to keyctl to approve one key's changes.

        `handle` is the key's name in the manifest. Return None if its changes need no review.
        """
        steps = self.review_steps.get(handle)
        if not steps:
            return None
        return key_digest(steps)

    @property
    def all_review_steps(self) -> frozenset[str]:
        """The hash of every action or edited field in this plan that a reviewer must approve."""
        all_steps: set[str] = set()
        for steps in self.review_steps.values():
            all_steps.update(steps)
        return frozenset(all_steps)


class PlanRejected(Refused):
    """A whole plan was made, and a check forbids applying it."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan.diagnostics)
        self.plan = plan


def _main_action(changes: Sequence[Change]) -> Action:
    """Choose one action, such as "update", to label a key's skipped changes in the output.

    A change that makes a new key matters most. If there is none, the first change is used.
    """
    for change in changes:
        if isinstance(change, NewKey):
            return change.action
    if changes:
        return changes[0].action
    return Action.UPDATE  # A neutral label, for skipped work that includes no change.
