"""The report that every pipeline job ends in, whatever went wrong."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, KeyctlError, Refused, errors_in
from reconciler.core.masking import mask
from reconciler.plans.plan import Plan, PlanRejected
from reconciler.reports.check import CheckReport
from reconciler.views import markdown, markdown_page

JOB_FAILED_TITLE = "The job could not be done."


class JobReport(NamedTuple):
    """What a pipeline's job has to tell the user."""

    text: str  # In Markdown.
    diagnostics: Sequence[Diagnostic] = ()  # An error among them fails the job.
    plan: Plan | None = None
    commit_message: str | None = None  # For the commit of what the run wrote.
    check_report: CheckReport | None = None  # Set by a check that ran to its end.

    @property
    def ok(self) -> bool:
        return not errors_in(self.diagnostics)

    @property
    def exit_code(self) -> int:
        if self.ok:
            return 0
        return 1

    def with_error(self, error: KeyctlError) -> "JobReport":
        """Return a copy of the report that shows this error first, and fails the job."""
        message = mask(str(error))
        text = f"**Error:** {markdown_page.prose(message)}\n\n{self.text}"
        return self._replace(text=text, diagnostics=(*self.diagnostics, Diagnostic(message)))


def run_reporting_errors(
    job: Callable[[], JobReport], failure_title: str = JOB_FAILED_TITLE
) -> JobReport:
    """Run a job and return its report. If the job raises a KeyctlError, report that instead."""
    try:
        return job()
    except PlanRejected as rejection:
        return JobReport(markdown.plan(rejection.plan, sandbox=False), rejection.diagnostics)
    except Refused as refusal:
        return _failure_report(refusal.diagnostics, failure_title)
    except KeyctlError as error:
        message = mask(str(error))
        return _failure_report([Diagnostic(message)], failure_title)


def _failure_report(diagnostics: Sequence[Diagnostic], title: str) -> JobReport:
    text = markdown.refusal(diagnostics, sandbox=False, title=title)
    return JobReport(text, diagnostics)
