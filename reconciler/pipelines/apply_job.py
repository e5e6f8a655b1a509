"""The job that changes keys, for an apply, a rotation or the replacement of a leaked key."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager

from reconciler.core.errors import Diagnostic, KeyctlError, warning
from reconciler.core.text import sanitize
from reconciler.model.lifecycle import Cause
from reconciler.operations.apply import ApplyRequest, StalePlan, apply_workspace
from reconciler.operations.workspace import Workspace
from reconciler.pipelines.job_report import JobReport, run_reporting_errors
from reconciler.pipelines.repository import Repository
from reconciler.plans.options import PlanOptions, RunKind
from reconciler.plans.plan import Plan
from reconciler.plans.result import Result
from reconciler.views import markdown
from reconciler.views.markdown_page import Page


class _PlanWatcher:
    """Sees an apply's plans before any key changes, and remembers them for the job's report."""

    def __init__(self, request: ApplyRequest, *, stop_if_leaked_key_is_skipped: bool) -> None:
        self._request = request
        self._stops_if_leaked_key_is_skipped = stop_if_leaked_key_is_skipped
        self.plan_before_review_filter: Plan | None = None  # Still has the unreviewed changes.
        self.last_shown_plan: Plan | None = None

    def request_with_callbacks(self) -> ApplyRequest:
        """Return the request, with callbacks through which the apply passes its plans here."""
        return self._request._replace(approve=self._keep_reviewed_changes, show=self._note_plan)

    def _keep_reviewed_changes(self, plan: Plan) -> Plan:
        """Return the plan without its unreviewed changes, and save the full plan for the report.

        A job that requires reviews sets its request's `approve` to a filter: a function that takes
        a plan and returns the reviewed part. This method wraps that filter.
        """
        review_filter = self._request.approve
        if review_filter is None:
            return plan  # This run needs no reviews.
        # If the apply plans more than once, report the first plan.
        if self.plan_before_review_filter is None:
            self.plan_before_review_filter = plan
        return review_filter(plan)

    def _note_plan(self, plan: Plan) -> None:
        """Remember the apply's latest plan. If so configured, raise if it skips a leaked key."""
        self.last_shown_plan = plan
        if self._stops_if_leaked_key_is_skipped:
            _stop_if_leaked_key_is_skipped(plan)


class _LeakedKeysWouldBeSkipped(Exception):
    """Stops a merge's apply before it changes anything, because it would leave a leak open.

    For example, an earlier job was killed while replacing a leaked key. The apply would now skip
    that key, because an edit of the key awaits review.
    """

    def __init__(self, handles: frozenset[str]) -> None:
        super().__init__()
        self.handles = handles


def apply(workspace: Workspace, repository: Repository, request: ApplyRequest) -> JobReport:
    """Carry out an apply or a rotation in a CI job, and report what it did.

    The job may push files to Git, such as encrypted secrets. If the main branch refuses the push,
    the files go to a side branch, and the report asks a person to merge that branch.
    """
    # This is None unless the team keeps keyctl's state in a file that is committed to Git.
    state_file = workspace.environment.committed_state_file()
    if state_file:
        repository.use_state_file(state_file)

    # Usually there is one run. If it would skip a leaked key, an extra run replaces that key first.
    reports_of_runs = _apply_with_leaked_keys_first(workspace, request)
    report = _combine_reports(reports_of_runs)

    if state_file:
        return report  # `push_state_file` makes the last push later, and asks for any merge.
    if repository.pending_merge_url:
        plans = [part.plan for part in reports_of_runs if part.plan]
        return _with_request_to_merge(report, plans, repository.pending_merge_url)
    return report


def _apply_with_leaked_keys_first(workspace: Workspace, request: ApplyRequest) -> list[JobReport]:
    """Run the requested apply, but first replace any leaked keys that the apply would skip.

    Return a list with one report for each run.
    """
    try:
        return [_apply_and_report(workspace, request, stop_if_leaked_key_is_skipped=True)]
    except _LeakedKeysWouldBeSkipped as skipped:
        # The apply stopped before it changed anything, so it is safe to start again.
        return _rotate_then_apply(workspace, request, leaked_handles=skipped.handles)


