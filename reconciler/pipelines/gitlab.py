"""The GitLab jobs. KEYCTL_FILE names the manifest, and the argument names the job."""

import os
import sys
from pathlib import Path

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret, mask
from reconciler.core.text import inert
from reconciler.model.flags import Flags
from reconciler.model.plan import Options, Rotations
from reconciler.pipelines import jobs
from reconciler.pipelines.install import install
from reconciler.pipelines.jobs import Report
from reconciler.pipelines.repository import Repository
from reconciler.workflow import plan_file
from reconciler.workflow.workspace import Workspace

_PLAN = Path("keyctl-plan.json")


def _variable(name: str) -> str:
    return os.environ.get(name, "").strip()


def _repository(file: str) -> Repository:
    token, server = Secret(_variable("KEYCTL_PUSH_TOKEN")), _variable("CI_SERVER_URL")
    repository = Repository(file, _variable("CI_COMMIT_BRANCH"), server, "keyctl", token)
    if token.reveal():  # The runner's address has the job's token in it, which may not push.
        repository.git("remote", "set-url", "origin", f"{_variable('CI_PROJECT_URL')}.git")
    return repository


def _read(job: str, file: str) -> Report:
    with jobs.opened(file) as workspace:
        if job != "plan":
            return jobs.drift(workspace) if job == "drift" else jobs.status(workspace)
        report = jobs.plan(workspace, Options(rotations=Rotations.LEFT_OUT, for_merge=True))
        if report.plan:
            plan_file.write(_PLAN, report.plan, workspace, None, sandbox=False)
        return report


def _change(job: str, workspace: Workspace) -> Report:
    allowed = _variable("KEYCTL_ALLOW_COMMAND") == "true"
    flags = Flags(allow_reenable=_variable("KEYCTL_ALLOW_REENABLE").split(), allow_command=allowed)
    if job == "rotate":
        return jobs.change(workspace, Options(rotations=Rotations.ONLY), flags)
    if job == "apply":
        return jobs.change(workspace, Options(), flags, plan_file.read(_PLAN).reviewed)
    if not (leaked := _variable("KEYCTL_REPLACE")):
        raise KeyctlError(
            "run this job with the variable KEYCTL_REPLACE set to the leaked key's handle."
        )
    return jobs.change(workspace, jobs.emergency(leaked), flags)


def _run(job: str, file: str) -> Report:
    changes_keys = job in ("apply", "rotate", "replace")
    if job == "rescue":  # From `after_script`, for a job that was killed.
        return jobs.saved(Report(""), _repository(file))
    if _variable("CI_COMMIT_BRANCH"):
        _repository(file).catch_up()
    install(file, changes_keys)
    if not changes_keys:
        return _read(job, file)
    repository = _repository(file)
    with jobs.opened(file) as workspace:
        repository.begin(jobs.files_to_commit(workspace))
        report = jobs.reported(lambda: _change(job, workspace))
    return jobs.saved(report, repository)


def main(job: str) -> int:
    report = jobs.reported(lambda: _run(job, os.path.normpath(_variable("KEYCTL_FILE"))))
    print(report.text)
    for found in report.diagnostics:
        print(inert(mask(str(found))), file=sys.stderr)
    return 0 if report.ok else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
