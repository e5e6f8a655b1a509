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
from reconciler.operations.checks import CheckInputs, When, refuse_if_errors, run_checks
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
    delivery_settings = _set_up_secret_delivery(workspace, request.flags)
    workspace.require_credentials()  # Report missing credentials before the lock is taken.

    ask_run_to_stop = workspace.stop.set
    try:
        with workspace.store.locked(on_loss=ask_run_to_stop):
            planned = _plan_and_confirm(workspace, request, delivery_settings)
            return execute(workspace, planned, delivery_settings, request.flags.parallelism)
    except LostState:
        raise  # A lost state affects every key, so the hint below would not help.
    except Refused as refusal:
        # A check has rejected the plan, perhaps over one key. `--target` can apply the other keys.
        _suggest_target(refusal, workspace, request)
        raise


def _set_up_secret_delivery(workspace: Workspace, flags: ApplyFlags) -> DeliveryContexts:
    """Return the settings with which this run writes secrets to files and secret stores."""
    secrets_dir = None if flags.secrets_dir is None else Path(flags.secrets_dir)
    contexts = workspace.environment.delivery_contexts(secrets_dir, flags.command_timeout)
    contexts = replace(contexts, stop=workspace.stop)  # Deliveries must notice a request to stop.
    workspace.recommend_secrets_dir(secrets_dir)  # Suggested commands repeat `--secrets-dir`.
    return contexts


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
    """Make a plan, show it, ask the user to confirm it if the run is interactive, and return it.

    Raise `Declined` if the user says no.
    """
    planned, outdated_warnings = _plan_and_check_for_newer_manifest(workspace, request)
    # Drop the changes that an earlier review did not cover, or that a safety check rejects.
    checked_plan = _approve_and_check(planned, request, contexts)

    if request.confirm is None or not checked_plan.has_changes:
        _show(checked_plan, workspace, request)
        return planned._replace(plan=checked_plan)

    # These warnings were printed earlier, but a long plan pushes them off the screen.
    checked_plan = checked_plan.with_diagnostics(outdated_warnings)
    _show(checked_plan, workspace, request)
    if not request.confirm(checked_plan):
        raise Declined

    # The user may have taken hours to confirm, so make sure that nothing has changed.
    return _plan_again(
        workspace,
        unchecked_plan=planned.plan,
        shown_plan=checked_plan,
        request=request,
        contexts=contexts,
    )


def _plan_and_check_for_newer_manifest(
    workspace: Workspace, request: ApplyRequest
) -> tuple[Planned, Sequence[Diagnostic]]:
    """Return a plan, and any warnings that the team's Git branch has a newer manifest."""
    with warning_if_outdated(workspace.environment) as background_check:
        planned = _plan(workspace, request)
    manifest_check = background_check.result()

    nobody_reviews_plan = request.applies_manifest_unseen
    if manifest_check.is_outdated and nobody_reviews_plan:
        # The outdated manifest could undo the team's newer edits, and nobody would notice.
        safe_plan = _without_outdated_work(planned.plan, manifest_check.message)
        planned = planned._replace(plan=safe_plan)
    return planned, manifest_check.warnings


def _plan_again(
    workspace: Workspace,
    *,
    unchecked_plan: Plan,
    shown_plan: Plan,
    request: ApplyRequest,
    contexts: DeliveryContexts,
) -> Planned:
    """Plan afresh after the user has confirmed, and raise if the work is no longer the same.

    Say keyctl made `unchecked_plan`, its safety checks removed some changes, and the user confirmed
    the rest, `shown_plan`. Keys may have changed while the user was reading. So keyctl repeats both
    steps, and compares each result with its counterpart from the first time.
    """
    # Step 1: plan again. The result is not checked yet, so it must match the unchecked plan.
    expected_plan = ReviewedPlan.from_plan(unchecked_plan)
    replanned = _plan_as_reviewed(workspace, expected_plan)

    # Step 2: check again. The checks must still remove what they removed from the shown plan.
    rechecked_plan = _approve_and_check(replanned, request, contexts)
    _refuse_unconfirmed_work(shown_plan, rechecked_plan)
    return replanned._replace(plan=rechecked_plan)


def _without_outdated_work(plan: Plan, explanation: str) -> Plan:
    """Return the plan with only the work that is safe to do from an outdated manifest.

    Say a colleague has pushed a newer manifest. Applying the old one could undo their edits, so
    keyctl skips (holds) everything except the deletion of revoked keys.
    """
    work_to_skip = _work_that_depends_on_manifest(plan)
    has_safe_deletion = any(_only_deletes_revoked_key(change, plan) for change in plan.changes)
    if work_to_skip and not has_safe_deletion:
        raise KeyctlError(
            f"nothing was applied, because nobody has reviewed this plan, and {explanation} To "
            "apply the older manifest on purpose, review its plan and pass the digest to --expect."
        )
    reasons_for_skipping = dict.fromkeys(work_to_skip, explanation)
    return plan.with_work_held(work_to_skip, reasons=reasons_for_skipping)


