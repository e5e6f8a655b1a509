"""The Action's steps: `prepare`, `run`, and `rescue` for a run that was killed."""

import json
import os
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path

from reconciler.core.errors import Diagnostic, KeyctlError, warning
from reconciler.core.masking import Secret, mask
from reconciler.model.flags import ApplyFlags
from reconciler.operations.apply import ApplyRequest
from reconciler.operations.workspace import Workspace
from reconciler.pipelines import jobs, signin
from reconciler.pipelines.forge import Forge
from reconciler.pipelines.install import install
from reconciler.pipelines.jobs import Report
from reconciler.pipelines.repository import Repository, signed_in
from reconciler.plans import approvals
from reconciler.plans.options import PlanOptions, RunKind
from reconciler.plans.plan import Plan
from reconciler.system.github import GitHub
from reconciler.views import markdown
from reconciler.views.annotations import annotation

_COMMANDS = ("plan", "apply", "rotate", "check", "revoke", "drift", "status")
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
        self.command = "revoke" if _input("revoke") else self.command
        self.file = os.path.normpath(_input("file") or "keys.yaml")
        self.token = Secret(_input("token"))
        self.event = os.environ.get("GITHUB_EVENT_NAME", "")
        self.server = os.environ.get("GITHUB_SERVER_URL") or "https://github.com"
        self.name = os.environ.get("GITHUB_REPOSITORY", "")
        self.changes_keys = self.command in ("apply", "rotate")
        self.reaches_destinations = self.changes_keys or _switch("check-secrets")
        if self.command not in _COMMANDS:
            raise KeyctlError(f"the input `command` must be one of: {', '.join(_COMMANDS)}.")
        is_branch = os.environ.get("GITHUB_REF", "").startswith("refs/heads/")
        if (self.changes_keys or self.command == "revoke") and (
            self.event.startswith("pull_request") or not is_branch
        ):
            raise KeyctlError(f"`{self.command}` runs on a branch, not on a pull request or a tag.")

    @cached_property
    def repository(self) -> Repository:
        branch = os.environ.get("GITHUB_BASE_REF") or os.environ.get("GITHUB_REF", "")
        settings = signed_in(self.server, "x-access-token", self.token)
        return Repository(self.file, branch.removeprefix("refs/heads/"), settings, self._propose)

    @cached_property
    def forge(self) -> Forge:
        return Forge(GitHub(self.token), self.name, self.file)

    def _propose(self, branch: str, message: str) -> str:
        base = self.repository.branch
        with suppress(KeyctlError):  # A repository's settings can forbid it.
            return self.forge.propose(branch, base, message)
        return f"{self.server}/{self.name}/compare/{base}...{branch}?expand=1"

    @cached_property
    def pull_request(self) -> int | None:
        """The one that is being planned, or whose merge is being applied."""
        event_path = os.environ.get("GITHUB_EVENT_PATH")
        event = json.loads(Path(event_path).read_bytes()) if event_path else {}
        if self.command == "plan" and "pull_request" in event:
            return int(event["pull_request"]["number"])
        if self.command == "apply" and self.event == "push":
            merged = self.forge.merged_as(os.environ["GITHUB_SHA"], self.repository.branch)
            return merged[-1] if merged else None
        return None

    def prepare(self) -> int:
        if self.changes_keys or self.command == "revoke":
            self.repository.catch_up()
        install(self.file, self.reaches_destinations)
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
        with jobs.opened(
            self.file, self.repository, signin.from_github, self.reaches_destinations
        ) as workspace:
            if self.changes_keys:
                return self._change(workspace)
            if self.command == "revoke":
                return jobs.revoke(workspace, _input("revoke"))
            if self.command == "check":
                return jobs.check(
                    workspace, _input("unmanaged") or "warn", _switch("check-secrets")
                )
            if self.command == "drift":
                return jobs.drift(workspace)
            if self.command == "status":
                return jobs.status(workspace, _switch("check-secrets"))
            kind = (
                RunKind.MERGE_PREVIEW
                if _switch("no-rotate")
                else RunKind.MERGE_PREVIEW_WITH_ROTATIONS
            )
            return jobs.plan(
                workspace,
                PlanOptions(kind=kind),
                strict=_switch("strict"),
                refresh=_switch("refresh"),
            )

    def _change(self, workspace: Workspace) -> Report:
        flags = ApplyFlags(
            allow_reenable=_input("allow-reenable").split(), allow_command=_switch("allow-command")
        )
        run = os.environ.get("GITHUB_RUN_ID")
        self.repository.trailers = {
            "Pull-request": "",
            "Actor": os.environ.get("GITHUB_ACTOR", ""),
            "Run": f"{self.server}/{self.name}/actions/runs/{run}" if run else "",
        }
        if self.command == "rotate":
            request = ApplyRequest(PlanOptions(kind=RunKind.ROTATE), flags)
        elif leaked := _input("replace"):
            request = ApplyRequest(jobs.emergency(leaked), flags)
        elif re.fullmatch(r"([0-9a-f]{32}([ ,]+|$))*", _input("digest")):
            request = ApplyRequest(PlanOptions(kind=RunKind.MERGE), flags, approve=self._approve)
        else:  # A whole plan's digest is all or nothing.
            request = ApplyRequest(
                PlanOptions(kind=RunKind.APPLY_WITHOUT_ROTATIONS),
                flags._replace(expect=_input("digest")),
            )
        return jobs.change(workspace, self.repository, request)

    def _approve(self, plan: Plan) -> Plan:
        head, own = self.repository.git("rev-parse", "HEAD"), self.pull_request
        numbers = [*self.forge.merged_lately(head, self.repository.branch), *filter(None, [own])]
        new = (number for number in numbers if str(number) not in plan.stored_state.approvals)
        merged = {str(number): self.forge.reviewed(number, number == own) for number in new}
        plan = approvals.hold_unapproved(plan, merged, re.findall(r"\w+", _input("digest")))
        used = (
            number
            for number, each in plan.state_to_save.approvals.items()
            if plan.all_review_steps & {*each}
        )
        links = (f"{self.server}/{self.name}/pull/{number}" for number in used)
        self.repository.trailers["Pull-request"] = " ".join(links)
        return plan

    def _publish(self, report: Report) -> int:
        text = f"keyctl {self.command} for {markdown.code(self.file[-200:])}\n\n{report.text}"
        found: Sequence[Diagnostic] = report.diagnostics
        _append("GITHUB_STEP_SUMMARY", text)
        try:
            if _switch("comment") and self.pull_request:
                self.forge.comment(self.pull_request, self.command, text)
            is_news = report.is_conclusive or not report.ok
            if (
                _switch("comment")
                and self.command == "check"
                and is_news
                and "pull_request" not in self.event
            ):
                self.forge.keep_issue(text, None if report.ok else report.findings or "failed")
        except KeyctlError as error:
            found = [
                *found,
                warning(
                    f"the result is in the job summary, but not in a comment or an issue: {error}"
                ),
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
