"""A merge applies what was reviewed, key by key.

An approval is the digest of one step in a merged pull request's plan. It goes into the state when a
run first sees that pull request, and leaves once it is applied or no longer due: it is used once.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

from reconciler.model.changes import Reason
from reconciler.planning import holds
from reconciler.plans import digest
from reconciler.plans.plan import Plan

MOST_PULL_REQUESTS = 100  # More than a run looks back over, so that none is taken for new again.
_UNREVIEWED = (
    "no merged pull request has reviewed this change, as after drift or a direct push. If it is "
    "right, run this workflow by hand with its digest."
)


def reviewed(plan: Plan, merged: Mapping[str, Collection[str]], by_hand: Collection[str]) -> Plan:
    """The plan with the rest held. `merged` are the digests of pull requests that are new to it."""
    offered = {**plan.stored_state.approvals, **merged}
    for number, digests in merged.items():  # An earlier release gave one digest to the whole plan.
        if any(len(each) == 64 and plan.has_digest(each) for each in digests):
            offered[number] = plan.all_review_steps
    keys = [*plan.review_steps.values(), *(hold.review_steps for hold in plan.holds)]
    due = frozenset().union(*keys)
    kept = {number: tuple(sorted(due & {*steps})) for number, steps in offered.items()}
    chosen = (steps for steps in keys if digest.key_digest(steps) in by_hand)
    approved = frozenset().union(*kept.values(), *chosen)
    held = {
        handle: [c for c in plan.changes if c.handle == handle and c.reason is not Reason.REVOKED]
        for handle, steps in plan.review_steps.items()
        if not steps <= approved
    }
    refreshed = replace(
        plan.state_to_save.copy(), approvals=dict([*kept.items()][-MOST_PULL_REQUESTS:])
    )
    return holds.holding(
        replace(plan, state_to_save=refreshed), held, dict.fromkeys(held, _UNREVIEWED)
    )
