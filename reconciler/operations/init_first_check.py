"""Foresees what `keyctl check` will say about a new manifest once its keys are imported.

This plans the import, records it in a state that is never saved, and runs the rules of `check` on
that state. It sends no request.
"""

from reconciler.core.errors import errors_in
from reconciler.manifest.partial import read_manifest_despite_errors
from reconciler.model.changes import Import
from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import Keyring
from reconciler.model.manifest import Manifest
from reconciler.model.state import State
from reconciler.operations.workspace import Workspace
from reconciler.planning import planner
from reconciler.planning.checks import guards
from reconciler.plans.options import PlanOptions, RunKind
from reconciler.plans.plan import Plan
from reconciler.remedies.advisor import Advisor
from reconciler.reports.check import Finding
from reconciler.reports.check_rules import CheckFacts, collect_findings
from reconciler.reports.status import StatusFacts, build_status_rows


def warn_about_first_check(workspace: Workspace, live: LiveOrganization) -> list[str]:
    """Return warnings about what will fail the first `apply` or `check` after `keyctl init`.

    This reads the new manifest from disk, so call it after that file is written. One invalid key in
    the manifest does not hide the problems of the others.
    """
    # The plan is given an empty state, so the manifest need not say where its state is stored.
    empty_state = State()
    manifest = read_manifest_despite_errors(workspace.file, is_state_given=True)
    first_plan = _make_plan(manifest, empty_state, live, workspace.advisor)
    diagnostics = [*first_plan.diagnostics, *guards.check_guards(first_plan, manifest)]

    warnings = []
    for error in errors_in(diagnostics):
        at_location = f" at {error.location}" if error.location else ""
        warnings.append(
            f"the first apply will fail until you fix this{at_location}: {error.message}"
        )

    for finding in _findings_after_import(manifest, first_plan):
        if finding.failing:
            warnings.append(
                f"{finding.subject} will fail the first `keyctl check`: {finding.message}. "
                f"{finding.remedy}"
            )
    return warnings


def _findings_after_import(manifest: Manifest, first_plan: Plan) -> list[Finding]:
    """Return what `keyctl check` would find right after the plan's imports were applied."""
    live = first_plan.live
    advisor = first_plan.advisor
    # Simulate the imports: in an empty state, make each imported key its handle's current key.
    state = State()
    for change in first_plan.changes:
        if isinstance(change, Import):
            state.transition(change.handle, Keyring.set_current, change.after)

    # Drop the manifest's own problems, because the caller has reported its errors already.
    manifest = manifest._replace(warnings=())
    plan = _make_plan(manifest, state, live, advisor)
    status_facts = StatusFacts(
        manifest=manifest, prior=plan.prior, live=live, destination_alarms={}, advisor=advisor
    )
    facts = CheckFacts(
        manifest=manifest,
        plan=plan,
        status_rows=build_status_rows(status_facts),
        drifts=[],  # Each key was recorded a moment ago, as it is.
        unmanaged_policy="ignore",
        running_key_ids=live.running_key_ids,
        advisor=advisor,
    )
    return collect_findings(facts)


def _make_plan(manifest: Manifest, state: State, live: LiveOrganization, advisor: Advisor) -> Plan:
    options = PlanOptions(kind=RunKind.MERGE_PREVIEW)  # The kind of plan that `check` makes.
    return planner.make_plan(
        manifest=manifest, state=state, live=live, options=options, advisor=advisor
    )
