"""An apply from end to end: lock the state, plan, check, ask, and carry out."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from reconciler.core.errors import Declined, Diagnostic, KeyctlError, Refused, warning
from reconciler.destinations import DeliveryContexts
from reconciler.model.changes import Change, Reason
from reconciler.model.destination import Permission
from reconciler.model.flags import ApplyFlags
from reconciler.model.state import State
from reconciler.operations.checks import When, refuse_if_errors, run_checks
from reconciler.operations.execute import execute
from reconciler.operations.lost_state import LostState
from reconciler.operations.organization import keys_with_running_suffix
from reconciler.operations.outdated_manifest import warning_if_outdated
from reconciler.operations.plan import Planned, plan_live
from reconciler.operations.workspace import Workspace
from reconciler.planning import late_users
from reconciler.planning.checks.consent import Consent
from reconciler.plans.options import PlanOptions
from reconciler.plans.plan import Plan
from reconciler.plans.result import Result
from reconciler.plans.reviewed import ReviewedPlan, describe_state_change, differences_from_review

_MAX_CAUSES_LISTED = 50


class ApplyRequest(NamedTuple):
    """What to apply, and how to involve the person or the pipeline that asked for it."""

    options: PlanOptions
    flags: ApplyFlags
    reviewed: ReviewedPlan | None = None  # If set, apply exactly this plan or nothing.
    show: Callable[[Plan], None] = lambda plan: None
    confirm: Callable[[Plan], bool] | None = None  # Asks whether to go on.
    approve: Callable[[Plan], Plan] | None = None  # Leaves out the changes that nobody reviewed.

    @property
    def applies_manifest_unseen(self) -> bool:
        """Whether the run applies the manifest's edits although no person has seen its plan."""
        if self.options.kind.is_rotate_command:
            return False  # `rotate` applies no edit, and holds a key that differs from its block.
        return not (self.reviewed or self.flags.expect or self.confirm)


class StalePlan(KeyctlError):
    """The plan is no longer the one that was reviewed."""

    def __init__(self, causes: list[str]) -> None:
        listed = "".join(f"\n  - {cause}" for cause in causes[:_MAX_CAUSES_LISTED])
        super().__init__(
            f"the plan is stale, so nothing was applied. Plan and review again.{listed}"
        )


def apply_workspace(workspace: Workspace, request: ApplyRequest) -> Result:
    """Carry out an apply, a rotation or a destroy, with the state locked throughout."""
    _validate_request(request)
    secrets_dir = None if request.flags.secrets_dir is None else Path(request.flags.secrets_dir)
    # These are the settings for writing secrets to files and secret stores.
    contexts = workspace.environment.delivery_contexts(secrets_dir, request.flags.command_timeout)
    contexts = replace(contexts, stop=workspace.stop)
    workspace.recommend_secrets_dir(secrets_dir)
    workspace.require_credentials()  # Report missing credentials before the lock is taken.

    try:
        with workspace.store.locked(on_loss=workspace.stop.set):
            planned = _plan_and_confirm(workspace, request, contexts)
            return execute(workspace, planned, contexts, request.flags.parallelism)
    except Refused as refusal:
        # Applying fewer keys with `--target` may avoid a refusal, but not if the state is lost.
        if not isinstance(refusal, LostState):
            _suggest_target(refusal, workspace, request)
        raise


def _validate_request(request: ApplyRequest) -> None:
    """Raise if `--expect` is malformed, or if the request says in two ways what to apply.

    A reviewed plan already includes options such as `--replace` and `--target`, so they cannot be
    given again with that plan.
    """
    expected_digest = request.flags.expect
    if expected_digest is not None and not re.fullmatch("[0-9a-f]{64}", expected_digest):
        raise KeyctlError("--expect takes a plan's whole digest: 64 lower-case hex digits.")
    if request.reviewed and request.options != PlanOptions():
        raise KeyctlError(
            "a plan already says what to do, so it cannot be combined with options such as "
            "--replace or --target. Pass such options to `plan` when you make the plan."
        )


