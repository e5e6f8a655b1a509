"""Turns a manifest, a state and the live organization into a plan.

Planning has two halves. A draft has every change, and so shows what else is worth reading from the
API. Completing the draft adds what depends on those reads.

Even for a draft, the live organization must include the endpoints of the services that the manifest
names. If keyctl has rotated its own API key and still keeps the old one, it must also say which key
this run uses. The advisor only words the advice in the plan's messages.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import cast

from reconciler.core.errors import Diagnostic, Refused, errors_in
from reconciler.model.changes import Change, DeleteOld, NewKey, Origin, Replace, UpdateOld
from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import Keyring
from reconciler.model.manifest import Manifest
from reconciler.model.prior import PriorState
from reconciler.model.record import KeyRecord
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
    """Work out which changes this run makes, so that the API keys match the manifest."""
    # Bring the stored state up to date with the keys that the API lists now (`live`).
    renames, rename_messages = _find_renames(manifest, state, options)
    refreshed = build_prior_state(manifest, state, live, moves=renames, replacing=options.replace)
    inputs = _gather_inputs(
        manifest=manifest, prior=refreshed.prior, live=live, options=options, advisor=advisor
    )

    messages = _check_manifest_and_flags(inputs, state, rename_messages)
    work = _plan_every_key(inputs)

    # The plan also carries the state as it was read, and the copy that an apply will save.
    return _assemble_plan(
        work, inputs, messages=messages, stored_state=state, state_to_save=refreshed.state_to_save
    )


def _find_renames(
    manifest: Manifest, state: State, options: PlanOptions
) -> tuple[Mapping[str, str], Sequence[Diagnostic]]:
    """Return the old name of each key that this run renames, and any messages about the renames."""
    # A rename is an edit of the manifest, and `keyctl rotate` applies no edits.
    renamable_keys = {} if options.kind.is_rotate_command else options.covered_keys(manifest)
    return adoption.find_moves(renamable_keys, state)


def _check_manifest_and_flags(
    inputs: PlanInputs, state: State, rename_messages: Iterable[Diagnostic]
) -> list[Diagnostic]:
    """Return the warnings and errors about the manifest, including `rename_messages`.

    Raise `Refused` if a flag such as `--replace` or `--target` makes no sense.
    """
    manifest = inputs.manifest
    keys_in_run = inputs.options.covered_keys(manifest)
    messages = [*manifest.warnings, *rename_messages]
    messages += policy.warn_about_fixed_expiry(keys_in_run.values(), inputs.live.now)

    flag_errors = find_flag_errors(manifest, state, inputs.options)
    if flag_errors:
        raise Refused(messages + flag_errors)

    # The policy's role names are checked against the live roles, which an offline plan lacks.
    if inputs.desired_keys and not inputs.live.is_offline:
        messages += policy.warn_about_unknown_roles(manifest.policy, inputs.roles)
    return messages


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


def _plan_every_key(inputs: PlanInputs) -> list[HandleWork]:
    """Plan the work for each key that the manifest, the state or the command line names."""
    key_names = {*inputs.desired_keys, *inputs.prior.state.handles(), *inputs.options.rotate}
    return [_plan_handle(name, inputs) for name in sorted(key_names)]


def _plan_handle(handle: str, inputs: PlanInputs) -> HandleWork:
    """Decide what this run does for one key, which `handle` names in the manifest or the state."""
    # A run may be limited to certain keys, for example by `--target`.
    if not inputs.options.covers(handle):
        return selection.work_for_handle_left_out(handle, inputs)
    # The state may be an old copy, from before this key's last rotation. Acting on it is unsafe.
    if selection.is_blocked_by_outdated_state(handle, inputs):
        return selection.work_for_outdated_handle(handle, inputs)

    # List every change that the key needs, and keep those that this command should make.
    diff = diff_handle(handle, inputs)
    if handle in inputs.options.rotate:  # `keyctl rotate HANDLE` rotates this key, due or not.
        return named_selection.work_for_named_key(diff, inputs)
    if inputs.options.kind.is_rotate_command:  # Plain `keyctl rotate` does only what is due.
        return selection.work_for_rotate(diff, inputs)
    return selection.work_for_apply(diff, inputs)


def _assemble_plan(
    work: Sequence[HandleWork],
    inputs: PlanInputs,
    *,
    messages: Iterable[Diagnostic],
    stored_state: State,
    state_to_save: State,
) -> Plan:
    """Join the work that was planned for each key into one plan.

    `stored_state` is keyctl's state file as it was read, and `state_to_save` is the copy that an
    apply will write back. An update that needs no API request goes straight into that copy.
    """
    changes = []
    for key_work in work:
        changes += _save_no_ops_and_return_rest(key_work.changes, state_to_save, inputs)
    recoveries, recovery_messages = _plan_clean_up_of_interrupted_runs(work, changes, inputs)
    all_messages, planning_errors = _collect_messages(work, messages)

    return Plan(
        changes=tuple(changes),
        recoveries=tuple(recoveries),
        holds=tuple(hold for key_work in work for hold in key_work.holds),  # Postponed changes.
        diagnostics=(*all_messages, *recovery_messages),
        planning_errors=planning_errors,
        options=inputs.options,
        advisor=inputs.advisor,
        live=inputs.live,
        stored_state=stored_state,
        prior=inputs.prior,
        state_to_save=state_to_save,
        handles_ignoring_endpoints=_handles_ignoring_endpoints(work, inputs),
        links=tuple(find_links(inputs)),  # Pairs of manifest entries that concern the same key.
    )


def _collect_messages(
    work: Sequence[HandleWork], manifest_messages: Iterable[Diagnostic]
) -> tuple[list[Diagnostic], tuple[Diagnostic, ...]]:
    """Return all the messages from planning, and those to show in place of the plan if it failed.

    The second result is empty if planning succeeded.
    """
    messages = list(manifest_messages)
    for key_work in work:
        messages += key_work.diagnostics
    shown_in_place_of_plan = tuple(messages) if errors_in(messages) else ()

    # If one key's saved state is out of date, the plan for the other keys is still worth showing.
    # So these errors are added last, and do not count as a failure.
    messages += [key_work.outdated_error for key_work in work if key_work.outdated_error]
    return messages, shown_in_place_of_plan


def _plan_clean_up_of_interrupted_runs(
    work: Iterable[HandleWork], changes: Iterable[Change], inputs: PlanInputs
) -> recovery.PlannedRecoveries:
    """Plan to finish or undo each creation of a key that an earlier run left unfinished.

    `work` says which manifest entries (handles) this run cleans up. `changes` is the rest of the
    plan, which shows whether each entry still needs a new key.
    """
    new_keys = [change for change in changes if isinstance(change, NewKey)]
    handles_to_clean_up = {
        key_work.handle for key_work in work if key_work.cleans_up_half_created_keys
    }
    return recovery.plan_recoveries(inputs, new_keys, handles_to_clean_up)


def _save_no_ops_and_return_rest(
    changes: Iterable[Change], state_to_save: State, inputs: PlanInputs
) -> list[Change]:
    """Write the updates that need no API request straight into the state, and return the others.

    For example, someone made the same edit in the console and in the manifest. The live key is
    right already, but the state must still learn its new settings.
    """
    real_changes = []
    for change in changes:
        # Other changes always count, even if they alter no setting: a scheduled step, for example.
        comes_from_manifest = change.origin is Origin.MANIFEST
        if comes_from_manifest and is_no_op(change):
            _save_update_in_state(change, state_to_save, inputs)
        else:
            real_changes.append(change)
    return real_changes


def _save_update_in_state(update: Change, state_to_save: State, inputs: PlanInputs) -> None:
    """Save in the state the settings that an update gives a key."""
    updated_key = update.after
    assert updated_key is not None
    # The manifest may rename the key. Until that is applied, the state has it under its old name.
    old_name_by_new_name = inputs.prior.moves
    name_in_state = old_name_by_new_name.get(update.handle, update.handle)

    if isinstance(update, UpdateOld):  # The update is for a key that a rotation has replaced.
        _save_old_key_if_up_to_date(name_in_state, updated_key, state_to_save, inputs.live)
    else:
        state_to_save.transition(name_in_state, Keyring.set_current, updated_key)


def _save_old_key_if_up_to_date(
    handle: str, old_key: KeyRecord, state: State, live: LiveOrganization
) -> None:
    """Save a replaced key's planned settings in the state, if the API already shows the same.

    The two can differ while the plan has yet to set the key's expiry, for example. The state must
    not record an expiry before the key really has it.
    """
    if old_key.settings == live.keys[old_key.id].settings:
        state.transition(handle, Keyring.update_old_key, old_key.id, old_key.settings)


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

    Say someone deletes a key in the web console. Its replacement must be able to call the same
    endpoints. Note them now, because the next edit of an endpoint drops the key from its list.
    """
    state = state.copy()
    for entry_name, record in state.current_keys().items():
        if record.id not in live.keys:
            # The key's "former bindings" are the endpoints that still list it.
            record_with_endpoints = bindings.with_former_bindings(record, live.endpoints)
            state.transition(entry_name, Keyring.set_current, record_with_endpoints)
    return state


def _complete_change(change: Change, draft: Plan, live: LiveOrganization) -> Change:
    """Return a copy of a drafted change, with the details that depend on the live organization."""
    keyring = draft.prior[change.handle]  # The current and older keys of this manifest entry.
    if change.handle not in draft.handles_ignoring_endpoints:
        # Add the Query API endpoints that the key gains or loses (its bindings).
        change = bindings.with_binding_changes(change, keyring, live)
    change = _protect_key_that_keyctl_signs_in_with(change, live)
    risks_for_reviewer = tuple(risks.find_risks(change, keyring, live))
    return replace(change, risks=risks_for_reviewer)


def _protect_key_that_keyctl_signs_in_with(change: Change, live: LiveOrganization) -> Change:
    """If a change replaces the key that keyctl is running with, leave that key's settings alone.

    keyctl can then still sign in with the old key if the new secret does not reach it.
    """
    if isinstance(change, Replace) and change.before.id in live.running_key_ids:
        return replace(change, old_key_settings=change.before.settings)
    return change
