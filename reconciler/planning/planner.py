"""Turns a manifest, a state and the live organization into a plan.

Planning has two halves. A draft has every change, and so shows what else is worth reading from the
API. Completing the draft adds what depends on those reads.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from reconciler.core.errors import Diagnostic, Refused, errors_in
from reconciler.model.changes import Change, NewKey, Origin, Replace, UpdateOld
from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import Keyring
from reconciler.model.manifest import Manifest
from reconciler.model.prior import PriorState
from reconciler.model.state import State
from reconciler.planning import adoption, bindings, recovery, selection
from reconciler.planning.checks import policy, risks
from reconciler.planning.comparison import is_no_op
from reconciler.planning.diff import diff_handle
from reconciler.planning.flag_errors import find_flag_errors
from reconciler.planning.inputs import PlanInputs
from reconciler.planning.prior import build_prior_state
from reconciler.planning.roles import RoleResolver
from reconciler.planning.selection import HandleWork
from reconciler.planning.trust import trust_in_state
from reconciler.plans.options import PlanOptions
from reconciler.plans.plan import Plan


def make_plan(
    manifest: Manifest, state: State, live: LiveOrganization, options: PlanOptions
) -> Plan:
    """Draft and complete a plan in one go, when there is nothing more to read from the API."""
    draft = draft_plan(manifest=manifest, state=state, live=live, options=options)
    return complete_plan(draft, live)


def draft_plan(
    *, manifest: Manifest, state: State, live: LiveOrganization, options: PlanOptions
) -> Plan:
    """Work out which changes this run makes.

    1. Build the prior state from the stored state and the live keys.
    2. Refuse `--replace` and `--target` flags that make no sense.
    3. Diff each handle against the manifest, and select this run's part of the diff.
    4. Put the handles' work together, with the recovery of interrupted creates.

    `live` must have the endpoints of the services that keys name. It needs the running key only if
    an old key is waiting for a run to use its successor.
    """
    covered_keys = options.covered_keys(manifest)
    # A move is an edit of the manifest, so `rotate` makes none.
    movable_keys = {} if options.kind.is_rotate_command else covered_keys
    moves, move_diagnostics = adoption.find_moves(movable_keys, state)
    prior, state_to_save = build_prior_state(
        manifest, state, live, moves=moves, replacing=options.replace
    )
    inputs = _gather_inputs(manifest=manifest, prior=prior, live=live, options=options)

    diagnostics = [*manifest.warnings, *move_diagnostics]
    diagnostics += policy.warn_about_fixed_expiry(covered_keys.values(), live.now)
    flag_errors = find_flag_errors(manifest, state, options)
    if flag_errors:
        raise Refused(diagnostics + flag_errors)
    if inputs.desired_keys and not live.is_offline:
        diagnostics += policy.warn_about_unknown_roles(manifest.policy, inputs.roles)

    handles = sorted({*inputs.desired_keys, *prior.state.handles()})
    work = [_plan_handle(handle, inputs) for handle in handles]

    return _assemble_plan(
        work, inputs, diagnostics=diagnostics, stored_state=state, state_to_save=state_to_save
    )


def _gather_inputs(
    *, manifest: Manifest, prior: PriorState, live: LiveOrganization, options: PlanOptions
) -> PlanInputs:
    trust = trust_in_state(manifest, prior, live)
    declared_keys = options.declared_keys(manifest)
    return PlanInputs(
        manifest=manifest,
        desired_keys={handle: trust.desired_key(key) for handle, key in declared_keys.items()},
        prior=prior,
        live=live,
        options=options,
        trust=trust,
        roles=RoleResolver(live),
        handles_by_key_id=prior.state.handles_by_key_id(),
    )


def _plan_handle(handle: str, inputs: PlanInputs) -> HandleWork:
    """Diff one handle against the manifest, and select the part that this run carries out."""
    if not inputs.options.covers(handle):
        return selection.work_for_uncovered_handle(handle, inputs)
    if selection.is_blocked_by_outdated_state(handle, inputs):
        return selection.work_for_outdated_handle(handle, inputs)

    diff = diff_handle(handle, inputs)
    if inputs.options.kind.is_rotate_command:
        return selection.work_for_rotate(diff, inputs)
    return selection.work_for_apply(diff, inputs)


def _assemble_plan(
    work: Sequence[HandleWork],
    inputs: PlanInputs,
    *,
    diagnostics: Iterable[Diagnostic],
    stored_state: State,
    state_to_save: State,
) -> Plan:
    """Join the work of all handles into one plan, and add the recovery of interrupted creates."""
    diagnostics = list(diagnostics)
    changes = []
    for handle_work in work:
        diagnostics += handle_work.diagnostics
        changes += _record_no_ops(handle_work.changes, state_to_save, inputs)
    planning_errors = tuple(diagnostics) if errors_in(diagnostics) else ()

    # An outdated state and an uncertain recovery are errors too, but they leave the plan whole.
    diagnostics += [
        handle_work.outdated_error for handle_work in work if handle_work.outdated_error
    ]
    new_keys = [change for change in changes if isinstance(change, NewKey)]
    handles_to_recover = {
        handle_work.handle for handle_work in work if handle_work.recovers_creates
    }
    recoveries, recovery_diagnostics = recovery.plan_recoveries(
        inputs.prior, inputs.live, new_keys, handles_to_recover
    )
    diagnostics += recovery_diagnostics

    return Plan(
        changes=tuple(changes),
        recoveries=tuple(recoveries),
        holds=tuple(hold for handle_work in work for hold in handle_work.holds),
        diagnostics=tuple(diagnostics),
        planning_errors=planning_errors,
        options=inputs.options,
        live=inputs.live,
        stored_state=stored_state,
        prior=inputs.prior,
        state_to_save=state_to_save,
        handles_ignoring_endpoints=_handles_ignoring_endpoints(work, inputs),
    )


def _record_no_ops(
    changes: Iterable[Change], state_to_save: State, inputs: PlanInputs
) -> list[Change]:
    """Write the changes that need no request straight into the state, and return the others."""
    real_changes = []
    for change in changes:
        if change.origin is Origin.MANIFEST and is_no_op(change):
            _record_no_op(change, state_to_save, inputs)
        else:
            real_changes.append(change)
    return real_changes


def _record_no_op(change: Change, state_to_save: State, inputs: PlanInputs) -> None:
    """Record that a live key already has the settings that this update would give it."""
    record = change.after
    assert record is not None
    # In the state that is saved, a key stays under its old handle until its move is carried out.
    handle = inputs.prior.moves.get(change.handle, change.handle)

    if not isinstance(change, UpdateOld):
        state_to_save.transition(handle, Keyring.set_current, record)
        return

    # If an old key lacks these settings so far, an earlier change of this plan will record them.
    if record.settings == inputs.live.keys[record.id].settings:
        state_to_save.transition(handle, Keyring.update_old_key, record.id, record.settings)


def _handles_ignoring_endpoints(work: Iterable[HandleWork], inputs: PlanInputs) -> frozenset[str]:
    """Find the handles with `queryEndpoints: ignore`, in the manifest or else in the state."""
    handles = set()
    for handle_work in work:
        handle = handle_work.handle
        key = inputs.manifest.keys.get(handle) or inputs.prior[handle].current
        if key and key.ignores_endpoints:
            handles.add(handle)
    return frozenset(handles)


def complete_plan(draft: Plan, live: LiveOrganization) -> Plan:
    """Add what depends on the Query API endpoints and on the running key: bindings and risks."""
    changes = tuple(_complete_change(change, draft, live) for change in draft.changes)

    # Remember where each deleted key was bound, so that its successor can be bound there too.
    state_to_save = draft.state_to_save.copy()
    for handle, record in state_to_save.current_keys().items():
        if record.id not in live.keys:
            record_with_bindings = bindings.with_former_bindings(record, live.endpoints)
            state_to_save.transition(handle, Keyring.set_current, record_with_bindings)

    return replace(draft, changes=changes, live=live, state_to_save=state_to_save)


def _complete_change(change: Change, draft: Plan, live: LiveOrganization) -> Change:
    """Return a change with the endpoints that it binds and unbinds, and with its risks."""
    keyring = draft.prior[change.handle]
    if change.handle not in draft.handles_ignoring_endpoints:
        change = bindings.with_binding_changes(change, keyring, live)

    if isinstance(change, Replace) and change.before.id in live.running_key_ids:
        # Leave the key that keyctl runs with unchanged, so that a bad delivery cannot lock
        # keyctl out.
        change = replace(change, old_key_settings=change.before.settings)

    return replace(change, risks=tuple(risks.find_risks(change, keyring, live)))