def _suggest_target(refusal: Refused, workspace: Workspace, request: ApplyRequest) -> None:
    """After an apply of several keys is refused, suggest applying one key with `--target`."""
    if workspace.advisor.is_in_pipeline:
        return  # keyctl's CI jobs have no `--target` option.
    if request.reviewed:
        return  # The user is applying a saved plan, which cannot be combined with `--target`.
    if request.options.targets:
        return  # The user has passed `--target` already.

    if len(workspace.manifest.keys) > 1:
        hint = "Nothing was applied. To apply one key without the others, add --target HANDLE."
        refusal.diagnostics += (warning(hint),)


def _plan_and_confirm(
    workspace: Workspace, request: ApplyRequest, contexts: DeliveryContexts
) -> Planned:
    """Make the plan, check it and show it. If the run is interactive, ask the user to confirm.

    Return the plan to carry out, bundled with the inputs that it was checked against.
    """
    planned, outdated_warnings = _plan_and_check_for_newer_manifest(workspace, request)
    checked_plan = _approve_and_check(planned, request, contexts)  # This asks the user nothing.

    if request.confirm is None or not checked_plan.has_changes:
        _show(checked_plan, workspace, request)
        return planned._replace(plan=checked_plan)

    # Repeat any warning about an outdated manifest, since a long plan pushes it off the screen.
    checked_plan = checked_plan.with_diagnostics(outdated_warnings)
    _show(checked_plan, workspace, request)
    if not request.confirm(checked_plan):
        raise Declined

    # The user may have taken hours to confirm, so make sure that the plan still holds.
    return _plan_again(
        workspace, planned, confirmed_plan=checked_plan, request=request, contexts=contexts
    )


def _plan_and_check_for_newer_manifest(
    workspace: Workspace, request: ApplyRequest
) -> tuple[Planned, Sequence[Diagnostic]]:
    """Return a plan, and any warnings that the team's Git branch has a newer manifest.

    An outdated manifest could undo the team's edits. If no person will see the plan and notice
    that, the plan skips such changes.
    """
    with warning_if_outdated(workspace.environment) as background_check:
        planned = _plan(workspace, request)
    manifest_check = background_check.result()

    if manifest_check.is_outdated and request.applies_manifest_unseen:
        safe_plan = _without_outdated_work(planned.plan, manifest_check.message)
        planned = planned._replace(plan=safe_plan)
    return planned, manifest_check.warnings


def _plan_again(
    workspace: Workspace,
    original: Planned,
    *,
    confirmed_plan: Plan,
    request: ApplyRequest,
    contexts: DeliveryContexts,
) -> Planned:
    """Repeat the planning and the checks, and raise if the result is not what the user confirmed.

    `original` is the first plan before its checks, and `confirmed_plan` is that plan after them.
    """
    replanned = _plan_as_reviewed(workspace, ReviewedPlan.from_plan(original.plan))
    checked_plan = _approve_and_check(replanned, request, contexts)
    _refuse_unconfirmed_work(confirmed_plan, checked_plan)
    return replanned._replace(plan=checked_plan)


def _without_outdated_work(plan: Plan, explanation: str) -> Plan:
    """Return the plan with all work held back, except for the deletion of revoked keys.

    The plan comes from an outdated manifest, as `explanation` tells the user, so its other work
    could undo newer edits. Raise if all of its work is held back.
    """
    held_changes = _work_that_depends_on_manifest(plan)
    has_work_left = any(_only_deletes_revoked_key(change, plan) for change in plan.changes)
    if held_changes and not has_work_left:
        raise KeyctlError(
            f"nothing was applied, because nobody has reviewed this plan, and {explanation} To "
            "apply the older manifest on purpose, review its plan and pass the digest to --expect."
        )
    return plan.with_work_held(held_changes, reasons=dict.fromkeys(held_changes, explanation))


