"""The GitHub Action's steps: `prepare`, `run`, and `rescue` for a run that was killed."""

import os
import re
import sys
import threading
from contextlib import suppress
from functools import cache, cached_property, partial

from reconciler.core.errors import Diagnostic, KeyctlError, warning
from reconciler.core.masking import Secret, mask
from reconciler.model.flags import ApplyFlags
from reconciler.operations.apply import ApplyRequest
from reconciler.operations.workspace import Workspace
from reconciler.pipelines import (
    apply_job,
    check_issue,
    check_job,
    github_runner,
    jobs,
    outdated_pipeline,
    signin,
)
from reconciler.pipelines.github_api import MAX_TEXT_BYTES, GitHubProject
from reconciler.pipelines.github_runner import boolean_input, text_input
from reconciler.pipelines.install import install_extras
from reconciler.pipelines.job_log import JobLogReporter
from reconciler.pipelines.job_report import JOB_FAILED_TITLE, JobReport, run_reporting_errors
from reconciler.pipelines.merge_reviews import hold_unreviewed
from reconciler.pipelines.plan_limits import ReasonToLimitPlan, find_plan_limit
from reconciler.pipelines.recent_merges import Push, RecentMerges
from reconciler.pipelines.repository import Repository, git_settings_for_token
from reconciler.pipelines.workflow_files import find_workflow
from reconciler.plans.options import PlanOptions, RunKind
from reconciler.plans.plan import Plan
from reconciler.remedies.github import GitHubAdvisor
from reconciler.system.github import GitHub
from reconciler.system.github_retries import LONGEST_TOTAL_WAIT
from reconciler.system.patience import Patience
from reconciler.views import markdown_page
from reconciler.views.markdown_fit import Room
from reconciler.views.markdown_page import Page

_COMMANDS = ("plan", "apply", "rotate", "check", "revoke", "drift", "status")
# Each of these digests approves one key. The digest of a whole plan is twice as long.
_ZERO_OR_MORE_KEY_DIGESTS = re.compile(r"([0-9a-f]{32}([ ,]+|$))*")
_LONGEST_PATH_IN_HEADING = 200
# In seconds. The runner kills a cancelled job after about ten, and the state must be saved by then.
_LONGEST_WAIT_WHILE_PUSHING = 4
_PUSH_STARTS_NO_WORKFLOW = (
    "GitHub starts no workflow for a push that is made with the workflow's own token, so start any "
    "deploy of these files by hand. The checks of a pull request that is made with that token wait "
    'until someone chooses "Approve workflows to run" on it. To avoid both, pass another token as '
    "`github-token`."
)
_PLAN_IS_NOT_POSTED = (
    "the merge applies only the changes that keyctl's comment shows, and this plan could not be "
    "posted. Re-run this job before you merge."
)