def _work_that_depends_on_manifest(plan: Plan) -> dict[str, list[Change]]:
    """Return the changes that an outdated manifest could get wrong, by key name (handle)."""
    # Cleaning up after an interrupted create counts too. It has no `Change`, so its list is empty.
    changes_by_handle: dict[str, list[Change]] = {
        create.handle: [] for create in plan.recovered_creates
    }
    for change in plan.changes:
        if _only_deletes_revoked_key(change, plan):
            continue  # A revoked key must go, whatever the manifest says.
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

    If no plan has that hash, return the usual plan, which the caller will reject.
    """
    planned = plan_live(workspace, state, options)
    if digest is None or planned.plan.has_digest(digest):
        return planned

    # The review may have used an earlier release of keyctl, and must stay valid after an upgrade.
    if _earlier_release_may_plan_differently(planned.plan):
        old_style = _plan_like_earlier_release(workspace, state, options, digest=digest)
        if old_style is not None:
            return old_style
    return planned


def _earlier_release_may_plan_differently(plan: Plan) -> bool:
    """Return whether an old key has expired while in use, which has locked its users out.

    This release of keyctl keeps such a key, but earlier releases planned to delete it.
    """
    return late_users.any_users_are_locked_out(plan.prior, plan.live)


def _plan_like_earlier_release(
    workspace: Workspace, state: State, options: PlanOptions, *, digest: str
) -> Planned | None:
    """Plan as earlier releases did, and return that plan if its hash is `digest`, or else None.

    Earlier releases deleted an old key even if it had expired while in use. This release does so
    only if `--target` names the key, so it imitates them by targeting every key.
    """
    if options.targets:
        return None  # Targeting every key would override the user's own `--target`.

    every_handle = frozenset([*workspace.manifest.keys, *state.handles()])
    planned = plan_live(workspace, state, replace(options, targets=every_handle))
    if not planned.plan.has_digest(digest):
        return None
    # Restore the user's options, so that the output does not mention `--target`.
    return planned._replace(plan=replace(planned.plan, options=options))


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
    """Return the part of a plan that matches any earlier review and passes the last checks.

    Both steps are automatic, and ask the user nothing. Either raises if the apply must not go ahead
    at all.
    """
    inputs = planned.check_inputs._replace(contexts=contexts)
    plan = _enforce_review_and_record_digest(planned.plan, inputs.workspace, request)
    plan = _run_last_checks(plan, inputs, request.flags)
    # A first run with nothing to do must not create a state (keyctl's record of its keys).
    # An empty state would keep later runs from noticing that the real one is missing.
    return _avoid_saving_empty_state(plan)


def _enforce_review_and_record_digest(
    plan: Plan, workspace: Workspace, request: ApplyRequest
) -> Plan:
    """Return the plan limited to what people have reviewed, and labelled with its hash (digest).

    A review can take two forms. A user may pass the digest of a plan that they have read to
    `--expect`, and keyctl then raises if this plan differs. Or a CI job may supply a filter, which
    drops each change that nobody has reviewed.
    """
    _require_expected_plan(plan, workspace, request)
    # Record the digest for the final report now, because dropping changes would alter it.
    plan = replace(plan, accepted_digest=_digest_to_report(plan, request))

    drop_unreviewed_changes = request.approve  # The CI job's filter, or None.
    if drop_unreviewed_changes:
        return drop_unreviewed_changes(plan)
    return plan


def _run_last_checks(plan: Plan, inputs: CheckInputs, flags: ApplyFlags) -> Plan:
    """Run the checks that come just before an apply, and return the plan that they let through.

    For example, they refuse work that needs `--allow-command` if `flags` lacks it, and they test
    the stores to which secrets will be written.
    """
    if plan.options.kind.is_rotate_command:
        # `keyctl rotate` also tests the stores of keys that it leaves unchanged. Its advice about a
        # problem there must not lock keyctl out, so it needs to know which key keyctl logs in with.
        plan = _with_login_key_identified(plan, inputs.workspace)

    granted_permissions = _consent_from_flags(inputs.workspace, flags)
    return run_checks(plan, inputs._replace(consent=granted_permissions), When.BEFORE_APPLY)


def _avoid_saving_empty_state(plan: Plan) -> Plan:
    """Return the plan with nothing to save, if there is no state yet and no change to record.

    A merge in which every key is held would otherwise save its approvals. That state would have no
    keys, and would keep `rotate` and `check` from reporting that the real state is missing.
    """
    if plan.stored_state.organization_id or plan.has_changes:
        return plan
    return replace(plan, state_to_save=plan.stored_state)


def _digest_to_report(plan: Plan, request: ApplyRequest) -> str:
    """Return the hash (digest) by which the user knows this plan.

    A digest that the user supplied comes first, since an earlier release may have computed it
    differently.
    """
    if request.flags.expect is not None:
        return request.flags.expect
    if request.reviewed:  # The user is applying a saved plan.
        return request.reviewed.digest
    return plan.digest


def _require_expected_plan(plan: Plan, workspace: Workspace, request: ApplyRequest) -> None:
    """Raise if the user passed a plan's digest to `--expect`, and this plan has another digest."""
    expected_digest = request.flags.expect
    if expected_digest is None or plan.has_digest(expected_digest):
        return

    refuse_if_errors(plan)  # If the plan has errors, they explain more than the digest does.
    _show(plan, workspace, request)
    cause = (
        f"its digest is {plan.digest}, not the one given to --expect. Either the manifest, the "
        "state or a live key has changed, or the plan was made with different --replace, --target "
        "or --no-rotate options. The plan above shows what keyctl would do now"
    )
    raise StalePlan([cause])


def _with_login_key_identified(plan: Plan, workspace: Workspace) -> Plan:
    """Return the plan with the ID of the API key that keyctl is running with filled in.

    The checks of `keyctl rotate` need that ID, but a plan without changes may not have it yet.
    """
    if plan.live.running_key_ids:
        return plan
    # The API's list shows only the last characters of each Key ID, so several keys may match.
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
