"""Limits a merge to what was reviewed, key by key.

An approval is one review step from the plan of a merged pull request. It goes into the state when
a run first sees that pull request. It leaves the state once the step is applied or no longer due,
so each approval is used only once.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

from reconciler.model.changes import Reason
from reconciler.plans.plan import Plan
from reconciler.plans.steps import key_digest

# This is more than a run looks back over, so that no pull request is taken for a new one twice.
MOST_PULL_REQUESTS = 100
_WHOLE_PLAN_DIGEST_LENGTH = 64
_UNREVIEWED = (
    "no merged pull request has reviewed this change, as after drift or a direct push. If it is "
    "right, run this workflow by hand with its digest."
)


def hold_unapproved(
    plan: Plan, new_reviews: Mapping[str, Collection[str]], manual_digests: Collection[str]
) -> Plan:
    """Hold the work of each handle that has a step which nobody has approved.

    `new_reviews` has the reviewed steps of each merged pull request that the state does not know
    yet. `manual_digests` are the key digests that someone gave to this run by hand.
    """
    approvals = _approvals_still_due(plan, new_reviews)
    approved_steps: set[str] = set().union(*approvals.values())
    for steps in _steps_of_each_handle(plan):
        if key_digest(steps) in manual_digests:
            approved_steps.update(steps)

    held_changes = {}
    for handle, steps in plan.review_steps.items():
        if not steps.issubset(approved_steps):
            # The delete of a revoked key never waits for a review.
            held_changes[handle] = [
                change for change in plan.changes_for(handle) if change.reason is not Reason.REVOKED
            ]

    plan = _with_approvals_recorded(plan, approvals)
    return plan.with_work_held(held_changes, reasons=dict.fromkeys(held_changes, _UNREVIEWED))


def _steps_of_each_handle(plan: Plan) -> list[frozenset[str]]:
    """Return the review steps of the plan's work, including the work that is already held."""
    return [*plan.review_steps.values(), *(hold.review_steps for hold in plan.holds)]


def _approvals_still_due(
    plan: Plan, new_reviews: Mapping[str, Collection[str]]
) -> dict[str, tuple[str, ...]]:
    """Return, for each pull request, the steps that it approved and that the plan still has."""
    reviews: dict[str, Collection[str]] = dict(plan.stored_state.approvals)
    for pull_request, digests in new_reviews.items():
        if _approves_whole_plan(digests, plan):
            reviews[pull_request] = plan.all_review_steps
        else:
            reviews[pull_request] = digests

    due_steps: set[str] = set().union(*_steps_of_each_handle(plan))
    return {
        pull_request: tuple(sorted(due_steps.intersection(steps)))
        for pull_request, steps in reviews.items()
    }


def _approves_whole_plan(digests: Collection[str], plan: Plan) -> bool:
    """Recognize a review by an earlier release, which gave one digest to the whole plan."""
    return any(
        len(digest) == _WHOLE_PLAN_DIGEST_LENGTH and plan.has_digest(digest) for digest in digests
    )


def _with_approvals_recorded(plan: Plan, approvals: Mapping[str, tuple[str, ...]]) -> Plan:
    latest_approvals = list(approvals.items())[-MOST_PULL_REQUESTS:]
    state_to_save = plan.state_to_save.copy()
    state_to_save.approvals = dict(latest_approvals)
    return replace(plan, state_to_save=state_to_save)
