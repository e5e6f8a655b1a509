"""An apply from end to end: lock the state, plan, check, ask, and carry out."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from reconciler.core.errors import Declined, KeyctlError, Refused, warning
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
    contexts = workspace.environment.delivery_contexts(secrets_dir, request.flags.command_timeout)
    contexts = replace(contexts, stop=workspace.stop)
    workspace.recommend_secrets_dir(secrets_dir)
    workspace.require_credentials()  # Report missing credentials before the lock is taken.

    try:
        with workspace.store.locked(on_loss=workspace.stop.set):
            planned = _plan_and_confirm(workspace, request, contexts)
            return execute(workspace, planned, contexts, request.flags.parallelism)
    except LostState:
        raise  # `--target` is no way around this refusal.
    except Refused as refusal:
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

    # The hint is useless if `--target` was given, and a reviewed plan cannot take that option.
    covers_every_key = not request.reviewed and not request.options.targets
    if covers_every_key and len(workspace.manifest.keys) > 1:
        hint = "Nothing was applied. To apply one key without the others, add --target HANDLE."
        refusal.diagnostics += (warning(hint),)


def _plan_and_confirm(
    workspace: Workspace, request: ApplyRequest, contexts: DeliveryContexts
) -> Planned:
    """Make the plan, check it and show it. If the run is interactive, ask the user to confirm.

    Return the plan to carry out, bundled with the inputs that it was checked against.
    """
    # While planning, check in the background whether the team's Git branch has a newer manifest.
    with warning_if_outdated(workspace.environment) as background_check:
        planned = _plan(workspace, request)
    manifest_check = background_check.result()
    if manifest_check.is_outdated and request.applies_manifest_unseen:
        # Nobody will review this plan, so nobody would notice that it undoes the newer edits.
        planned = planned._replace(
            plan=_without_outdated_work(planned.plan, manifest_check.message)
        )

    shown_plan = _approve_and_check(planned, request, contexts)
    if request.confirm and shown_plan.has_changes:
        # Repeat any warning about an outdated manifest, since a long plan pushes it off the screen.
        shown_plan = shown_plan.with_diagnostics(manifest_check.warnings)
    _show(shown_plan, workspace, request)
    if not shown_plan.has_changes or request.confirm is None:
        return planned._replace(plan=shown_plan)  # There is nothing to confirm, or nobody to ask.

    if not request.confirm(shown_plan):
        raise Declined

    # The user may have taken hours to confirm, so plan again and require the same plan.
    replanned = _plan_as_reviewed(workspace, ReviewedPlan.from_plan(planned.plan))
    fresh_plan = _approve_and_check(replanned, request, contexts)
    _refuse_unconfirmed_work(shown_plan, fresh_plan)
    return replanned._replace(plan=fresh_plan)


def _without_outdated_work(plan: Plan, explanation: str) -> Plan:
    """Skip the changes of an unreviewed plan whose manifest is older than the team's.

    Those changes could undo the team's newer edits. Only the deletion of revoked keys goes ahead.
    If changes are skipped and no such deletion remains, raise. `explanation` tells the user why.
    """
    # Start with the keys whose creation was interrupted, so that their clean-up is skipped too.
    # Their lists are empty because clean-up is not among `plan.changes`.
    skipped_by_handle: dict[str, list[Change]] = {
        create.handle: [] for create in plan.recovered_creates
    }
    deletes_revoked_key = False
    for change in plan.changes:
        # Deleting a revoked key does not depend on the manifest. The exception is `--replace`,
        # which also creates a new key, and would give that key outdated roles.
        if change.reason is Reason.REVOKED and change.handle not in plan.options.replace:
            deletes_revoked_key = True
        else:
            skipped_by_handle.setdefault(change.handle, []).append(change)

    if skipped_by_handle and not deletes_revoked_key:
        raise KeyctlError(
            f"nothing was applied, because nobody has reviewed this plan, and {explanation} To "
            "apply the older manifest on purpose, review its plan and pass the digest to --expect."
        )
    return plan.with_work_held(
        skipped_by_handle, reasons=dict.fromkeys(skipped_by_handle, explanation)
    )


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
    """Make the plan to apply, trying to match `digest`, the hash of a plan that a user reviewed.

    This keeps a review valid across an upgrade of keyctl. Earlier releases planned to delete every
    expired old key, but this release keeps one that applications still depended on. If only that
    difference explains the mismatch, return the plan with those deletes. The caller rejects any
    other mismatch.
    """
    planned = plan_live(workspace, state, options)
    plan = planned.plan
    if digest is None or plan.has_digest(digest):
        return planned
    if options.targets or not late_users.any_users_are_locked_out(plan.prior, plan.live):
        # The user's `--target` must stand. And if no application lost its key, then no key was kept
        # for that reason, so the mismatch has another cause.
        return planned

    # Plan as an earlier release would. `--target` makes keyctl delete a kept key, so target all.
    every_handle = frozenset([*workspace.manifest.keys, *state.handles()])
    second_try = plan_live(workspace, state, replace(options, targets=every_handle))
    if not second_try.plan.has_digest(digest):
        return planned
    # The user gave no `--target`, so the output must not mention one.
    return second_try._replace(plan=replace(second_try.plan, options=options))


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

    Raise if the plan's hash differs from the one given to `--expect`, or if a check refuses it.
    """
    workspace = planned.check_inputs.workspace
    plan = _with_accepted_digest(planned.plan, workspace, request)
    if request.approve:
        # In CI, leave out the changes that nobody reviewed.
        plan = request.approve(plan)
    if plan.options.kind.is_rotate_command:
        # The checks of `rotate` need to know which API key keyctl itself authenticates with.
        plan = _with_running_key_guessed(plan, workspace)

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


def _with_accepted_digest(plan: Plan, workspace: Workspace, request: ApplyRequest) -> Plan:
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


def _with_running_key_guessed(plan: Plan, workspace: Workspace) -> Plan:
    """Return the plan with a guess at which API key keyctl is signed in with, if it is unknown.

    `keyctl rotate` needs to know, because its checks treat keyctl's own key specially.
    """
    if plan.live.running_key_ids:
        return plan
    # keyctl does not ask the API for this if the plan has no changes. The list of keys shows how
    # each Key ID ends, so take the keys that end like the Key ID that keyctl signed in with.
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