def _rotate_then_apply(
    workspace: Workspace, request: ApplyRequest, *, leaked_handles: frozenset[str]
) -> list[JobReport]:
    """Replace the named leaked keys, then run the requested apply, and return both reports."""
    # A rotation needs no review, because it applies no edit of the manifest.
    rotation = ApplyRequest(PlanOptions(kind=RunKind.ROTATE, targets=leaked_handles), request.flags)
    return [
        run_reporting_errors(lambda: _apply_and_report(workspace, rotation)),
        run_reporting_errors(lambda: _apply_and_report(workspace, request)),
    ]


def _apply_and_report(
    workspace: Workspace, request: ApplyRequest, *, stop_if_leaked_key_is_skipped: bool = False
) -> JobReport:
    """Run one apply or rotation in a CI job, and return the job's report.

    The apply makes a plan, filters out the changes that nobody has reviewed, and carries out the
    rest (`result.plan`). The watcher keeps a copy from before the filter, so that the report can
    show what still needs a review.
    """
    watcher = _PlanWatcher(request, stop_if_leaked_key_is_skipped=stop_if_leaked_key_is_skipped)
    try:
        result = apply_workspace(workspace, watcher.request_with_callbacks())
    except StalePlan:  # The plan has changed since its review, so nothing was applied.
        if watcher.last_shown_plan is None:
            raise  # There is no newer plan to show, so the error must speak for itself.
        return _report_stale_plan(watcher.last_shown_plan)

    return JobReport(
        page=_describe_result(result, request.options, watcher.plan_before_review_filter),
        diagnostics=_result_diagnostics(result),
        plan=result.plan,
        commit_message=workspace.store.message,
    )


def _stop_if_leaked_key_is_skipped(plan: Plan) -> None:
    """Raise if a plan that skips unreviewed keys would leave a leaked key unreplaced."""
    skips_unreviewed_keys = plan.options.kind.applies_key_by_key
    if not skips_unreviewed_keys:
        return

    leaked_handles = _skipped_leaked_handles(plan)
    if leaked_handles:
        raise _LeakedKeysWouldBeSkipped(leaked_handles)


def _skipped_leaked_handles(plan: Plan) -> frozenset[str]:
    """Return the names (handles) of the leaked keys that a plan skips instead of replacing."""
    replaced_handles = {change.handle for change in plan.new_keys}
    skipped_handles = plan.held_handles - replaced_handles
    former_handles = plan.prior.moves  # Such as {"new-name": "old-name"}.

    leaked_handles = set()
    for handle in skipped_handles:
        is_marked_as_leaked = plan.prior[handle].cause is Cause.SUSPECTED_LEAK
        if is_marked_as_leaked:
            # A planned rename has not happened yet, so such a key still goes by its former handle.
            leaked_handles.add(former_handles.get(handle, handle))
    return frozenset(leaked_handles)


def _combine_reports(reports: list[JobReport]) -> JobReport:
    """Join the reports of a job's runs into one, which has the plan of the last run."""
    commit_messages = [report.commit_message for report in reports if report.commit_message]
    return JobReport(
        page=Page.joined(*(report.page for report in reports)),
        diagnostics=[diagnostic for report in reports for diagnostic in report.diagnostics],
        plan=reports[-1].plan,
        commit_message="\n\n".join(commit_messages) or None,
    )


def _report_stale_plan(current_plan: Plan) -> JobReport:
    """Report that nothing was applied, because the plan has changed since its review.

    The job fails only if the current plan has something to do.
    """
    report = JobReport(_describe_plan(current_plan), current_plan.diagnostics, current_plan)
    if not current_plan.has_changes:
        return report

    message = (
        "this is not the plan that was reviewed, so nothing was applied. Review the current plan "
        "in this job's report. If that plan is right, run this workflow by hand with the digest "
        f"{current_plan.digest}."
    )
    return report.with_error(KeyctlError(message))


def _result_diagnostics(result: Result) -> list[Diagnostic]:
    """Return the applied plan's diagnostics, and an error for each thing that went wrong."""
    diagnostics = list(result.plan.diagnostics)
    diagnostics += [Diagnostic(problem) for problem in result.problems]
    if result.error:
        diagnostics.append(Diagnostic(result.error))
    elif result.interrupted:
        diagnostics.append(Diagnostic("interrupted."))
    return diagnostics