def _work_that_depends_on_manifest(plan: Plan) -> dict[str, list[Change]]:
    """Map each key's name (handle) to its planned changes, except deletions of revoked keys.

    Cleaning up after an interrupted create is work too, but is not a `Change`. A handle with only
    that work gets an empty list.
    """
    changes_by_handle: dict[str, list[Change]] = {
        create.handle: [] for create in plan.recovered_creates
    }
    for change in plan.changes:
        if not _only_deletes_revoked_key(change, plan):
            changes_by_handle.setdefault(change.handle, []).append(change)
    return changes_by_handle


def _only_deletes_revoked_key(change: Change, plan: Plan) -> bool:
    """Return whether a change deletes a revoked key, and so is right whatever the manifest says."""
    # `--replace` also creates a new key, which would get its roles from the manifest.
    return change.reason is Reason.REVOKED and change.handle not in plan.options.replace


def _refuse_unconfirmed_work(shown_plan: Plan, fresh_plan: Plan) -> None:
    """Raise if a key that the user saw as held (left out of the apply) would now be changed.

    The user agreed to the plan without that key's changes.
    """
    if shown_plan.held_handles - fresh_plan.held_handles:
        raise StalePlan(["a key that the plan showed as held (left out) would now be changed"])


def _plan(workspace: Workspace, request: ApplyRequest) -> Planned:
    if request.reviewed:
        return _plan_as_reviewed(workspace, request.reviewed)
    return _plan_for_digest(
        workspace, workspace.read_state(), request.options, digest=request.flags.expect
    )


def _plan_for_digest(
    workspace: Workspace, state: State, options: PlanOptions, *, digest: str | None
) -> Planned:
    """Make the plan to apply, preferring one that has `digest`, the hash of a reviewed plan.

    The reviewed plan may come from an earlier release of keyctl, and must stay valid after an
    upgrade. If no plan has that hash, return the usual plan, which the caller will reject.
    """
    planned = plan_live(workspace, state, options)
    if digest is None or planned.plan.has_digest(digest):
        return planned

    # Planning like an earlier release needs `--target`, and must not override the user's own.
    if not options.targets and _earlier_release_may_plan_differently(planned.plan):
        old_style = _plan_like_earlier_release(workspace, state, options)
        if old_style.plan.has_digest(digest):
            # Restore the user's options, so that the output does not mention `--target`.
            return old_style._replace(plan=replace(old_style.plan, options=options))
    return planned


def _earlier_release_may_plan_differently(plan: Plan) -> bool:
    """Return whether an old key has expired while in use, which has locked its users out.

    This release of keyctl keeps such a key, but earlier releases planned to delete it.
    """
    return late_users.any_users_are_locked_out(plan.prior, plan.live)


def _plan_like_earlier_release(workspace: Workspace, state: State, options: PlanOptions) -> Planned:
    """Make a plan that deletes old keys even if they expired while in use, as earlier releases did.

    This release deletes such a key only if `--target` names it, so target every key.
    """
    every_handle = frozenset([*workspace.manifest.keys, *state.handles()])
    return plan_live(workspace, state, replace(options, targets=every_handle))


def _plan_as_reviewed(workspace: Workspace, reviewed: ReviewedPlan) -> Planned:
    """Make a reviewed plan again, and raise unless the result is that same plan."""
    state = workspace.read_state()
    if state != reviewed.state:
        raise StalePlan([describe_state_change(reviewed.state, state)])

    planned = _plan_for_digest(workspace, state, reviewed.options, digest=reviewed.digest)
    differences = differences_from_review(reviewed, planned.plan)
    if not differences:
        return planned
    if planned.plan.planning_errors:
        # The plan differs because it is incomplete, so its errors are the real explanation.
        raise Refused(planned.plan.planning_errors)
    raise StalePlan(differences)


