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
_WHY_UNREVIEWED = (
    "no merged pull request has reviewed this change. That can happen after drift or a direct push."
)
_HOW_TO_APPROVE = (
    "If the change is right, run this workflow by hand with `digest` set to the change's digest."
)


def hold_unapproved(
    plan: Plan,
    new_reviews: Mapping[str, Collection[str]],
    manual_digests: Collection[str],
    *,
    advice: str = "",
) -> Plan:
    """Return the plan without the changes of any key whose changes are not all approved.

    Each small part of a change, such as one edited field, is a "step" and is identified by a hash.
    A step can be approved in two ways. A merged pull request showed it: `new_reviews` has the steps
    of each such pull request that the state has not recorded yet. Or a user started this run with
    the key's digest, a hash of all its steps, as one of `manual_digests`.

    `advice` is added to the message about each key that is left out.
    """
    approvals = _unused_approvals(plan, new_reviews)
    approved_steps = _steps_approved_by_digest(plan, manual_digests)
    for pull_request_steps in approvals.values():
        approved_steps.update(pull_request_steps)

    held_changes = {}
    for handle, required_steps in plan.review_steps.items():
        if not required_steps.issubset(approved_steps):
            held_changes[handle] = _changes_that_wait_for_review(plan, handle)

    sentences = [_WHY_UNREVIEWED, advice, _HOW_TO_APPROVE]
    reasons = dict.fromkeys(held_changes, " ".join(filter(None, sentences)))
    return _with_approvals_recorded(plan, approvals).with_work_held(held_changes, reasons)


def _steps_approved_by_digest(plan: Plan, manual_digests: Collection[str]) -> set[str]:
    """Return the parts of the plan that a user approved when starting the workflow manually.

    Each part of a change is identified by a hash, called a step. For a key with unreviewed changes,
    keyctl prints a digest of all the key's steps. Passing that digest to a run approves them.
    """
    approved_steps: set[str] = set()
    for steps in _steps_of_each_handle(plan):
        if key_digest(steps) in manual_digests:
            approved_steps.update(steps)
    return approved_steps


def _changes_that_wait_for_review(plan: Plan, handle: str) -> list[Change]:
    """Return a handle's changes except the delete of a revoked key, which needs no review."""
    return [change for change in plan.changes_for(handle) if change.reason is not Reason.REVOKED]


def _steps_of_each_handle(plan: Plan) -> list[frozenset[str]]:
    """Return the hashes that need approval, as one set for each key's changes.

    Changes that were left out of this run (`plan.holds`) count too, because they are still to come.
    """
    planned_steps = list(plan.review_steps.values())
    held_steps = [hold.review_steps for hold in plan.holds]
    return planned_steps + held_steps


def _unused_approvals(
    plan: Plan, new_reviews: Mapping[str, Collection[str]]
) -> dict[str, tuple[str, ...]]:
    """Return, for each merged pull request, what it approved that has not been applied yet.

    A pull request approves "steps": hashes that each stand for one part of a change, such as one
    edited field. Earlier runs saved their pull requests' steps in the state. `new_reviews` has the
    steps of the pull requests that no run has seen yet.
    """
    steps_by_pull_request: dict[str, Collection[str]] = dict(plan.stored_state.approvals)
    for pull_request, reviewed_hashes in new_reviews.items():
        if _approves_whole_plan(reviewed_hashes, plan):
            # Earlier releases recorded one hash for the whole plan, which approves every step.
            steps_by_pull_request[pull_request] = plan.all_review_steps
        else:
            steps_by_pull_request[pull_request] = reviewed_hashes

    steps_in_plan: set[str] = set()
    for handle_steps in _steps_of_each_handle(plan):
        steps_in_plan.update(handle_steps)

    # Drop each step that is no longer planned, so that its approval cannot be used a second time.
    approvals = {}
    for pull_request, approved_steps in steps_by_pull_request.items():
        unapplied_steps = steps_in_plan.intersection(approved_steps)
        approvals[pull_request] = tuple(sorted(unapplied_steps))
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
