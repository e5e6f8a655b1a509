"""The jobs that GitHub and GitLab share, apart from the apply, which is in `apply_job`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from reconciler.core.errors import Diagnostic, warning
from reconciler.core.masking import looks_like_secret, mask
from reconciler.core.reporting import Reporter
from reconciler.manifest import read_manifest
from reconciler.manifest.partial import read_manifest_despite_errors
from reconciler.model.manifest import Manifest
from reconciler.operations import reports
from reconciler.operations.environments import Environment
from reconciler.operations.plan import plan_workspace
from reconciler.operations.revoke import revoke as revoke_key
from reconciler.operations.workspace import Workspace
from reconciler.pipelines import signin
from reconciler.pipelines.job_log import JobLogReporter
from reconciler.pipelines.job_report import JobReport
from reconciler.pipelines.repository import Repository
from reconciler.plans.options import PlanOptions
from reconciler.plans.plan import Hold
from reconciler.remedies.advisor import Advisor
from reconciler.scaffold.accesses import accesses_in_use
from reconciler.views import diff, markdown
from reconciler.views.markdown_page import Page, message_entry


@contextmanager
def open_workspace(
    *,
    manifest_path: str,
    repository: Repository,
    id_token_source: signin.IdTokenSource,
    make_advisor: Callable[..., Advisor],
    uses_destinations: bool,
    is_revoke_job: bool = False,
) -> Iterator[Workspace]:
    """Yield the workspace that a CI job works in, and close it when the `with` block ends.

    First read the manifest, and sign in to the stores that the job needs.
    """
    manifest_file = Path(manifest_path)
    if is_revoke_job:
        # A mistake in the manifest must not keep anyone from disabling a leaked key.
        manifest = read_manifest_despite_errors(manifest_file)
    else:
        manifest = read_manifest(manifest_file)

    environment = Environment(
        file=manifest_file,
        manifest=manifest,
        state=None,
        api_url=None,
        reporter=JobLogReporter(),
        pipeline=repository,
        make_advisor=make_advisor,
    )

    destination_kinds = manifest.destination_kinds if uses_destinations else ()
    accesses = accesses_in_use(manifest.backend, destination_kinds)
    environment.sign_ins = signin.sign_in(accesses, id_token_source, environment.advisor())
    for failure in environment.sign_ins.failures.values():
        environment.reporter.note(str(warning(failure)))

    with Workspace(environment) as workspace:
        yield workspace


def plan(
    workspace: Workspace, options: PlanOptions, *, strict: bool, refresh: bool = True
) -> JobReport:
    """Make a plan and report it, without changing anything."""
    new_plan = plan_workspace(workspace, options, refresh=refresh, strict=strict)

    diagnostics = list(new_plan.diagnostics)
    if options.kind.applies_key_by_key:
        # Such a plan leaves out each key whose change cannot be made, and goes on with the rest.
        # The later apply would fail on those keys, so report them as errors now.
        left_out_keys = new_plan.holds
        diagnostics += [_error_for_left_out_key(key, workspace.manifest) for key in left_out_keys]
    return JobReport(markdown.plan(new_plan, sandbox=False), diagnostics, new_plan)


def _error_for_left_out_key(hold: Hold, manifest: Manifest) -> Diagnostic:
    """Return an error that says why a plan leaves a key out, located at the key if possible."""
    message = f"{hold.handle}: {hold.message}"
    key = manifest.keys.get(hold.handle)
    if key is None:
        return Diagnostic(message)
    return Diagnostic(message, key.location_of())


class _JobDialogue:
    """Writes each message of a revocation to the job's log at once, and keeps it for the report."""

    def __init__(self, reporter: Reporter) -> None:
        self._reporter = reporter
        self.lines: list[str] = []
        self.diagnostics: list[Diagnostic] = []

    def confirm(self, key_descriptions: list[str]) -> None:
        """Ask nothing, because starting the job was the approval."""

    def report(self, line: str) -> None:
        self._reporter.note(line)
        self.lines.append(mask(line))

    def warn(self, message: str) -> None:
        self.report(f"warning: {message}")

    def fail(self, message: str) -> None:
        self.report(f"error: {message}")
        self.diagnostics.append(Diagnostic(mask(message)))


def revoke(workspace: Workspace, leaked_key: str) -> JobReport:
    """Disable the key with this Key ID, secret or handle, without asking for confirmation."""
    dialogue = _JobDialogue(workspace.reporter)
    if looks_like_secret(leaked_key):
        dialogue.warn(
            "this job was given what looks like a secret, and the CI host keeps and may show a "
            "job's inputs. If the key is not disabled below, delete this run."
        )

    next_step = revoke_key(workspace, leaked_key, dialogue)
    dialogue.report(f"Next: {next_step}")

    page = Page()
    page.add_section("", [message_entry("- ", line.strip()) for line in dialogue.lines])
    return JobReport(page, dialogue.diagnostics)


def drift(workspace: Workspace) -> JobReport:
    """Report the keys that were changed outside keyctl, with an error for each managed key."""
    drift_report = reports.drift(workspace, unmanaged="warn")

    errors = []
    for key_drift in drift_report.drifts:
        is_managed_key = bool(key_drift.handle)  # Only a managed key has a name in the manifest.
        if is_managed_key:
            errors.append(Diagnostic(diff.describe_drift_on_one_line(key_drift)))
    if drift_report.failing:
        # End the list of errors with the totals.
        errors.append(Diagnostic(drift_report.summary()))
    return JobReport(markdown.drift(drift_report, sandbox=False), errors)


def status(workspace: Workspace, check_secrets: bool = False) -> JobReport:
    """Report the status of every key, with an error for each alarm."""
    status_report = reports.status(workspace, check_secrets)

    errors = []
    for row in status_report.rows:
        for alarm in row.alarms:
            errors.append(Diagnostic(f"{row.handle}: {alarm.message}. {alarm.remedy}"))
    return JobReport(markdown.status(status_report, sandbox=False), errors)