def _describe_result(result: Result, options: PlanOptions, full_plan: Plan | None) -> Page:
    """Describe an apply's outcome in Markdown, followed by any plan that nobody has seen yet.

    `full_plan` is the plan as it was before the unapproved changes were left out.
    """
    page = _describe_outcomes(result)
    if options.replace:
        # A person starts a `--replace` by hand, so no pull request has shown its plan.
        return Page.joined(page, _describe_plan(result.plan))
    if full_plan and _has_unapproved_changes(full_plan, applied_plan=result.plan):
        # A person must see the unapproved changes in order to approve them.
        introduction = "This is the full plan, including the changes that were not approved:"
        return Page.joined(page, introduction, _describe_plan(full_plan))
    return page


def _describe_outcomes(result: Result) -> Page:
    """Show how each change ended or, if the run had nothing to do, its empty plan."""
    had_nothing_to_do = result.ok and not result.outcomes
    if had_nothing_to_do:
        return _describe_plan(result.plan)
    return markdown.result(result)


def _describe_plan(plan: Plan) -> Page:
    """Show a plan in an apply's report, which approves nothing and so needs no hidden list."""
    return markdown.plan(plan, sandbox=False, is_for_review=False)


def _has_unapproved_changes(full_plan: Plan, *, applied_plan: Plan) -> bool:
    """Tell whether some changes of the full plan were skipped for lack of approval.

    A plan's `holds` list the work that it skips for any reason. The applied plan has the holds of
    the full plan, and a further hold for each key that lacked approval.
    """
    return len(applied_plan.holds) > len(full_plan.holds)


def _with_request_to_merge(report: JobReport, plans: list[Plan], merge_url: str) -> JobReport:
    """Return the report with a request to merge the branch that has the new secret files."""
    message = f"the new secrets reach their users once you merge {merge_url}."
    diagnostic = warning(message)

    replaces_leaked_key = any(new_key.revokes for plan in plans for new_key in plan.new_keys)
    if replaces_leaked_key:
        # The leaked key is revoked at once, so applications have no working key until the merge.
        diagnostic = Diagnostic(message, severity="error")

    request = f"**Merge <{sanitize(merge_url)}>** to deliver the new secret files."
    return report._replace(
        page=Page.joined(request, report.page),
        diagnostics=[*report.diagnostics, diagnostic],
    )


def push_state_file(report: JobReport, repository: Repository) -> JobReport:
    """Push the state file that a run wrote. Return the report, with an error if the push fails."""
    with _cancellation_ignored():
        try:
            repository.push_state(report.commit_message)
        except KeyctlError as error:
            return report.with_error(error)
    return report


@contextmanager
def _cancellation_ignored() -> Iterator[None]:
    """Ignore the signals that cancel a CI job, so that they cannot cut a push short."""
    previous_handlers = {}
    for signal_number in (signal.SIGINT, signal.SIGTERM):
        previous_handlers[signal_number] = signal.signal(signal_number, signal.SIG_IGN)
    try:
        yield
    finally:
        for signal_number, handler in previous_handlers.items():
            signal.signal(signal_number, handler)


def options_to_rotate(handles_input: str) -> PlanOptions:
    """Return the plan options for the handles that a person typed, or else for the due keys.

    Spaces or commas separate the handles. The planner refuses any other text.
    """
    if not handles_input:
        return PlanOptions(kind=RunKind.ROTATE)

    handles = handles_input.replace(",", " ").split()
    if not handles:
        raise KeyctlError(
            "the list of keys to rotate has no handle in it. Give the keys' names from the "
            "manifest, separated by spaces or commas."
        )
    return PlanOptions.to_rotate_now(handles)


def options_to_replace_only(leaked_key: str) -> PlanOptions:
    """Return the plan options that replace one leaked key, and leave all other work pending.

    Nobody reviews this job, so that work includes any edit of the leaked key itself.
    """
    only_this_key = frozenset([leaked_key])
    return PlanOptions(kind=RunKind.REISSUE, replace=only_this_key, targets=only_this_key)
