"""The job that changes keys, for an apply, a rotation or the replacement of a leaked key."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager

from reconciler.core.errors import Diagnostic, KeyctlError, warning
from reconciler.core.text import sanitize
from reconciler.operations.apply import ApplyRequest, StalePlan, apply_workspace
from reconciler.operations.workspace import Workspace
from reconciler.pipelines.job_report import JobReport
from reconciler.pipelines.repository import Repository
from reconciler.plans.options import PlanOptions, RunKind
from reconciler.plans.plan import Plan
from reconciler.plans.result import Result
from reconciler.views import markdown


class _PlanRecorder:
    """Remembers the plans that an apply passes to its callbacks, for the job's report."""

    def __init__(self, request: ApplyRequest) -> None:
        self._leave_out_unreviewed = request.approve
        self.last_shown: Plan | None = None
        self.before_approval: Plan | None = None  # Still has the work that nobody has reviewed.

    def show(self, plan: Plan) -> None:
        """Remember the plan that the apply would show to a user."""
        self.last_shown = plan

    def approve(self, plan: Plan) -> Plan:
        """Return the plan without the changes that nobody has reviewed, if this run needs reviews.

        The first plan that arrives is also kept whole, so that the job's report can show a person
        the changes that were left out.
        """
        if self._leave_out_unreviewed is None:
            return plan
        if self.before_approval is None:
            self.before_approval = plan
        return self._leave_out_unreviewed(plan)


def apply(workspace: Workspace, repository: Repository, request: ApplyRequest) -> JobReport:
    """Carry out an apply or a rotation in a CI job, and report what it did.

    The run's plans are recorded on the way, so that the report can show what was not applied: a
    plan that has changed since its review, or changes that nobody has reviewed.
    """
    state_file = workspace.environment.committed_state_file()
    if state_file:
        repository.use_state_file(state_file)

    recorder = _PlanRecorder(request)
    recording_request = request._replace(show=recorder.show, approve=recorder.approve)
    try:
        result = apply_workspace(workspace, recording_request)
    except StalePlan:
        if recorder.last_shown is None:
            raise  # There is no newer plan to show, so the error must speak for itself.
        return _report_stale_plan(recorder.last_shown)

    report = JobReport(
        text=_describe_result(result, request.options, recorder.before_approval),
        diagnostics=_result_diagnostics(result),
        plan=result.plan,
        commit_message=workspace.store.message,
    )
    # If the main branch refused the new secret files, they wait on a branch that a person must
    # merge. A state file goes to that branch later, and `push_state_file` then asks for the merge.
    if repository.pending_merge_url and not state_file:
        return _with_request_to_merge(report, result.plan, repository.pending_merge_url)
    return report


def _report_stale_plan(current_plan: Plan) -> JobReport:
    """Report that nothing was applied, because the plan has changed since its review.

    The job fails only if the current plan has something to do.
    """
    text = markdown.plan(current_plan, sandbox=False)
    report = JobReport(text, current_plan.diagnostics, current_plan)
    if not current_plan.has_changes:
        return report

    message = (
        "this is not the plan that was reviewed, so nothing was applied. If the plan that is "
        f"due now is right, run this workflow by hand with the digest {current_plan.digest}."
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


def _describe_result(
    result: Result, options: PlanOptions, plan_before_approval: Plan | None
) -> str:
    """Describe an apply's outcome in Markdown, followed by any plan that nobody has seen yet."""
    had_nothing_to_do = result.ok and not result.outcomes
    if had_nothing_to_do:
        text = markdown.plan(result.plan, sandbox=False)
    else:
        text = markdown.result(result)

    if options.replace:
        # A leaked key is replaced by hand, with no pull request, so nobody has seen this plan.
        return f"{text}\n\n{markdown.plan(result.plan, sandbox=False)}"
    if plan_before_approval and _leaves_out_more_keys(result.plan, than=plan_before_approval):
        # Show the full plan too. A person must see the skipped changes in order to approve them.
        return f"{text}\n\nThis was due:\n\n{markdown.plan(plan_before_approval, sandbox=False)}"
    return text


def _leaves_out_more_keys(plan: Plan, *, than: Plan) -> bool:
    """Tell whether a plan skips more work than another. Each hold is one key's skipped work."""
    return len(plan.holds) > len(than.holds)


def _with_request_to_merge(report: JobReport, plan: Plan, merge_url: str) -> JobReport:
    """Add to a report that the new secret files are on a branch, which the user must merge."""
    message = f"the new secrets reach their users once you merge {merge_url}."
    diagnostic = warning(message)

    # A leaked key is revoked without waiting for the merge, so its users are locked out until then.
    users_are_locked_out = any(new_key.revokes for new_key in plan.new_keys)
    if users_are_locked_out:
        diagnostic = Diagnostic(message, severity="error")

    return report._replace(
        text=f"**Merge <{sanitize(merge_url)}>** to deliver the new files.\n\n{report.text}",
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


def options_to_replace_only(leaked_key: str) -> PlanOptions:
    """Return the plan options that replace one leaked key, and leave all other work pending.

    Nobody reviews this job, so that work includes any edit of the leaked key itself.
    """
    only_this_key = frozenset([leaked_key])
    return PlanOptions(kind=RunKind.REISSUE, replace=only_this_key, targets=only_this_key)
