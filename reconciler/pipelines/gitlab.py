"""The GitLab jobs. KEYCTL_FILE names the manifest, and the argument names the job."""

import os
import re
import sys
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

from reconciler.core.errors import KeyctlError, warning
from reconciler.core.masking import Secret, mask
from reconciler.core.text import quote, sanitize
from reconciler.model.flags import ApplyFlags
from reconciler.model.pipeline_names import PipelineNames
from reconciler.operations.apply import ApplyRequest
from reconciler.operations.workspace import Workspace
from reconciler.pipelines import apply_job, check_job, jobs, outdated_pipeline, signin
from reconciler.pipelines.install import install_extras
from reconciler.pipelines.job_report import JobReport, run_reporting_errors
from reconciler.pipelines.repository import Repository, git_settings_for_token
from reconciler.plans.options import PlanOptions, RunKind
from reconciler.plans.saved import PlanSource, read_plan, write_plan
from reconciler.remedies.gitlab import GitLabAdvisor
from reconciler.views.json import plan_json
from reconciler.views.markdown_page import Page

_JOB_NAMES = ("plan", "apply", "rotate", "check", "revoke", "replace", "drift", "status", "rescue")
_JOBS_THAT_APPLY = ("apply", "rotate", "replace")
_SAVED_PLAN_FILE = Path("keyctl-plan.json")
# GitLab puts this line in the message of a merge commit.
_MERGE_REQUEST_LINE = re.compile(r"^See merge request \S*!(?P<number>\d+)$", re.MULTILINE)


def main(job_name: str) -> int:
    """Run one GitLab job, print its report, and return its exit code."""
    manifest_path = os.path.normpath(_ci_variable("KEYCTL_FILE"))
    report = run_reporting_errors(lambda: _run_job(job_name, manifest_path))

    print(report.text)
    for diagnostic in report.diagnostics:
        print(sanitize(mask(str(diagnostic))), file=sys.stderr)
    return report.exit_code


def _run_job(job_name: str, manifest_path: str) -> JobReport:
    """Run one job of keyctl's GitLab pipeline, such as `plan` or `apply`, and return its report."""
    if job_name not in _JOB_NAMES:
        raise KeyctlError(
            f"keyctl has no job {quote(job_name, 60)}. End the job's `script` with one of these: "
            f"{', '.join(_JOB_NAMES)}."
        )

    repository = _open_repository(manifest_path)
    if job_name == "rescue":
        # GitLab's `after_script` runs this, to push the state file of a job that was killed. There
        # is nothing else to report, so start from an empty report.
        return apply_job.push_state_file(JobReport(Page()), repository)

    if _runs_on_branch():
        repository.catch_up()  # The branch may have moved since the pipeline started.
    applies_changes = job_name in _JOBS_THAT_APPLY
    # Only a job that applies changes needs the libraries for secret stores (destinations).
    install_extras(manifest_path, uses_destinations=applies_changes)

    if applies_changes:
        return _run_job_with_apply(job_name, manifest_path, repository)
    with _open_workspace(job_name, manifest_path, repository) as workspace:
        return _run_job_without_apply(job_name, workspace)


def _run_job_with_apply(job_name: str, manifest_path: str, repository: Repository) -> JobReport:
    """Run a GitLab job that applies changes to keys, and then push the state file."""
    handles_to_rotate = ""  # The names of any keys that a person asked to rotate, as typed.
    if job_name == "rotate":
        handles_to_rotate = _read_handles_to_rotate(PipelineNames(manifest_path))

    with _open_workspace(
        job_name, manifest_path, repository, rotates_named_keys=bool(handles_to_rotate)
    ) as workspace:
        # An error becomes a report here, so that the state file is pushed after a failure too.
        report = run_reporting_errors(
            lambda: apply_job.apply(
                workspace, repository, _build_apply_request(job_name, handles_to_rotate)
            )
        )
    return apply_job.push_state_file(report, repository)


def _open_workspace(
    job_name: str, manifest_path: str, repository: Repository, *, rotates_named_keys: bool = False
) -> AbstractContextManager[Workspace]:
    """Return a context manager that opens the manifest and its state for a GitLab job."""
    # The advisor words the advice in messages for GitLab, such as which job to run next.
    make_advisor = partial(
        GitLabAdvisor,
        names=PipelineNames(manifest_path),
        branch=repository.branch,
        allows_commands=_may_run_manifest_commands(),
        rotates_named_keys=rotates_named_keys,
    )
    return jobs.open_workspace(
        manifest_path=manifest_path,
        repository=repository,
        id_token_source=signin.gitlab_id_token,
        make_advisor=make_advisor,
        uses_destinations=job_name in _JOBS_THAT_APPLY,
        is_revoke_job=job_name == "revoke",
    )


def _run_job_without_apply(job_name: str, workspace: Workspace) -> JobReport:
    """Run one of the jobs that apply no plan: revoke, check, plan, drift or status."""
    match job_name:
        case "revoke":
            return jobs.revoke(workspace, _require_leaked_key("KEYCTL_REVOKE"))
        case "check":
            unmanaged = _ci_variable("KEYCTL_UNMANAGED") or "warn"
            return check_job.check(workspace, unmanaged)
        case "plan":
            return _plan_and_save(workspace)
        case "drift":
            return jobs.drift(workspace)
        case "status":
            return jobs.status(workspace)
    raise AssertionError(f"no code runs the job {job_name}")


