"""A merge applies what was reviewed, key by key.

An approval is a digest from a merged pull request's plan. It goes into the state when a run first
sees that pull request, and leaves once its change is applied or no longer due. So it is used once.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace

from reconciler.model.changes import Reason
from reconciler.model.plan import Plan
from reconciler.planning import holds

MOST_PULL_REQUESTS = 100  # More than a run looks back over, so that none is taken for new again.
_UNREVIEWED = (
    "no merged pull request has reviewed this change, as after drift or a direct push. If it is "
    "right, run this workflow by hand with its digest."
)


def reviewed(plan: Plan, merged: Mapping[str, Collection[str]], by_hand: Collection[str]) -> Plan:
    """The plan with the rest held. `merged` are the digests of pull requests that are new to it."""
    offered, due = {**plan.stored.approvals, **merged}, plan.key_digests
    for number, digests in merged.items():  # An earlier release gave one digest to the whole plan.
        if any(len(digest) == 64 and plan.has_digest(digest) for digest in digests):
            offered[number] = tuple(due.values())
    wanted = {*due.values(), *(hold.digest for hold in plan.holds)}
    kept = {number: tuple(sorted(wanted & {*digests})) for number, digests in offered.items()}
    approved = {*by_hand}.union(*kept.values())
    held = {
        handle: [c for c in plan.changes if c.handle == handle and c.reason is not Reason.REVOKED]
        for handle, digest in due.items()
        if digest not in approved
    }
    refreshed = replace(
        plan.refreshed.copy(), approvals=dict([*kept.items()][-MOST_PULL_REQUESTS:])
    )
    return holds.holding(replace(plan, refreshed=refreshed), held, dict.fromkeys(held, _UNREVIEWED))
