"""What the Action does through GitHub's API: comments, pull requests, and the check's issue."""

import hashlib
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple
from urllib.parse import urlencode

from reconciler.core.clock import parse_time
from reconciler.core.errors import KeyctlError
from reconciler.model.keys import Json
from reconciler.system.github import GitHub
from reconciler.system.github_retries import GitHubError

# GitHub takes 65,536 characters in a body. The rest is room for keyctl's marker or for a notice.
MAX_TEXT_BYTES = 65_000
_LONGEST_TEXT_IN_TITLE = 200  # GitHub takes 256 characters in a title.
_PAGE_SIZE = 100
_COMMITS_TO_SEARCH = 30  # How many of the manifest's latest commits a merge looks for reviews in.
_WORKFLOW_BOT_LOGIN = "github-actions[bot]"
_PERMISSION_ADVICE = (
    "To comment, the token needs `pull-requests: write`, which a pull request from a fork never "
    "gets. To report a check in an issue, the token needs `issues: write`."
)
# No line of a plan begins with text from outside keyctl, so only keyctl can have written these.
_CHANGE_HASHES_LINE = re.compile("^<!-- keyctl keys: (?P<hashes>[0-9a-f ]*) -->\r?$", re.MULTILINE)
_PLAN_DIGEST_LINE = re.compile("^Digest: `([0-9a-f]{64})`\r?$", re.MULTILINE)


class CheckIssue(NamedTuple):
    """The open issue about what `keyctl check` has found."""

    number: int
    body: str  # Without the first line, by which keyctl recognizes the issue.


