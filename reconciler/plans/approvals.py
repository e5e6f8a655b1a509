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
    reviews_by_pull_request: Mapping[str, Collection[str]],
    manual_digests: Collection[str],
    *,
    advice: str = "",
) -> Plan:
    """Return a plan that holds back the changes of each key that has an unapproved step.

    A step is one small part of a change, such as one edited field. It is approved either by a
    merged pull request, or by a user who passes the key's digest (a hash) in `manual_digests`.
    """
    steps_by_pull_request = _unapplied_steps_by_pull_request(plan, reviews_by_pull_request)
    approved_steps = _steps_approved_by_hand(plan, manual_digests)
    for steps in steps_by_pull_request.values():
        approved_steps.update(steps)

    # This run may not get to every approved step, so save the approvals for later runs.
    plan_with_approvals = _with_approvals_recorded(plan, steps_by_pull_request)

    held_changes_by_key = _changes_of_unapproved_keys(plan, approved_steps)
    message = " ".join(filter(None, [_WHY_UNREVIEWED, advice, _HOW_TO_APPROVE]))
    message_by_key = dict.fromkeys(held_changes_by_key, message)
    return plan_with_approvals.with_work_held(held_changes_by_key, message_by_key)


def _changes_of_unapproved_keys(plan: Plan, approved_steps: set[str]) -> dict[str, list[Change]]:
    """Return the changes that must wait for a review, by the key's manifest name (its handle).

    A key's changes wait if even one step of them, such as one edited field, is not approved.
    """
    changes_by_handle = {}
    for handle, required_steps in plan.review_steps.items():
        if not required_steps.issubset(approved_steps):
            changes_by_handle[handle] = _changes_that_wait_for_review(plan, handle)
    return changes_by_handle


def _steps_approved_by_hand(plan: Plan, manual_digests: Collection[str]) -> set[str]:
    """Return the steps of a plan that the user approved when starting this run.

    keyctl prints one digest (a hash) for each key's steps. To approve the steps, the user passes
    that digest back in `manual_digests`.
    """
    approved_steps: set[str] = set()
    for steps in _steps_of_each_key(plan):
        if key_digest(steps) in manual_digests:
            approved_steps.update(steps)
    return approved_steps


def _changes_that_wait_for_review(plan: Plan, handle: str) -> list[Change]:
    """Return a handle's changes except the delete of a revoked key, which needs no review."""
    return [change for change in plan.changes_for(handle) if change.reason is not Reason.REVOKED]


def _steps_of_each_key(plan: Plan) -> list[frozenset[str]]:
    """Return the hashes that need approval, as one set for each key's changes.

    Changes that were left out of this run (`plan.holds`) count too, because they are still to come.
    """
    planned_steps = list(plan.review_steps.values())
    held_steps = [hold.review_steps for hold in plan.holds]
    return planned_steps + held_steps


def _unapplied_steps_by_pull_request(
    plan: Plan, new_reviews: Mapping[str, Collection[str]]
) -> dict[str, tuple[str, ...]]:
    """Return, for each merged pull request, the steps that it approved and that are still to do.

    A step is one small part of a change, such as one edited field. Finished steps are dropped, so
    that no approval can be used twice.
    """
    approved_by_pull_request: dict[str, Collection[str]] = dict(plan.stored_state.approvals)
    for pull_request, review in new_reviews.items():  # These are not in the stored state yet.
        approved_by_pull_request[pull_request] = _steps_approved_by_review(review, plan)

    steps_to_do: set[str] = set()
    for steps in _steps_of_each_key(plan):
        steps_to_do.update(steps)

    return {
        pull_request: tuple(sorted(steps_to_do.intersection(approved_steps)))
        for pull_request, approved_steps in approved_by_pull_request.items()
    }


def _steps_approved_by_review(reviewed_hashes: Collection[str], plan: Plan) -> Collection[str]:
    """Return the hashes of the plan's steps that one pull request approves.

    A pull request normally lists those hashes. Old releases of keyctl listed a single hash for the
    whole plan instead, which approves every step.
    """
    if _approves_whole_plan(reviewed_hashes, plan):
        return plan.all_review_steps
    return reviewed_hashes


def _approves_whole_plan(reviewed_hashes: Collection[str], plan: Plan) -> bool:
    """Return whether a pull request's review names the digest of this whole plan.

    Earlier releases of keyctl recorded a review in that way, rather than as separate steps.
    """
    return any(
        len(reviewed_hash) == _WHOLE_PLAN_DIGEST_LENGTH and plan.has_digest(reviewed_hash)
        for reviewed_hash in reviewed_hashes
    )


def _with_approvals_recorded(plan: Plan, approvals: Mapping[str, tuple[str, ...]]) -> Plan:
    """Return a copy of the plan that also saves `approvals` in the state, for later runs to use.

    `approvals` has one item per pull request, oldest first. Only the newest are saved, so that the
    state does not grow forever.
    """
    latest_approvals = list(approvals.items())[-MAX_PULL_REQUESTS:]
    state_to_save = plan.state_to_save.copy()
    state_to_save.approvals = dict(latest_approvals)
    return replace(plan, state_to_save=state_to_save)