def _approve_and_check(planned: Planned, request: ApplyRequest, contexts: DeliveryContexts) -> Plan:
    """Run the last checks before an apply, and return the part of the plan that may go ahead.

    Raise if the plan is not the one that `--expect` names, or if a check refuses the plan.
    """
    workspace = planned.check_inputs.workspace
    plan = _require_expected_plan(planned.plan, workspace, request)

    drop_unreviewed_changes = request.approve  # Only a CI job supplies this function.
    if drop_unreviewed_changes:
        plan = drop_unreviewed_changes(plan)
    if plan.options.kind.is_rotate_command:
        # The checks of `rotate` need to know which API key keyctl itself authenticates with.
        plan = _with_login_key_identified(plan, workspace)

    # The checks refuse work that needs a missing flag, such as `--allow-command`. They also test
    # the places where secrets will be delivered.
    consent = _consent_from_flags(workspace, request.flags)
    inputs = planned.check_inputs._replace(contexts=contexts, consent=consent)
    plan = run_checks(plan, inputs, When.BEFORE_APPLY)

    # A first run that changes nothing must not create a state with no keys in it.
    return _without_empty_first_state(plan)


def _without_empty_first_state(plan: Plan) -> Plan:
    """Return the plan with nothing to save, if there is no state yet and no change to record.

    A merge in which every key is held would otherwise save its approvals. That state would have no
    keys, and would keep `rotate` and `check` from reporting that the real state is missing.
    """
    if plan.stored_state.organization_id or plan.has_changes:
        return plan
    return replace(plan, state_to_save=plan.stored_state)


def _require_expected_plan(plan: Plan, workspace: Workspace, request: ApplyRequest) -> Plan:
    """Return the plan, marked with the hash (digest) under which the user approved it.

    The apply's result reports that hash, even if some of the plan's work is skipped later. If the
    user passed a hash to `--expect` and the plan does not match it, raise instead.
    """
    expected_digest = request.flags.expect
    if expected_digest is None:
        # If the user gave a saved plan (`reviewed`), the caller has checked that it matches.
        digest = request.reviewed.digest if request.reviewed else plan.digest
        return replace(plan, accepted_digest=digest)

    # `has_digest` also accepts the digest that an earlier release of keyctl gives this plan.
    if plan.has_digest(expected_digest):
        return replace(plan, accepted_digest=expected_digest)

    # The digests differ. If the plan has errors, report those instead, since they explain more.
    refuse_if_errors(plan)
    _show(plan, workspace, request)
    cause = (
        f"its digest is {plan.digest}, not the one given to --expect. Either the manifest, the "
        "state or a live key has changed, or the plan was made with different --replace, --target "
        "or --no-rotate options. The plan above shows what keyctl would do now"
    )
    raise StalePlan([cause])


def _with_login_key_identified(plan: Plan, workspace: Workspace) -> Plan:
    """Return the plan with `running_key_ids` filled in: the keys that keyctl may be logged in with.

    Planning identifies keyctl's login key only if there are changes to make.
    """
    if plan.live.running_key_ids:
        return plan
    # The API's list shows only the end of each key's login name, so several keys may match.
    key_ids = keys_with_running_suffix(workspace, plan.live)
    return replace(plan, live=plan.live._replace(running_key_ids=key_ids))


def _show(plan: Plan, workspace: Workspace, request: ApplyRequest) -> None:
    workspace.reporter.close()  # Take the progress display off the screen first.
    request.show(plan)


def _consent_from_flags(workspace: Workspace, flags: ApplyFlags) -> Consent:
    """Return what this apply may do, by its flags and by where it runs."""
    permissions = set(workspace.environment.permissions())
    if flags.allow_command:
        permissions.add(Permission.RUN_COMMAND)
    if flags.secrets_dir is not None:
        # CI may not store secrets on its own disk, which vanishes with the runner. By naming a
        # folder, the user says that this folder is kept.
        permissions.add(Permission.KEEP_ON_THIS_MACHINE)

    return Consent(
        handles_to_reenable=frozenset(flags.allow_reenable),
        permissions=frozenset(permissions),
        in_pipeline=workspace.environment.pipeline is not None,
    )