class GitHubProject:
    """The pull requests, comments and issues about one manifest in a GitHub repository."""

    def __init__(self, github: GitHub, repository_name: str, manifest_path: str) -> None:
        self._github = github
        self._repository_name = repository_name  # As OWNER/NAME.
        self._manifest_path = manifest_path

    def pull_requests_that_merged(self, commit: str, branch: str) -> list[int]:
        """Return the numbers of the pull requests that brought a commit onto a branch.

        The pull request that was merged first comes first.
        """
        merged_pulls = []
        for pull in self._call("GET", f"commits/{commit}/pulls"):
            # A stacked pull request finally lands on its stack's base branch, and not on its own.
            if pull.get("merged_at") and _final_branch(pull) == branch:
                merged_pulls.append(pull)

        merged_pulls.sort(key=lambda pull: str(pull["merged_at"]))
        return [int(pull["number"]) for pull in merged_pulls]

    def latest_manifest_commits(self, head_commit: str) -> dict[str, datetime]:
        """Return the latest commits that edited the manifest, each with the time when it was made.

        The search ends at `head_commit`. The oldest commit comes first.
        """
        query = {"sha": head_commit, "path": self._manifest_path, "per_page": _COMMITS_TO_SEARCH}
        newest_first = self._call("GET", f"commits?{urlencode(query)}")
        return {commit["sha"]: _time_of_commit(commit) for commit in reversed(newest_first)}

    def reviewed_digests(self, pull_request: int, *, accept_plan_digest: bool) -> list[str]:
        """Return hashes that identify the changes which a pull request's reviewers were shown.

        keyctl posts its plan as a comment, with a hash (digest) of each change in a hidden line. An
        earlier release posted one hash of the whole plan, which counts only if
        `accept_plan_digest`.
        """
        comment = self._find_comment(pull_request, command="plan")
        if comment is None:
            return []

        hashes_line = _CHANGE_HASHES_LINE.search(comment["body"])
        if hashes_line:
            return hashes_line["hashes"].split()
        if accept_plan_digest:
            return _PLAN_DIGEST_LINE.findall(comment["body"])
        return []

    def write_comment(self, pull_request: int, command: str, text: str) -> None:
        """Post a comment on a pull request, or update the one for this manifest and command."""
        content = {"body": f"{self._marker(command)}\n{text}"}
        earlier_comment = self._find_comment(pull_request, command)
        if earlier_comment:
            self._call("PATCH", f"issues/comments/{int(earlier_comment['id'])}", content)
        else:
            self._create(
                f"issues/{pull_request}/comments",
                content,
                find_created=lambda: self._find_comment(pull_request, command),
            )

    def withdraw_plan_comment(self, pull_request: int, notice: str) -> None:
        """Replace the plan in keyctl's comment with a notice, if the pull request has a plan."""
        if self._find_comment(pull_request, command="plan"):
            self.write_comment(pull_request, "plan", notice)

    def find_check_issue(self) -> CheckIssue | None:
        """Return the open issue that `keyctl check` wrote for this manifest, if there is one."""
        open_issues = self._list_all("issues", state="open")
        issue = self._find_keyctl_post(open_issues, command="check")
        if issue is None:
            return None
        _marker, _, body = str(issue["body"]).partition("\n")
        return CheckIssue(int(issue["number"]), body)

    def open_check_issue(self, body: str) -> None:
        title = f"keyctl: {self._manifest_path[-_LONGEST_TEXT_IN_TITLE:]} needs attention"
        content = {"title": title, "body": f"{self._marker('check')}\n{body}"}
        self._create("issues", content, find_created=self.find_check_issue)

    def edit_check_issue(self, issue: CheckIssue, body: str) -> None:
        self._call("PATCH", f"issues/{issue.number}", {"body": f"{self._marker('check')}\n{body}"})

    def comment_on_check_issue(self, issue: CheckIssue, text: str) -> None:
        """Add a comment to the GitHub issue in which `keyctl check` reports its findings.

        If GitHub's reply is lost, look whether the comment was created, so as not to post it twice.
        """
        path = f"issues/{issue.number}/comments"
        # An earlier comment may have the same text, and must not be taken for the new one.
        earlier_ids = {comment["id"] for comment in self._list_all(path)}

        def find_new_comment() -> Json | None:
            """Return the comment just posted: it has this text, and did not exist before."""
            for comment in self._list_all(path):
                has_same_text = str(comment.get("body")).strip() == text.strip()
                if has_same_text and comment["id"] not in earlier_ids:
                    return comment
            return None

        self._create(path, {"body": text}, find_created=find_new_comment)

    def close_check_issue(self, issue: CheckIssue) -> None:
        self._call("PATCH", f"issues/{issue.number}", {"state": "closed"})

    def open_or_update_pull_request(self, branch: str, base: str, commit_message: str) -> str:
        """Make sure that a branch has a pull request with this message, and return its link."""
        title, _, description = commit_message.partition("\n")
        content = {"title": title[:_LONGEST_TEXT_IN_TITLE], "body": _pull_request_body(description)}

        pull = self._find_open_pull_request(branch)
        if pull:
            self._call("PATCH", f"pulls/{int(pull['number'])}", content)
            return str(pull["html_url"])

        new_pull = self._create(
            "pulls",
            {**content, "head": branch, "base": base},
            find_created=lambda: self._find_open_pull_request(branch),
        )
        return str(new_pull["html_url"])

    def _find_open_pull_request(self, branch: str) -> Json | None:
        """Return the open pull request that proposes to merge a branch, if there is one."""
        owner = self._repository_name.partition("/")[0]
        open_pulls = self._call("GET", f"pulls?state=open&head={owner}:{branch}")
        return next(iter(open_pulls), None)

    def _marker(self, command: str) -> str:
        """Return the hidden first line by which keyctl recognizes its comment or issue later."""
        return f"<!-- keyctl {command} {short_hash(self._manifest_path)} -->"

    def _find_comment(self, pull_request: int, command: str) -> Json | None:
        """Return the comment that keyctl wrote on a pull request for this manifest and command."""
        comments = self._list_all(f"issues/{pull_request}/comments")
        return self._find_keyctl_post(comments, command)

    def _find_keyctl_post(self, posts: Iterator[Json], command: str) -> Json | None:
        """Return the first of these comments or issues that keyctl wrote for a command.

        Anyone can paste keyctl's marker, and so can other bots, so the author must match too.
        """
        for post in posts:
            has_marker = str(post.get("body")).startswith(self._marker(command))
            if has_marker and self._is_written_by_keyctl(post):
                return post
        return None

    def _is_written_by_keyctl(self, post: Json) -> bool:
        """Return whether a comment or issue was posted by an account that keyctl posts as.

        That is either the GitHub Actions bot, or the owner of the token that keyctl was given.
        """
        user = post.get("user") or {}
        author = user.get("login")
        if not author:
            return False
        if author == _WORKFLOW_BOT_LOGIN:
            return True
        # This property asks GitHub, and raises during an outage. That is better than a wrong False,
        # which would make keyctl overlook its own comment.
        token_owner = self._token_login
        return bool(author == token_owner)

    @cached_property
    def _token_login(self) -> str | None:
        """The login of the person or app that owns the token, or None if GitHub refuses to say."""
        login = self._fetch_login_of_person()
        if login is not None:
            return login
        return self._fetch_login_of_app()

    def _fetch_login_of_person(self) -> str | None:
        """Return the login of the person who owns the token, or None if GitHub refuses to say."""
        with suppress(KeyError, TypeError):  # There is no reply, or the reply has no login.
            return str(self._call_unless_refused("GET", "/user")["login"])
        return None

    def _fetch_login_of_app(self) -> str | None:
        """Return the login of the app that owns the token, or None if GitHub refuses to say."""
        with suppress(KeyError, TypeError):  # There is no reply, or the reply has no login.
            # Only GraphQL answers for an app's token.
            reply = self._call_unless_refused("POST", "/graphql", {"query": "{viewer{login}}"})
            # GraphQL reports its rate limit in a reply with the status 200.
            if "errors" in reply and "RATE_LIMIT" in str(reply["errors"]):
                raise KeyctlError("the token has used up GitHub's rate limit. Try again later.")
            return str(reply["data"]["viewer"]["login"])
        return None

    def _call_unless_refused(self, method: str, path: str, body: Json | None = None) -> Any:
        """Send a request to GitHub, and return the reply, or None if GitHub refuses the request.

        A temporary failure, such as an outage, is raised, so that it is not taken for a refusal.
        """
        no_permission_advice = ""  # The user never sees a refusal, so it needs no advice.
        try:
            return self._github.call(method, path, body, needs=no_permission_advice)
        except GitHubError as error:
            is_temporary = error.passing_fault is not None
            if is_temporary:
                raise
            return None

    def _list_all(self, path: str, **filters: str) -> Iterator[Json]:
        """Yield every entry of a paged listing. A page is requested only when it is needed."""
        for page in count(1):
            query = urlencode({**filters, "per_page": _PAGE_SIZE, "page": page})
            entries = self._call("GET", f"{path}?{query}")
            yield from entries
            if len(entries) < _PAGE_SIZE:
                return

    def _call(self, method: str, path: str, body: Json | None = None) -> Any:
        """Send a request to a path under this repository in GitHub's API, and return the reply."""
        full_path = f"/repos/{self._repository_name}/{path}"
        return self._github.call(method, full_path, body, needs=_PERMISSION_ADVICE)

    def _create(self, path: str, content: Json, *, find_created: Callable[[], object]) -> Any:
        """Create a comment, an issue or a pull request at a path under this repository.

        If GitHub's answer is lost, `find_created` looks whether the new object exists.
        """
        full_path = f"/repos/{self._repository_name}/{path}"
        return self._github.create(
            full_path, content, needs=_PERMISSION_ADVICE, find_created=find_created
        )


def _pull_request_body(commit_description: str) -> str:
    """Put a commit's description into a code fence, without any last lines that do not fit."""
    description_bytes = commit_description.encode()
    if len(description_bytes) <= MAX_TEXT_BYTES:
        return f"````\n{commit_description}\n````"

    whole_lines, _, _ = description_bytes[:MAX_TEXT_BYTES].rpartition(b"\n")
    notice = "> **Truncated to fit a pull request.** The commit's message has all of it."
    return f"````\n{whole_lines.decode()}\n````\n\n{notice}"


def _final_branch(pull: Json) -> str:
    """Return the branch that merging a pull request changes.

    In a stack, a pull request's base is the branch below it. But GitHub merges it into the base of
    the whole stack, and holds it to that branch's rules for reviews.
    """
    stack_or_pull = pull.get("stack") or pull
    return str(stack_or_pull["base"]["ref"])


def _time_of_commit(commit: Json) -> datetime:
    """Return when a commit in GitHub's listing was made, or a time long ago if that is unknown."""
    try:
        return parse_time(commit["commit"]["committer"]["date"])
    except (KeyError, TypeError, ValueError):
        return datetime.fromtimestamp(0, UTC)


def short_hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
