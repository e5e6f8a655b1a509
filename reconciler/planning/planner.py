"""Turns a manifest, a state and the live organization into a plan.

Planning has two halves. A draft has every change, and so shows what else is worth reading from the
API. Completing the draft adds what depends on those reads.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import cast

from reconciler.core.errors import Diagnostic, Refused, errors_in
from reconciler.model.changes import Change, DeleteOld, NewKey, Origin, Replace, UpdateOld
from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import Keyring
from reconciler.model.manifest import Manifest
from reconciler.model.prior import PriorState
from reconciler.model.state import State
from reconciler.planning import adoption, bindings, named_selection, recovery, selection
from reconciler.planning.checks import policy, risks
from reconciler.planning.comparison import is_no_op
from reconciler.planning.diff import diff_handle
from reconciler.planning.flag_errors import find_flag_errors
from reconciler.planning.inputs import PlanInputs
from reconciler.planning.links import find_links
from reconciler.planning.prior import build_prior_state
from reconciler.planning.roles import RoleResolver
from reconciler.planning.selection import HandleWork
from reconciler.planning.trust import trust_in_state
from reconciler.plans.options import PlanOptions
from reconciler.plans.plan import Plan
from reconciler.remedies.advisor import Advisor


def make_plan(
    *,
    manifest: Manifest,
    state: State,
    live: LiveOrganization,
    options: PlanOptions,
    advisor: Advisor,
) -> Plan:
    """Draft and complete a plan in one go, when there is nothing more to read from the API."""
    draft = draft_plan(manifest=manifest, state=state, live=live, options=options, advisor=advisor)
    return complete_plan(draft, live)


def draft_plan(
    *,
    manifest: Manifest,
    state: State,
    live: LiveOrganization,
    options: PlanOptions,
    advisor: Advisor,
) -> Plan:
    """Work out which changes this run makes.

    1. Combine the stored state with the live keys, to see how things stand before the run.
    2. Refuse `--replace` and `--target` flags that make no sense.
    3. Diff each key against the manifest, and select the changes that this kind of run makes.
    4. Join those changes into one plan, with the clean-up of creates that were interrupted.

    `live` must include the endpoints of the services that the manifest names. If keyctl has rotated
    its own API key and still keeps the old one, `live` must also say which key this run uses.
    `advisor` only words the advice in the plan's messages.
    """
    keys_in_run = options.covered_keys(manifest)
    # Renaming a handle with `movedFrom` is an edit of the manifest, and `rotate` applies no edits.
    renamable_keys = {} if options.kind.is_rotate_command else keys_in_run
    renames, rename_diagnostics = adoption.find_moves(renamable_keys, state)
    # `prior` has the live settings, and is only for comparing. `state_to_save` keeps the settings
    # that keyctl last applied, and is what an apply will update and store.
    prior, state_to_save = build_prior_state(
        manifest, state, live, moves=renames, replacing=options.replace
    )
    inputs = _gather_inputs(
        manifest=manifest, prior=prior, live=live, options=options, advisor=advisor
    )

    diagnostics = [*manifest.warnings, *rename_diagnostics]
    diagnostics += policy.warn_about_fixed_expiry(keys_in_run.values(), live.now)
    flag_errors = find_flag_errors(manifest, state, options)
    if flag_errors:
        raise Refused(diagnostics + flag_errors)
    # The policy's role names are checked against the live roles, which an offline plan lacks.
    if inputs.desired_keys and not live.is_offline:
        diagnostics += policy.warn_about_unknown_roles(manifest.policy, inputs.roles)

    handles = sorted({*inputs.desired_keys, *prior.state.handles(), *options.rotate})
    work = [_plan_handle(handle, inputs) for handle in handles]

    return _assemble_plan(
        work, inputs, diagnostics=diagnostics, stored_state=state, state_to_save=state_to_save
    )


def _gather_inputs(
    *,
    manifest: Manifest,
    prior: PriorState,
    live: LiveOrganization,
    options: PlanOptions,
    advisor: Advisor,
) -> PlanInputs:
    trust = trust_in_state(manifest, prior, live)
    declared_keys = options.declared_keys(manifest)
    return PlanInputs(
        manifest=manifest,
        desired_keys={handle: trust.desired_key(key) for handle, key in declared_keys.items()},
        prior=prior,
        live=live,
        options=options,
        advisor=advisor,
        trust=trust,
        roles=RoleResolver(live),
        handles_by_key_id=prior.state.handles_by_key_id(),
    )


def _plan_handle(handle: str, inputs: PlanInputs) -> HandleWork:
    """Decide what this run does for one key, which `handle` names in the manifest or the state."""
    # A run may be limited to certain keys, for example by `--target`.
    if not inputs.options.covers(handle):
        return selection.work_for_handle_left_out(handle, inputs)
    # If the state is an old copy, a key that it does not know may have replaced this key.
    if selection.is_blocked_by_outdated_state(handle, inputs):
        return selection.work_for_outdated_handle(handle, inputs)

    # List every change that the key needs, and keep those that this command should make.
    diff = diff_handle(handle, inputs)
    if handle in inputs.options.rotate:  # The user ran `keyctl rotate HANDLE` for this key.
        return named_selection.work_for_named_key(diff, inputs)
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
    """Join the work that was planned for each key into one plan."""
    diagnostics = list(diagnostics)
    changes = []
    for handle_work in work:
        diagnostics += handle_work.diagnostics
        # Updates that change nothing go straight into the state. Only real changes come back.
        changes += _record_no_ops(handle_work.changes, state_to_save, inputs)

    # An error so far means that some key could not be planned. The user then sees these diagnostics
    # instead of a plan. The errors that are added below are shown with the plan.
    planning_errors = tuple(diagnostics) if errors_in(diagnostics) else ()

    # Report each key for which the state is out of date.
    diagnostics += [
        handle_work.outdated_error for handle_work in work if handle_work.outdated_error
    ]
    # A recovery finishes or undoes a key's creation that an earlier run left unfinished.
    new_keys = [change for change in changes if isinstance(change, NewKey)]
    handles_to_recover = {
        handle_work.handle for handle_work in work if handle_work.recovers_creates
    }
    recoveries, recovery_diagnostics = recovery.plan_recoveries(
        inputs, new_keys, handles_to_recover
    )
    diagnostics += recovery_diagnostics

    return Plan(
        changes=tuple(changes),
        recoveries=tuple(recoveries),
        holds=tuple(hold for handle_work in work for hold in handle_work.holds),
        diagnostics=tuple(diagnostics),
        planning_errors=planning_errors,
        options=inputs.options,
        advisor=inputs.advisor,
        live=inputs.live,
        stored_state=stored_state,
        prior=inputs.prior,
        state_to_save=state_to_save,
        handles_ignoring_endpoints=_handles_ignoring_endpoints(work, inputs),
        links=tuple(find_links(inputs)),  # Pairs of handles whose changes concern the same key.
    )


def _record_no_ops(
    changes: Iterable[Change], state_to_save: State, inputs: PlanInputs
) -> list[Change]:
    """Write the updates that would change nothing straight into the state, and return the others.

    Comparing a key with the manifest always gives an update, even if nothing differs. Such an
    update needs no API request, and the user should not see it in the plan.
    """
    real_changes = []
    for change in changes:
        if change.origin is Origin.MANIFEST and is_no_op(change):
            _record_no_op(change, state_to_save, inputs)
        else:
            real_changes.append(change)
    return real_changes


def _record_no_op(update: Change, state_to_save: State, inputs: PlanInputs) -> None:
    """Save a key's record in the state, for an update that needs no API request."""
    record = update.after
    assert record is not None
    # If the manifest renames the key (`movedFrom`), the state still has it under its former name.
    former_handles = inputs.prior.moves
    handle = former_handles.get(update.handle, update.handle)

    updates_current_key = not isinstance(update, UpdateOld)
    if updates_current_key:
        state_to_save.transition(handle, Keyring.set_current, record)
        return

    # The update is for an old key, which a rotation has replaced. It may need no request only
    # because an earlier change in this plan makes the same edit. That change has not run yet, so
    # save the settings only if the live key already has them.
    live_key_has_settings = record.settings == inputs.live.keys[record.id].settings
    if live_key_has_settings:
        state_to_save.transition(handle, Keyring.update_old_key, record.id, record.settings)


