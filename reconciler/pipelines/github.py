"""The Action's steps: `prepare`, `run`, and `rescue` for a run that was killed."""

import json
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from reconciler.core.errors import Diagnostic, KeyctlError, warning
from reconciler.core.masking import Secret, mask
from reconciler.model.flags import Flags
from reconciler.model.plan import Options, Rotations
from reconciler.pipelines import jobs
from reconciler.pipelines.comments import PullRequest, propose
from reconciler.pipelines.install import install
from reconciler.pipelines.jobs import Report
from reconciler.pipelines.repository import Repository, signed_in
from reconciler.system.github import GitHub
from reconciler.views import markdown
from reconciler.views.annotations import annotation
from reconciler.workflow.workspace import Workspace

_COMMANDS = ("plan", "apply", "rotate", "drift", "status")
_NO_DEPLOY = (
    "A push or a pull request made with the workflow's own token starts no workflow: neither a "
    "deploy nor a required check. Start them by hand, or pass another `github-token`."
)


def _input(name: str) -> str:
    return os.environ.get(f"INPUT_{name.upper().replace('-', '_')}", "").strip()


def _switch(name: str) -> bool:
    if _input(name).lower() not in ("true", "false", ""):
        raise KeyctlError(f"the input `{name}` must be true or false.")
    return _input(name).lower() == "true"


def _append(variable: str, text: str) -> None:
    if path := os.environ.get(variable):
        with open(path, "a", encoding="utf-8") as file:
            file.write(text + "\n")


class Action:
    def __init__(self) -> None:
        self.command = _input("command") or "plan"
        self.file = os.path.normpath(_input("file") or "keys.yaml")
        self.token = Secret(_input("token"))
        self.event = os.environ.get("GITHUB_EVENT_NAME", "")
        self.server = os.environ.get("GITHUB_SERVER_URL") or "https://github.com"
        self.name = os.environ.get("GITHUB_REPOSITORY", "")
        self.changes_keys = self.command in ("apply", "rotate")
        if self.command not in _COMMANDS:
            raise KeyctlError(f"the input `command` must be one of: {', '.join(_COMMANDS)}.")
        is_branch = os.environ.get("GITHUB_REF", "").startswith("refs/heads/")
        if self.changes_keys and (self.event.startswith("pull_request") or not is_branch):
            raise KeyctlError(f"`{self.command}` runs on a branch, not on a pull request or a tag.")

    @cached_property
    def repository(self) -> Repository:
        branch = os.environ.get("GITHUB_BASE_REF") or os.environ.get("GITHUB_REF", "")
        settings = signed_in(self.server, "x-access-token", self.token)
        return Repository(self.file, branch.removeprefix("refs/heads/"), settings, self._propose)

    def _propose(self, branch: str, message: str) -> str:
        base = self.repository.branch
        with suppress(KeyctlError):  # A repository's settings can forbid it.
            return propose(GitHub(self.token), self.name, branch, base, message)
        return f"{self.server}/{self.name}/compare/{base}...{branch}?expand=1"

    @cached_property
    def pull_request(self) -> PullRequest | None:
        """The one that is being planned, or whose merge is being applied."""
        event_path, name = os.environ.get("GITHUB_EVENT_PATH"), self.name
        event = json.loads(Path(event_path).read_bytes()) if event_path else {}
        if self.command == "plan" and "pull_request" in event:
            return PullRequest(GitHub(self.token), name, int(event["pull_request"]["number"]))
        if self.command == "apply" and self.event == "push":
            return PullRequest.merged_as(GitHub(self.token), name, os.environ["GITHUB_SHA"])
        return None

    def prepare(self) -> int:
        if self.changes_keys:
            self.repository.catch_up()
        install(self.file, self.changes_keys or _switch("check-secrets"))
        return 0

    def run(self) -> int:
        """A failure is reported too, so that an outdated plan never stands as the latest word."""
        title = "No plan could be made." if self.command == "plan" else "The job could not be done."
        report = jobs.reported(self._job, title)
        if self.repository.has_pushed_files:
            report = report._replace(text=f"{report.text}\n\n{_NO_DEPLOY}")
        if report.plan:
            has_changes = str(report.plan.has_changes).lower()
            _append("GITHUB_OUTPUT", f"has-changes={has_changes}\ndigest={report.plan.digest}")
        return self._publish(jobs.saved(report, self.repository) if self.changes_keys else report)

    def rescue(self) -> int:
        if not self.repository.has_unsaved:
            return 0
        killed = KeyctlError("the run was killed. Run it again, which finishes what it began.")
        return self._publish(jobs.saved(Report("").failing(killed), self.repository))

    def _job(self) -> Report:
        with jobs.opened(self.file, self.repository) as workspace:
            if self.changes_keys:
                return self._change(workspace)
            if self.command == "drift":
                return jobs.drift(workspace)
            if self.command == "status":
                return jobs.status(workspace, _switch("check-secrets"))
            rotations = Rotations.LEFT_OUT if _switch("no-rotate") else Rotations.INCLUDED
            return jobs.plan(
                workspace, Options(rotations=rotations, for_merge=True), _switch("refresh")
            )

    def _change(self, workspace: Workspace) -> Report:
        flags = Flags(
            allow_reenable=_input("allow-reenable").split(), allow_command=_switch("allow-command")
        )
        pull, run = self.pull_request, os.environ.get("GITHUB_RUN_ID")
        self.repository.trailers = {
            "Pull-request": f"{self.server}/{self.name}/pull/{pull.number}" if pull else "",
            "Actor": os.environ.get("GITHUB_ACTOR", ""),
            "Run": f"{self.server}/{self.name}/actions/runs/{run}" if run else "",
        }
        if self.command == "rotate":
            return jobs.change(workspace, self.repository, Options(rotations=Rotations.ONLY), flags)
        if leaked := _input("replace"):
            return jobs.change(workspace, self.repository, jobs.emergency(leaked), flags)
        digest = _input("digest") or (
            self.pull_request and self.pull_request.reviewed_digest(self.file)
        )
        flags = flags._replace(expect=digest or jobs.NO_DIGEST)
        report = jobs.change(
            workspace, self.repository, Options(rotations=Rotations.LEFT_OUT), flags
        )
        if not (report.unapproved and report.plan):
            return report
        cause = (
            "this is not the plan that was reviewed, as after drift or another merge"
            if digest
            else "keyctl found no reviewed plan"
        )
        return report.failing(
            KeyctlError(
                f"{cause}, so nothing was applied. If the plan that is due now is right, run this "
                f"workflow by hand with the digest {report.plan.digest}."
            )
        )

    def _publish(self, report: Report) -> int:
        text = f"keyctl {self.command} for {markdown.code(self.file[-200:])}\n\n{report.text}"
        found: Sequence[Diagnostic] = report.diagnostics
        _append("GITHUB_STEP_SUMMARY", text)
        try:
            if _switch("comment") and self.pull_request:
                self.pull_request.show(self.command, self.file, text)
        except KeyctlError as error:
            found = [
                *found,
                warning(f"the result is in the job summary, but not in a comment: {error}"),
            ]
        for diagnostic in found:
            print(annotation(diagnostic))
        return 0 if report.ok else 1


def main(step: str) -> int:
    try:
        action = Action()
        return {"prepare": action.prepare, "run": action.run, "rescue": action.rescue}[step]()
    except KeyctlError as error:
        print(annotation(Diagnostic(mask(str(error)))))
        return 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
