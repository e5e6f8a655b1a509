"""Finds the pull requests behind the manifest's latest commits, which GitHub may list late."""

import time
from datetime import UTC, datetime, timedelta
from functools import cached_property
from itertools import chain
from typing import NamedTuple, Self

from reconciler.core import clock
from reconciler.core.reporting import Reporter
from reconciler.model.keys import Json
from reconciler.pipelines.github_api import GitHubProject
from reconciler.system.background import map_concurrently

# The pauses before keyctl asks again for pull requests. All the commits of a job share them.
PAUSES: tuple[float, ...] = (2, 4, 8, 16, 30)
_RECENT = timedelta(minutes=10)


class Push(NamedTuple):
    """The push that started a job. A merge queue or a stack puts several merges into one push."""

    head_commit: str
    commits: frozenset[str]  # With the head commit.
    pushed_at: datetime

    @classmethod
    def from_event(cls, event: Json, head_commit: str) -> Self:
        """Read the commits and the time of a push from GitHub's event. The time defaults to now."""
        commits = [commit["id"] for commit in event.get("commits") or []]

        pushed_at = clock.now()
        timestamp = event.get("repository", {}).get("pushed_at")
        if isinstance(timestamp, int):
            pushed_at = datetime.fromtimestamp(timestamp, UTC)
        return cls(head_commit, frozenset([head_commit, *commits]), pushed_at)


class RecentMerges:
    """The pull requests that brought the manifest's latest commits, and a job's push, to a branch.

    For some seconds after a merge, GitHub may list no pull request for a commit. The commit then
    looks exactly like one that someone pushed directly.
    """

    def __init__(
        self,
        project: GitHubProject,
        *,
        branch: str,
        checked_out_commit: str,
        push: Push | None,
        reporter: Reporter,
    ) -> None:
        """Prepare to find the pull requests merged into `branch`, up to `checked_out_commit`.

        `push` is the Git push that started this CI job, or None if no push started it.
        """
        self._project = project
        self._branch = branch
        self._checked_out_commit = checked_out_commit
        self._push = push
        self._reporter = reporter
        self._pull_requests_by_commit: dict[str, list[int]] = {}
        self._remaining_pauses = list(PAUSES)  # Seconds to wait before each retry of a look-up.

    def pull_requests(self) -> list[int]:
        """Return the numbers of the pull requests behind the latest commits, oldest first.

        GitHub is asked only about the commits that have not been looked up yet.
        """
        commits = self._commits_to_search()
        self._look_up([commit for commit in commits if commit not in self._pull_requests_by_commit])
        numbers = chain.from_iterable(self._pull_requests_by_commit[commit] for commit in commits)
        return list(dict.fromkeys(numbers))  # Without duplicates, and in the same order.

    def pull_request_that_started_job(self) -> int | None:
        """Return the number of the pull request whose merge started this CI job, if it is known.

        This does not ask GitHub. It uses the answers that `pull_requests()` has already fetched.
        """
        if self._push is None:
            return None
        numbers = self._pull_requests_by_commit.get(self._push.head_commit)
        return numbers[-1] if numbers else None  # The last one was merged most recently.

    def pull_requests_to_notify(self) -> list[int]:
        """Return the pull requests that should get a comment with this CI job's result.

        The push that started the job may merge several pull requests. Choose those that edited the
        manifest. If none did, choose the pull request of the push's last commit.
        """
        if self._push is None:
            return []

        manifest_edits = []
        if len(self._push.commits) > 1:  # With a single commit, there is nothing to choose from.
            manifest_edits = [
                commit for commit in self._manifest_commits if commit in self._push.commits
            ]
        numbers = self._last_pull_requests(manifest_edits)
        return numbers or self._last_pull_requests([self._push.head_commit])

    def _last_pull_requests(self, commits: list[str]) -> list[int]:
        """Return the number of the pull request that merged each commit, without duplicates.

        If several pull requests contain a commit, take the one that was merged last.
        """
        self._look_up(
            [commit for commit in commits if not self._pull_requests_by_commit.get(commit)]
        )
        numbers = []
        for commit in commits:
            numbers_oldest_first = self._pull_requests_by_commit[commit]
            numbers += numbers_oldest_first[-1:]  # A commit may have no pull request at all.
        return list(dict.fromkeys(numbers))

    def new_commits_without_pull_request(self) -> list[str]:
        """Return the new commits for which GitHub has named no pull request so far.

        A commit is new if it is recent, or is part of the push that started this CI job.
        """
        commits = []
        for commit in self._commits_to_search():
            is_new = self._is_in_push(commit) or self._is_recent(commit)
            if is_new and not self._pull_requests_by_commit.get(commit):
                commits.append(commit)
        return commits

    def wait_for_another_pull_request(self) -> bool:
        """Poll GitHub until it names a pull request for a recent commit, and then return True.

        Just after a merge, GitHub may not yet link the commit to its pull request. Return False if
        no recent commit lacks a pull request, or if the retries are used up.
        """
        commits = [
            commit for commit in self.new_commits_without_pull_request() if self._is_recent(commit)
        ]
        while commits and self._remaining_pauses:
            seconds = self._remaining_pauses.pop(0)
            self._reporter.note(
                f"GitHub lists no pull request for {name_commits(commits)} yet. "
                f"Waiting {seconds:.0f} s before asking again."
            )
            time.sleep(seconds)  # No key has changed yet, so the job may safely be cancelled here.

            self._look_up(commits)
            if any(self._pull_requests_by_commit[commit] for commit in commits):
                return True
        return False

    @cached_property
    def _manifest_commits(self) -> dict[str, datetime]:
        """The time of each of the manifest's latest commits, with the oldest commit first."""
        return self._project.latest_manifest_commits(self._checked_out_commit)

    def _commits_to_search(self) -> list[str]:
        """Return the commits whose pull requests keyctl looks up.

        These are the latest commits that edited the manifest, and the last commit of the push that
        started this CI job.
        """
        commits = list(self._manifest_commits)
        if self._push and self._push.head_commit not in commits:
            commits.append(self._push.head_commit)
        return commits

    def _look_up(self, commits: list[str]) -> None:
        """Ask GitHub which pull requests merged these commits, and remember the answers."""
        answers = map_concurrently(
            lambda commit: self._project.pull_requests_that_merged(commit, self._branch), commits
        )
        self._pull_requests_by_commit.update(zip(commits, answers, strict=True))

    def _is_in_push(self, commit: str) -> bool:
        return self._push is not None and commit in self._push.commits

    def _is_recent(self, commit: str) -> bool:
        """Tell whether a commit is so new that GitHub may not have linked its pull request yet."""
        if self._push and self._is_in_push(commit):
            # A commit can be much older than its merge, so prefer the time of the push.
            arrived_at = self._push.pushed_at
        else:
            commit_times = self._manifest_commits
            arrived_at = commit_times[commit]
        return clock.now() - arrived_at < _RECENT


def name_commits(commits: list[str]) -> str:
    """Name the last of some commits for a message, and count the others."""
    name = f"commit {commits[-1][:7]}"
    if len(commits) == 1:
        return name
    return f"{name} and {len(commits) - 1} more"
