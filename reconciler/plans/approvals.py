"""Limits a merge to what was reviewed, key by key.

An approval is one review step from the plan of a merged pull request. It goes into the state when
a run first sees that pull request. It leaves the state once the step is applied or no longer due,
so each approval is used only once.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

from reconciler.model.changes import Change, Reason
from reconciler.plans.plan import Plan
from reconciler.plans.steps import key_digest

# The state remembers this many pull requests. That is more than a run looks back over, so that a
# pull request which was already seen is never mistaken for a new one.
MAX_PULL_REQUESTS = 100
_WHOLE_PLAN_DIGEST_LENGTH = 64
_UNREVIEWED_MESSAGE = (
    "no merged pull request has reviewed this change, as after drift or a direct push. If it is "
    "right, run this workflow by hand with its digest."
)


def hold_unapproved(
    plan: Plan, new_reviews: Mapping[str, Collection[str]], manual_digests: Collection[str]
) -> Plan:
    """Return the plan with the work of each key held back, unless all of that work is approved.

    Work is approved in review steps, each a hash of one small part of a change. `new_reviews` has
    the steps that were reviewed in each merged pull request that the state does not know yet.
    `manual_digests` were given to this run by hand, and each approves all the steps of one key.
    """
    approvals = _approvals_still_due(plan, new_reviews)
    approved_steps = _steps_approved_by_hand(plan, manual_digests)
    for pull_request_steps in approvals.values():
        approved_steps.update(pull_request_steps)

    held_changes = {}
    for handle, required_steps in plan.review_steps.items():
        if not required_steps.issubset(approved_steps):
            held_changes[handle] = _changes_that_wait_for_review(plan, handle)

    reasons = dict.fromkeys(held_changes, _UNREVIEWED_MESSAGE)
    return _with_approvals_recorded(plan, approvals).with_work_held(held_changes, reasons)


def _steps_approved_by_hand(plan: Plan, manual_digests: Collection[str]) -> set[str]:
    """Return the review steps of each key whose digest someone gave to this run by hand."""
    approved_steps: set[str] = set()
    for steps in _steps_of_each_handle(plan):
        if key_digest(steps) in manual_digests:
            approved_steps.update(steps)
    return approved_steps


def _changes_that_wait_for_review(plan: Plan, handle: str) -> list[Change]:
    """Return a handle's changes except the delete of a revoked key, which needs no review."""
    return [change for change in plan.changes_for(handle) if change.reason is not Reason.REVOKED]


def _steps_of_each_handle(plan: Plan) -> list[frozenset[str]]:
    """Return one set of review steps for each handle's planned work, and one for each hold."""
    planned_steps = list(plan.review_steps.values())
    held_steps = [hold.review_steps for hold in plan.holds]
    return planned_steps + held_steps


def _approvals_still_due(
    plan: Plan, new_reviews: Mapping[str, Collection[str]]
) -> dict[str, tuple[str, ...]]:
    """Return, for each pull request, the steps that it approved and that are still in the plan.

    This covers the pull requests that the state remembers, and those in `new_reviews`.
    """
    steps_by_pull_request: dict[str, Collection[str]] = dict(plan.stored_state.approvals)
    for pull_request, reviewed_hashes in new_reviews.items():
        if _approves_whole_plan(reviewed_hashes, plan):
            steps_by_pull_request[pull_request] = plan.all_review_steps
        else:
            steps_by_pull_request[pull_request] = reviewed_hashes

    steps_in_plan: set[str] = set()
    for handle_steps in _steps_of_each_handle(plan):
        steps_in_plan.update(handle_steps)

    approvals = {}
    for pull_request, approved_steps in steps_by_pull_request.items():
        still_due = steps_in_plan.intersection(approved_steps)
        approvals[pull_request] = tuple(sorted(still_due))
    return approvals


def _approves_whole_plan(reviewed_hashes: Collection[str], plan: Plan) -> bool:
    """Return whether a pull request's review names the digest of this whole plan.

    Earlier releases of keyctl recorded a review in that way, rather than as separate steps.
    """
    return any(
        len(reviewed_hash) == _WHOLE_PLAN_DIGEST_LENGTH and plan.has_digest(reviewed_hash)
        for reviewed_hash in reviewed_hashes
    )


def _with_approvals_recorded(plan: Plan, approvals: Mapping[str, tuple[str, ...]]) -> Plan:
    """Return the plan with the approvals of the latest pull requests in the state that it saves."""
    latest_approvals = list(approvals.items())[-MAX_PULL_REQUESTS:]
    state_to_save = plan.state_to_save.copy()
    state_to_save.approvals = dict(latest_approvals)
    return replace(plan, state_to_save=state_to_save)
