"""The check job, which GitHub and GitLab share."""

from reconciler.core.errors import Diagnostic, KeyctlError, warning
from reconciler.operations.check import check_workspace
from reconciler.operations.workspace import Workspace
from reconciler.pipelines.job_report import JobReport
from reconciler.views import markdown


def check(workspace: Workspace, unmanaged: str, check_secrets: bool = False) -> JobReport:
    """Run `keyctl check`, and report each of its findings as an error or a warning."""
    if unmanaged not in ("warn", "fail", "ignore"):
        raise KeyctlError("`unmanaged` must be warn, fail or ignore.")
    check_report = check_workspace(workspace, unmanaged, check_secrets)

    diagnostics = []
    for finding in check_report.findings:
        message = f"{finding.headline}. {finding.remedy}"
        if finding.failing:
            diagnostics.append(Diagnostic(message))
        else:
            diagnostics.append(warning(message))

    text = markdown.check(check_report, sandbox=False)
    return JobReport(text, diagnostics, check_report=check_report)