class Action:
    """One step of keyctl's GitHub Action, set up from the runner's environment variables."""

    def __init__(self) -> None:
        """Read the Action's inputs, and refuse a command that is unknown or may not run here."""
        self.command = _chosen_command()
        self.manifest_path = os.path.normpath(text_input("file") or "keys.yaml")
        self.token = Secret(text_input("token"))
        self.event_name = os.environ.get("GITHUB_EVENT_NAME", "")
        self.server_url = os.environ.get("GITHUB_SERVER_URL") or "https://github.com"
        self.repository_name = os.environ.get("GITHUB_REPOSITORY", "")
        self.repository_url = f"{self.server_url}/{self.repository_name}"
        # Note which variables the workflow passed, before signing in removes the empty ones.
        self._initial_variable_names = set(os.environ)
        self._stop_retrying_github = threading.Event()  # Set if the job may have been cancelled.

        self.is_apply_or_rotate = self.command in ("apply", "rotate")
        self.changes_keys = self.is_apply_or_rotate or self.command == "revoke"
        # A pull request and its entry in a merge queue both have content that is not merged yet.
        self.is_before_merge = self.event_name.startswith(("pull_request", "merge_group"))
        self.runs_check_on_branch = self.command == "check" and not self.is_before_merge
        self.contacts_secret_stores = self.is_apply_or_rotate or boolean_input("check-secrets")

        if self.command not in _COMMANDS:
            raise KeyctlError(f"the input `command` must be one of: {', '.join(_COMMANDS)}.")
        if self.changes_keys:
            self._require_branch()

    def _require_branch(self) -> None:
        """Refuse to go on if the workflow runs for a pull request, a merge queue or a tag."""
        is_branch = os.environ.get("GITHUB_REF", "").startswith("refs/heads/")
        if self.is_before_merge or not is_branch:
            raise KeyctlError(
                f"`{self.command}` changes keys, so it runs only on a branch, not on a pull "
                "request, in a merge queue or on a tag."
            )

    @cached_property
    def repository(self) -> Repository:
        """The job's Git checkout. Before a merge, its branch is the one to be merged into."""
        return Repository(
            manifest_path=self.manifest_path,
            branch=github_runner.target_branch(),
            git_settings=git_settings_for_token(self.server_url, "x-access-token", self.token),
            propose_merge=self._propose_merge,
        )

    @cached_property
    def project(self) -> GitHubProject:
        return self._connect_to_project(longest_wait=LONGEST_TOTAL_WAIT)

    def _connect_to_project(self, longest_wait: float) -> GitHubProject:
        """Return a client for this repository that waits at most so many seconds for GitHub."""
        patience = Patience(longest_wait, JobLogReporter(), self._stop_retrying_github)
        return GitHubProject(GitHub(self.token, patience), self.repository_name, self.manifest_path)

    @cached_property
    def pull_request(self) -> int | None:
        """The number of the pull request that is being planned, or None in any other job.

        A run in a merge queue has None too, so it posts no plan that could count as reviewed.
        """
        event = github_runner.read_event()
        if self.command == "plan" and "pull_request" in event:
            return int(event["pull_request"]["number"])
        return None

    @cached_property
    def recent_merges(self) -> RecentMerges:
        """An object that looks up which pull requests were recently merged into the branch."""
        push = None
        if self.event_name == "push":
            push = Push.from_event(github_runner.read_event(), os.environ["GITHUB_SHA"])
        return RecentMerges(
            self.project,
            branch=self.repository.branch,
            checked_out_commit=self.repository.git("rev-parse", "HEAD"),
            push=push,
            reporter=JobLogReporter(),
        )

    @cached_property
    def reason_to_limit_plan(self) -> ReasonToLimitPlan | None:
        """The reason why a plan job does less than a whole plan, or None if there is none."""
        if self.command != "plan":
            return None
        return find_plan_limit(self.manifest_path, self.repository.git)

    @property
    def reason_to_skip_plan(self) -> str | None:
        """Why a plan job makes no plan at all, such as that no relevant file changed, or None."""
        reason = self.reason_to_limit_plan
        if reason and reason.skips_plan:
            return reason.explanation
        return None

    def prepare(self) -> int:
        """Update the checkout, and install the packages that the command needs.

        Return the step's exit code. That is always 0, because a failure raises an exception.
        """
        if self.reason_to_skip_plan:
            return 0
        if self.changes_keys:
            # An earlier run may have pushed a newer state while this run waited for its turn.
            self.repository.catch_up()
        elif self.runs_check_on_branch:
            # When someone fixes a problem and reruns a failed `keyctl check`, GitHub checks out the
            # old commit again. Move on to the latest commit if possible.
            with suppress(KeyctlError):
                self.repository.catch_up()
        install_extras(self.manifest_path, self.contacts_secret_stores)
        return 0

    def run(self) -> int:
        """Run the Action's command, publish its report, and return the step's exit code.

        A failure is published too. Otherwise the pull request's comment would go on showing the
        plan of an earlier commit.
        """
        if self.reason_to_skip_plan:
            print(f"keyctl: {self.reason_to_skip_plan}")
            return self._publish_report(JobReport(Page.joined(self.reason_to_skip_plan)))

        failure_title = JOB_FAILED_TITLE
        if self.command == "plan":
            failure_title = "No plan could be made."
        report = run_reporting_errors(self._run_command, failure_title)
        report = self._with_note_on_pushed_secrets(report)

        if report.plan:
            github_runner.set_output("has-changes", str(report.plan.has_changes).lower())
            github_runner.set_output("digest", report.plan.digest)
        if self.is_apply_or_rotate:
            report = apply_job.push_state_file(report, self.repository)
        return self._publish_report(report)

    def _with_note_on_pushed_secrets(self, report: JobReport) -> JobReport:
        """If the job pushed secret files, add a note that its push may not start their deploy."""
        if not self.repository.has_pushed_files:
            return report
        return report._replace(page=Page.joined(report.page, _PUSH_STARTS_NO_WORKFLOW))

    def rescue(self) -> int:
        """Push the state file that a killed run left behind, and return the step's exit code.

        This step follows the main step of the job. If the main step was killed, it may have changed
        keys without pushing the state file that records those changes.
        """
        if not self.repository.has_unpushed_state:
            return 0

        self._stop_retrying_github.set()  # This step also runs in a job that someone has cancelled.
        error = KeyctlError(
            "the run was killed before it finished. Run the workflow again to finish the "
            "interrupted work."
        )
        report = JobReport(Page()).with_error(error)
        report = apply_job.push_state_file(report, self.repository)
        return self._publish_report(report)

    def _run_command(self) -> JobReport:
        """Open the manifest's workspace, and run the job that the `command` input names."""
        # The advisor words the advice in messages, which may name a workflow for the user to run.
        workflow_for_command = cache(partial(find_workflow, self.manifest_path))
        with jobs.open_workspace(
            manifest_path=self.manifest_path,
            repository=self.repository,
            id_token_source=signin.github_id_token,
            make_advisor=partial(GitHubAdvisor, find_workflow=workflow_for_command),
            uses_destinations=self.contacts_secret_stores,
            is_revoke_job=self.command == "revoke",
        ) as workspace:
            match self.command:
                case "apply" | "rotate":
                    return self._apply_or_rotate_with_hints(workspace)
                case "revoke":
                    return jobs.revoke(workspace, text_input("revoke"))
                case "check":
                    unmanaged = text_input("unmanaged") or "warn"
                    return check_job.check(workspace, unmanaged, boolean_input("check-secrets"))
                case "drift":
                    return jobs.drift(workspace)
                case "status":
                    return jobs.status(workspace, boolean_input("check-secrets"))
                case _:  # The only command left is "plan".
                    return self._plan(workspace)

    def _plan(self, workspace: Workspace) -> JobReport:
        """Show what a merge would change, and warn if the GitHub workflows need an update first."""
        report = _preview_merge(workspace, offline_reason=self.reason_to_limit_plan)
        if report.plan is None:
            return report  # Planning failed.
        warnings = outdated_pipeline.warn_about_github_workflows(self.manifest_path, report.plan)
        return report.with_warnings(warnings)

    def _apply_or_rotate_with_hints(self, workspace: Workspace) -> JobReport:
        """Run an apply or a rotation. If it fails, add warnings about a likely cause.

        Each warning names an environment variable that a secret store needs, but that the workflow
        does not pass to this job.
        """
        report = run_reporting_errors(lambda: self._apply_or_rotate(workspace))
        if report.ok:
            return report
        warnings = outdated_pipeline.warn_about_running_workflow(
            workspace.advisor, self._initial_variable_names
        )
        return report.with_warnings(warnings)

    def _apply_or_rotate(self, workspace: Workspace) -> JobReport:
        """Run an apply or a rotation, and label its Git commits with the user and the CI run."""
        request = self._build_apply_request()
        self.repository.trailers = {
            "Pull-request": "",  # Filled in later, with the pull requests that approved the plan.
            "Actor": os.environ.get("GITHUB_ACTOR", ""),
            "Run": self._workflow_run_url(),
        }
        try:
            return apply_job.apply(workspace, self.repository, request)
        finally:
            if workspace.stop.is_set():
                # The job was cancelled, or has lost its lock on the state. It must end soon, so
                # posting the report must not wait for GitHub to recover from an error.
                self._stop_retrying_github.set()

    def _workflow_run_url(self) -> str:
        """Return the link to this workflow run, or an empty string if the run has no ID."""
        run_id = os.environ.get("GITHUB_RUN_ID")
        if not run_id:
            return ""
        return f"{self.repository_url}/actions/runs/{run_id}"

    def _build_apply_request(self) -> ApplyRequest:
        """Choose the run's work: rotations, a leaked key's replacement, or reviewed changes."""
        flags = ApplyFlags(
            allow_reenable=text_input("allow-reenable").split(),
            allow_command=boolean_input("allow-command"),
        )
        if self.command == "rotate":
            return ApplyRequest(apply_job.options_to_rotate(text_input("keys")), flags)

        leaked_key = text_input("replace")
        if leaked_key:
            return ApplyRequest(apply_job.options_to_replace_only(leaked_key), flags)

        return self._request_for_reviewed_changes(flags)

    def _request_for_reviewed_changes(self, flags: ApplyFlags) -> ApplyRequest:
        """Build the request to apply only the changes that a person has reviewed.

        A person can approve a whole plan by copying its hash (digest) into the `digest` input.
        """
        plan_digest = _whole_plan_digest_input()
        if plan_digest:
            # Apply exactly that plan or nothing.
            options = PlanOptions(kind=RunKind.APPLY_WITHOUT_ROTATIONS)
            return ApplyRequest(options, flags._replace(expect=plan_digest))

        # The usual case, as after a pull request's merge: each key is approved separately.
        options = PlanOptions(kind=RunKind.MERGE)
        return ApplyRequest(options, flags, approve=self._leave_out_unreviewed_changes)

    def _leave_out_unreviewed_changes(self, plan: Plan) -> Plan:
        """Return the plan without the changes that nobody has approved.

        A merged pull request approves the changes that it showed. A person can also approve changes
        by copying their hashes (digests) into the workflow's `digest` input.
        """
        manual_digests = re.findall(r"\w+", text_input("digest"))
        approved_plan = hold_unreviewed(
            plan, project=self.project, merges=self.recent_merges, manual_digests=manual_digests
        )

        # Name the approving pull requests at the end of this run's commit message.
        links = self._links_to_approving_pull_requests(approved_plan)
        self.repository.trailers["Pull-request"] = " ".join(links)
        return approved_plan

    def _links_to_approving_pull_requests(self, plan: Plan) -> list[str]:
        """Return a link to each merged pull request that approved some change in this plan.

        Reviewers approve a change in parts, such as one edited field, and each part has a hash. The
        state records which hashes each pull request approved.
        """
        planned_hashes = plan.all_review_steps  # The hashes of all the parts in this plan.
        links = []
        for number, approved_hashes in plan.state_to_save.approvals.items():
            if planned_hashes.intersection(approved_hashes):
                links.append(f"{self.repository_url}/pull/{number}")
        return links

    def _propose_merge(self, branch: str, commit_message: str) -> str:
        """Open a pull request for a branch, and return the link at which a person can merge it."""
        base = self.repository.branch
        try:
            # Retry only briefly. This runs during a push, and if the job is cancelled, the runner
            # leaves only seconds to finish the push and save the state.
            project = self._connect_to_project(longest_wait=_LONGEST_WAIT_WHILE_PUSHING)
            return project.open_or_update_pull_request(branch, base, commit_message)
        except KeyctlError:
            # A repository can forbid workflows to open pull requests. Link to the page on which a
            # person can open one instead.
            return f"{self.repository_url}/compare/{base}...{branch}?expand=1"

    def _publish_report(self, report: JobReport) -> int:
        """Put a report in the job summary, the log, and a comment or issue. Return an exit code.

        The comment comes last, because posting it can fail or take long.
        """
        page = Page.joined(self._report_heading(), report.page)
        github_runner.add_to_job_summary(page)
        github_runner.annotate(report.diagnostics)

        try:
            self._post_comment_or_issue(report, page)
        except KeyctlError as error:
            message = (
                "the result is in the job summary, but keyctl could not post it in a comment or an "
                f"issue: {error}"
            )
            github_runner.annotate([warning(message)])
            if self._must_fail_without_comment(report):
                github_runner.annotate([Diagnostic(_PLAN_IS_NOT_POSTED)])
                return 1
        return report.exit_code

    def _must_fail_without_comment(self, report: JobReport) -> bool:
        """Tell whether the job must fail because it could not post its plan on the pull request.

        Merging applies only the changes that keyctl's comment showed, so without the comment the
        merge would apply nothing. With the `strict` input, the job fails to prevent that merge.
        """
        if not self.pull_request or not boolean_input("strict") or report.plan is None:
            return False
        if report.plan.live.is_offline:
            return False  # A fork's pull request is planned offline, and can never get a comment.
        return bool(report.plan.all_review_steps)  # Whether any change needs approval.

    def _post_comment_or_issue(self, report: JobReport, page: Page) -> None:
        """Publish the report as a comment on the run's pull requests, or in a GitHub issue."""
        if not boolean_input("comment"):
            return

        text = page.render(self._comment_size_limit())
        if self.pull_request:
            self._update_plan_comment(self.pull_request, text)
        if self.command == "apply":  # Report the result on the pull requests that were just merged.
            for number in self.recent_merges.pull_requests_to_notify():
                self.project.write_comment(number, self.command, text)
        if self.runs_check_on_branch:  # This run has no pull request to comment on.
            check_issue.update_check_issue(self.project, report, self._report_heading())

    def _update_plan_comment(self, pull_request: int, plan_text: str) -> None:
        """Show the plan in a comment on a pull request, or withdraw the plan that is shown there.

        After the merge, keyctl applies the changes in that comment. So if this job skipped its plan
        or planned offline, an earlier plan must not remain in the comment.
        """
        reason = self.reason_to_limit_plan
        if reason:
            notice = f"{self._report_heading()}\n\n{reason.explanation}"
            self.project.withdraw_plan_comment(pull_request, notice)
        else:
            self.project.write_comment(pull_request, self.command, plan_text)

    def _comment_size_limit(self) -> Room:
        """Return a GitHub comment's size limit, and the note to show if a report is cut to fit."""
        summary = "job's summary"
        run_url = self._workflow_run_url()
        if run_url:
            summary = f"[{summary}]({run_url})"
        return Room(
            MAX_TEXT_BYTES, name="a comment", where_the_rest_is=f"See the {summary} for the rest."
        )

    def _report_heading(self) -> str:
        shown_path = markdown_page.code(self.manifest_path[-_LONGEST_PATH_IN_HEADING:])
        return f"keyctl {self.command} for {shown_path}"


