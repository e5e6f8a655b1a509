"""Keeps one key's trouble from stopping a rotation of the others, or its own revocation."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from reconciler.core.errors import Diagnostic, errors_in
from reconciler.model.changes import (
    Action,
    Change,
    NewKey,
    Reason,
)
from reconciler.model.plan import Hold, Plan, Rotations


def checked(plan: Plan, check: Callable[[Plan], Iterable[Diagnostic]]) -> Plan:
    """The plan with the check's findings. If holding some work clears all errors, that is held."""
    whole = judged = plan.finding(check(plan))
    while errors := errors_in(judged.diagnostics):
        holdable = _holdable(plan)
        causes = {h: e.message for e in reversed(errors) for h in e.handles if h in holdable}
        if not causes:
            return whole
        plan = _without(plan, causes)
        judged = plan.finding(check(plan))
    return judged


def _holdable(plan: Plan) -> set[str]:
    if plan.options.rotations is Rotations.ONLY:
        return {c.handle for c in plan.changes} | {r.intent.handle for r in plan.recoveries}
    # In an apply, only a new key that stands in the way of `state: disabled`.
    disabling = {change.handle for change in plan.changes if change.disables}
    return disabling & {change.handle for change in plan.new_keys}


def _without(plan: Plan, causes: Mapping[str, str]) -> Plan:
    """Hold each handle's new key with what depends on it, or all its work if it has none."""
    actions = {change.handle: change.action for change in plan.new_keys}

    def stays(change: Change) -> bool:
        follows = isinstance(change, NewKey) or change.reason is Reason.OVERLAP_CUT
        return change.handle not in causes or (change.handle in actions and not follows)

    holds = (
        Hold(handle, actions.get(handle, Action.DELETE), message.removeprefix(f"{handle}: "))
        for handle, message in causes.items()
    )
    return replace(
        plan,
        changes=tuple(filter(stays, plan.changes)),
        recoveries=tuple(r for r in plan.recoveries if r.intent.handle not in causes),
        diagnostics=tuple(d for d in plan.diagnostics if not causes.keys() & d.handles),
        holds=tuple(sorted((*plan.holds, *holds))),
    )