def _handles_ignoring_endpoints(work: Iterable[HandleWork], inputs: PlanInputs) -> frozenset[str]:
    """Name the keys whose access to Query API endpoints keyctl must leave alone.

    The user asks for that with `queryEndpoints: ignore`.
    """
    handles = set()
    for handle_work in work:
        handle = handle_work.handle
        # If the key is no longer in the manifest, go by the setting that the state has recorded.
        key = inputs.manifest.keys.get(handle) or inputs.prior[handle].current
        if key and key.ignores_endpoints:
            handles.add(handle)
    return frozenset(handles)


def complete_plan(draft: Plan, live: LiveOrganization) -> Plan:
    """Finish a draft plan, now that the rest of the organization has been read from the API.

    Each change gains the Query API endpoints that it affects, and the risks that a reviewer
    should see.
    """
    changes = tuple(_complete_change(change, draft, live) for change in draft.changes)
    spare_key_deletes = tuple(
        cast(DeleteOld, _complete_change(delete, draft, live)) for delete in draft.spare_key_deletes
    )
    return replace(
        draft,
        changes=changes,
        spare_key_deletes=spare_key_deletes,
        live=live,
        state_to_save=_with_endpoints_of_deleted_keys(draft.state_to_save, live),
    )


def _with_endpoints_of_deleted_keys(state: State, live: LiveOrganization) -> State:
    """Return a copy of the state that notes which Query API endpoints each deleted key could call.

    The key that replaces a deleted key can then be given the same endpoints.
    """
    state = state.copy()
    for handle, record in state.current_keys().items():
        if record.id not in live.keys:
            record_with_bindings = bindings.with_former_bindings(record, live.endpoints)
            state.transition(handle, Keyring.set_current, record_with_bindings)
    return state


def _complete_change(change: Change, draft: Plan, live: LiveOrganization) -> Change:
    """Return a change with its risks, and the Query API endpoints that the key gains or loses."""
    keyring = draft.prior[change.handle]  # The current and older keys of this manifest entry.
    if change.handle not in draft.handles_ignoring_endpoints:
        change = bindings.with_binding_changes(change, keyring, live)

    if isinstance(change, Replace) and change.before.id in live.running_key_ids:
        # keyctl is replacing the key that it logs in with. Leave that key's settings as they are,
        # so that keyctl can still log in if the new secret does not reach it.
        change = replace(change, old_key_settings=change.before.settings)

    return replace(change, risks=tuple(risks.find_risks(change, keyring, live)))