def _chosen_command() -> str:
    """Return the command that the Action is to run. A `revoke` input overrides `command`."""
    if text_input("revoke"):
        return "revoke"
    return text_input("command") or "plan"


def _whole_plan_digest_input() -> str | None:
    """Return the Action's `digest` input if it is meant to approve a whole plan, or else None.

    A digest is a hash of planned changes. The input may instead be empty, or list shorter digests
    that approve one key each.
    """
    digest_input = text_input("digest")
    if _ZERO_OR_MORE_KEY_DIGESTS.fullmatch(digest_input):
        return None
    return digest_input


def _preview_merge(workspace: Workspace, offline_reason: ReasonToLimitPlan | None) -> JobReport:
    """Run the plan job, which shows what merging the pull request would change.

    With an `offline_reason`, such as missing credentials, plan without reading the live keys.
    """
    kind = RunKind.MERGE_PREVIEW_WITH_ROTATIONS
    if boolean_input("no-rotate"):
        kind = RunKind.MERGE_PREVIEW

    options = PlanOptions(kind=kind)
    strict = boolean_input("strict")
    if offline_reason is None:
        return jobs.plan(workspace, options, strict=strict, refresh=boolean_input("refresh"))

    report = jobs.plan(workspace, options, strict=strict, refresh=False)
    return report._replace(page=Page.joined(offline_reason.explanation, report.page))


def main(step_name: str) -> int:
    """Run one step of the GitHub Action, and return its exit code."""
    try:
        action = Action()
        steps = {"prepare": action.prepare, "run": action.run, "rescue": action.rescue}
        run_step = steps[step_name]
        return run_step()
    except KeyctlError as error:
        message = mask(str(error))
        github_runner.annotate([Diagnostic(message)])
        return 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
