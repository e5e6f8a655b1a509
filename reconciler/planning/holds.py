"""Keeps one key's trouble from stopping the rotation or the revocation of another."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from reconciler.core.errors import Diagnostic, errors_in
from reconciler.model.changes import Change, NewKey, Origin, Reason
from reconciler.plans.plan import Plan

Check = Callable[[Plan], Iterable[Diagnostic]]


def all_of(checks: Sequence[Check]) -> Check:
    return lambda plan: [found for check in checks for found in check(plan)]


def checked(plan: Plan, check: Check) -> Plan:
    """The plan with the check's findings. If holding some work clears all errors, that is held.

    An edit is held only in a plan that is applied key by key. Elsewhere it refuses the plan.
    """
    whole = judged = plan.with_diagnostics(check(plan))
    while errors := errors_in(judged.diagnostics):
        causes = _causes(errors)
        held = {h: work for h in causes if (work := _unasked_for(plan, h)) is not None}
        if not held:
            return whole
        plan = plan.with_work_held(held, causes)
        judged = plan.with_diagnostics(check(plan))
    is_worth_running = judged.has_changes or plan.options.kind.only_rotates
    return judged if is_worth_running or plan.options.kind.applies_key_by_key else whole


def despite_errors(plan: Plan, check: Check) -> Plan:
    """A plan with errors still cuts keys off, and holds the rest. Any other comes back as it is."""
    while (smaller := _revocations_only(plan)) is not plan:
        plan = checked(smaller, check)  # What is left may have relied on what is held.
    return plan


def _revocations_only(plan: Plan) -> Plan:
    errors = errors_in(plan.diagnostics)
    causes = _causes(errors)
    urgent = {c.handle for c in plan.changes if c.disables or (isinstance(c, NewKey) and c.revokes)}
    held: dict[str, list[Change]] = {handle: [] for handle in causes}
    held |= {recovery.create.handle: [] for recovery in plan.recoveries}
    for change in plan.changes:
        is_own = change.before and change.before.id in plan.live.running_key_ids
        if change.reason is not Reason.REVOKED or is_own:
            held.setdefault(change.handle, []).append(change)
    held = {h: work for h, work in held.items() if h in causes or h not in urgent}
    left = len(plan.changes) - sum(map(len, held.values()))
    if not (errors and left) or (
        left == len(plan.changes) and errors[0] not in plan.planning_errors
    ):
        return plan
    waits = f"only revocations go ahead until this is fixed: {errors[0].message}"
    warnings = tuple(found for found in plan.diagnostics if found not in errors)
    plan = replace(plan, diagnostics=warnings, planning_errors=())
    return plan.with_work_held(held, {handle: causes.get(handle, waits) for handle in held})


def _causes(errors: Sequence[Diagnostic]) -> dict[str, str]:
    """The first error of each handle."""
    return {handle: error.message for error in reversed(errors) for handle in error.handles}


def _unasked_for(plan: Plan, handle: str) -> list[Change] | None:
    """What to hold of the handle next, if no edit needs it: its new key first, then the rest."""
    changes = [change for change in plan.changes if change.handle == handle]
    is_held = any(hold.handle == handle for hold in plan.holds)
    if (handle in plan.prior.newer_keys or plan.options.kind.applies_key_by_key) and not (
        changes or is_held
    ):
        return []
    new_key = [c for c in changes if isinstance(c, NewKey) or c.reason is Reason.OVERLAP_CUT]
    if new_key and any(change.disables for change in changes):
        return new_key  # `state: disabled` does not wait for it.
    if plan.options.kind.applies_key_by_key:
        rest = [change for change in changes if change.reason is not Reason.REVOKED]
        return rest or (changes or None if is_held else [])
    work = new_key or [change for change in changes if not change.revokes] or changes
    if any(change.origin is Origin.MANIFEST for change in work):
        return None
    is_recovering = any(recovery.create.handle == handle for recovery in plan.recoveries)
    is_rotate = plan.options.kind.only_rotates
    is_faulty = any(handle in fault.handles for fault in errors_in(plan.planning_errors))
    return work if (work or (is_recovering and is_rotate)) and not is_faulty else None