def _plan_and_save(workspace: Workspace) -> JobReport:
    """Run the plan job, and save its plan in the file that the apply job reads."""
    # A strict plan fails on anything that the apply is sure to refuse. Its purpose is to stop a bad
    # merge request, so the plan is never strict after the merge.
    is_after_merge = _runs_on_branch()
    is_strict = _ci_variable("KEYCTL_STRICT") == "true" and not is_after_merge
    options = PlanOptions(kind=RunKind.SAVED_PLAN_PREVIEW)
    report = jobs.plan(workspace, options, strict=is_strict)
    if report.plan is None:
        return report

    write_plan(
        _SAVED_PLAN_FILE,
        report.plan,
        plan_json=plan_json(report.plan, sandbox=False),
        plan_source=PlanSource(workspace.manifest, str(workspace.file), state_file=None),
    )
    warnings = outdated_pipeline.warn_about_gitlab_pipeline(str(workspace.file), report.plan)
    return report.with_warnings(warnings)


def _read_handles_to_rotate(names: PipelineNames) -> str:
    """Return the names of the keys that a person asked the rotate job to rotate, or "" if none."""
    variable_name = names.variable("KEYCTL", "ROTATE")
    handles = _ci_variable(variable_name)
    # Someone may have set the variable for the whole GitLab project. A scheduled pipeline that
    # obeyed it would rotate the named keys every day, and never the keys that are due.
    if handles and _ci_variable("CI_PIPELINE_SOURCE") == "schedule":
        message = f"a schedule rotates only the keys that are due, so it ignores {variable_name}."
        print(warning(message), file=sys.stderr)
        return ""
    return handles


def _build_apply_request(job_name: str, handles_to_rotate: str) -> ApplyRequest:
    """Decide which changes the GitLab job `rotate`, `apply` or `replace` should make."""
    # The user lists, by name, any revoked keys that the job may enable again.
    keys_to_reenable = _ci_variable("KEYCTL_ALLOW_REENABLE").split()
    flags = ApplyFlags(
        allow_reenable=keys_to_reenable,
        allow_command=_may_run_manifest_commands(),
    )
    if job_name == "rotate":
        return ApplyRequest(apply_job.options_to_rotate(handles_to_rotate), flags)
    if job_name == "apply":
        # Plan afresh, but accept only the changes that the plan job showed for review.
        saved_plan = read_plan(_SAVED_PLAN_FILE)
        return ApplyRequest(PlanOptions(), flags, reviewed=saved_plan.reviewed)

    # The only remaining job is `replace`, which replaces one leaked key and changes nothing else.
    leaked_key = _require_leaked_key("KEYCTL_REPLACE")
    return ApplyRequest(apply_job.options_to_replace_only(leaked_key), flags)


def _require_leaked_key(variable_name: str) -> str:
    """Return the Key ID or handle that a CI variable holds, and raise if the variable is empty."""
    leaked_key = _ci_variable(variable_name)
    if not leaked_key:
        raise KeyctlError(
            f"run this job with the variable {variable_name} set to the leaked Key ID or handle."
        )
    return leaked_key


def _open_repository(manifest_path: str) -> Repository:
    """Set up the job's Git checkout to push with KEYCTL_PUSH_TOKEN, or else with the job token."""
    push_token = _ci_variable("KEYCTL_PUSH_TOKEN")
    token = Secret(push_token or _ci_variable("CI_JOB_TOKEN"))
    branch = _ci_variable("CI_COMMIT_BRANCH") or _ci_variable("CI_MERGE_REQUEST_TARGET_BRANCH_NAME")
    repository = Repository(
        manifest_path=manifest_path,
        branch=branch,
        git_settings=git_settings_for_token(
            _ci_variable("CI_SERVER_URL"), "gitlab-ci-token", token
        ),
        propose_merge=_new_merge_request_url,
    )

    if push_token:
        # The runner may have put the job token in origin's URL. Reset the URL, so that Git
        # authenticates only with the push token.
        repository.git("remote", "set-url", "origin", f"{_ci_variable('CI_PROJECT_URL')}.git")

    # These lines end each commit message, to show who and what caused the commit.
    repository.trailers = {
        "Merge-request": _merged_request_url(),
        "Actor": _ci_variable("GITLAB_USER_LOGIN"),
        "Run": _ci_variable("CI_JOB_URL"),
    }
    return repository


def _new_merge_request_url(branch: str, _commit_message: str) -> str:
    """Return the link at which a person can open a merge request for a branch."""
    project_url = _ci_variable("CI_PROJECT_URL")
    return f"{project_url}/-/merge_requests/new?merge_request%5Bsource_branch%5D={branch}"


def _merged_request_url() -> str:
    """Return the link to the merge request whose merge started this pipeline, or "" if none did."""
    if _ci_variable("CI_PIPELINE_SOURCE") != "push":
        return ""
    merge_line = _MERGE_REQUEST_LINE.search(_ci_variable("CI_COMMIT_MESSAGE"))
    if not merge_line:
        return ""
    return f"{_ci_variable('CI_PROJECT_URL')}/-/merge_requests/{merge_line['number']}"


def _may_run_manifest_commands() -> bool:
    return _ci_variable("KEYCTL_ALLOW_COMMAND") == "true"


def _runs_on_branch() -> bool:
    """Tell whether this pipeline runs for a branch, rather than for a merge request or a tag."""
    return bool(_ci_variable("CI_COMMIT_BRANCH"))


def _ci_variable(name: str) -> str:
    """Return the value of a CI variable, or an empty string if it is not set."""
    return os.environ.get(name, "").strip()


if __name__ == "__main__":
    sys.exit(main(sys.argv[1] if len(sys.argv) > 1 else ""))
