"""The GitLab jobs. KEYCTL_FILE names the manifest, and the argument names the job."""

import os
import re
import sys
from pathlib import Path

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret, mask
from reconciler.core.text import sanitize
from reconciler.model.flags import ApplyFlags
from reconciler.operations.apply import ApplyRequest
from reconciler.operations.workspace import Workspace
from reconciler.pipelines import jobs, signin
from reconciler.pipelines.install import install
from reconciler.pipelines.jobs import Report
from reconciler.pipelines.repository import Repository, signed_in
from reconciler.plans.options import PlanOptions, RunKind
from reconciler.plans.saved import PlanSource, read_plan, write_plan
from reconciler.views.json import plan_json

_PLAN = Path("keyctl-plan.json")


def _variable(name: str) -> str:
    return os.environ.get(name, "").strip()


def _repository(file: str) -> Repository:
    token = Secret(_variable("KEYCTL_PUSH_TOKEN") or _variable("CI_JOB_TOKEN"))
    project = _variable("CI_PROJECT_URL")
    repository = Repository(
        file,
        _variable("CI_COMMIT_BRANCH") or _variable("CI_MERGE_REQUEST_TARGET_BRANCH_NAME"),
        signed_in(_variable("CI_SERVER_URL"), "gitlab-ci-token", token),
        lambda branch, _: (
            f"{project}/-/merge_requests/new?merge_request%5Bsource_branch%5D={branch}"
        ),
    )
    if _variable("KEYCTL_PUSH_TOKEN"):  # The runner's address may have the job's token in it.
        repository.git("remote", "set-url", "origin", f"{project}.git")
    merge = re.search(
        r"^See merge request \S*!(\d+)$", _variable("CI_COMMIT_MESSAGE"), re.MULTILINE
    )
    is_merge = merge and _variable("CI_PIPELINE_SOURCE") == "push"
    repository.trailers = {
        "Merge-request": f"{project}/-/merge_requests/{merge[1]}" if merge and is_merge else "",
        "Actor": _variable("GITLAB_USER_LOGIN"),
        "Run": _variable("CI_JOB_URL"),
    }
    return repository


def _read(job: str, workspace: Workspace) -> Report:
    if job == "revoke":
        return jobs.revoke(workspace, _key("KEYCTL_REVOKE"))
    if job == "check":
        return jobs.check(workspace, _variable("KEYCTL_UNMANAGED") or "warn")
    if job != "plan":
        return jobs.drift(workspace) if job == "drift" else jobs.status(workspace)
    is_strict = _variable("KEYCTL_STRICT") == "true" and not _variable("CI_COMMIT_BRANCH")
    options = PlanOptions(kind=RunKind.SAVED_PLAN_PREVIEW)
    report = jobs.plan(workspace, options, strict=is_strict)
    if report.plan:
        source = PlanSource(workspace.manifest, str(workspace.file), state_file=None)
        write_plan(
            _PLAN, report.plan, plan_json=plan_json(report.plan, sandbox=False), plan_source=source
        )
    return report


def _key(variable: str) -> str:
    if not (key := _variable(variable)):
        raise KeyctlError(
            f"run this job with the variable {variable} set to the leaked Key ID or handle."
        )
    return key


def _request(job: str) -> ApplyRequest:
    allowed = _variable("KEYCTL_ALLOW_COMMAND") == "true"
    flags = ApplyFlags(
        allow_reenable=_variable("KEYCTL_ALLOW_REENABLE").split(), allow_command=allowed
    )
    if job == "rotate":
        return ApplyRequest(PlanOptions(kind=RunKind.ROTATE), flags)
    if job == "apply":
        return ApplyRequest(PlanOptions(), flags, read_plan(_PLAN).reviewed)
    return ApplyRequest(jobs.emergency(_key("KEYCTL_REPLACE")), flags)


def _run(job: str, file: str) -> Report:
    changes_keys, repository = job in ("apply", "rotate", "replace"), _repository(file)
    if job == "rescue":  # From `after_script`, for a job that was killed.
        return jobs.saved(Report(""), repository)
    if _variable("CI_COMMIT_BRANCH"):
        repository.catch_up()
    install(file, changes_keys)
    with jobs.opened(file, repository, signin.from_gitlab, changes_keys) as workspace:
        if not changes_keys:
            return _read(job, workspace)
        report = jobs.reported(lambda: jobs.change(workspace, repository, _request(job)))
    return jobs.saved(report, repository)


def main(job: str) -> int:
    report = jobs.reported(lambda: _run(job, os.path.normpath(_variable("KEYCTL_FILE"))))
    print(report.text)
    for found in report.diagnostics:
        print(sanitize(mask(str(found))), file=sys.stderr)
    return 0 if report.ok else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
