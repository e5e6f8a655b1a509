"""Keeps questions about a shallow clone's history from getting wrong answers.

Git takes each commit at which a shallow clone's history is cut off for a commit without parents. A
CI runner that reuses its workspace has such a cut at every commit that an earlier job checked out,
and an ordinary fetch leaves those cuts in place.
"""

import re
from collections.abc import Callable

from reconciler.system.branch import FETCH, run_with_retries
from reconciler.system.git import Git

# How many commits each fetch adds behind a cut. Usually the first fetch is enough.
_DEEPENING_STEPS = (50, 1_000, 1_000_000_000)


def is_shallow(git: Git) -> bool:
    return git.ask("rev-parse", "--is-shallow-repository") == "true"


def parents_of(git: Git, commit: str) -> list[str]:
    """Return a commit's parents, even those that a shallow clone lacks or hides."""
    headers, _, _message = git("cat-file", "commit", commit).partition("\n\n")
    return re.findall(r"^parent (\w+)$", headers, re.MULTILINE)


def is_cut(git: Git, commit: str) -> bool:
    """Return whether a commit has parents that Git does not see, because the clone is shallow."""
    visible_parents = git("rev-parse", f"{commit}^@")
    return not visible_parents and bool(parents_of(git, commit))


def has_hidden_history(git: Git, commit: str) -> bool:
    """Return whether a shallow clone lacks some of a commit's ancestors."""
    if not is_shallow(git):
        return False
    # These commits seem to have no parents. Each is a true first commit, or is where the shallow
    # clone cuts the history off.
    oldest_commits = git("rev-list", "--max-parents=0", commit, "--")
    return any(is_cut(git, oldest_commit) for oldest_commit in oldest_commits.split())


def commits_beyond_checkout(git: Git, tip: str) -> list[str]:
    """Return the arguments for `git rev-list` that select the commits which a pull would bring.

    `tip` is a branch's latest commit. Unlike `HEAD..tip`, these arguments also leave out the
    history of HEAD's parents where a shallow clone hides that they are its parents.
    """
    return ["--ignore-missing", tip, "--not", "HEAD", *parents_of(git, "HEAD")]


def may_lack_commits_up_to(git: Git, tip: str) -> bool:
    """Return whether a shallow clone may lack some commits between HEAD and a branch's `tip`.

    That is so if the history, followed back from `tip`, is cut off before it joins HEAD's history.
    """
    if not is_shallow(git):
        return False
    range_from_head_to_tip = commits_beyond_checkout(git, tip)  # Arguments like `HEAD..tip`.
    # These commits seem to have no parents. Each is a true first commit, or is where the shallow
    # clone cuts the history off.
    oldest_commits = git("rev-list", "--max-parents=0", *range_from_head_to_tip)
    return any(is_cut(git, commit) for commit in oldest_commits.split())


def may_be_ahead_of_checkout(git: Git, tip: str) -> bool:
    """Return False if a branch's tip seems to be a leftover from before the checked-out commit.

    Where a cut hides which commit came first, their dates decide. This makes no request.
    """
    if not may_lack_commits_up_to(git, tip):
        return True
    return _commit_timestamp(git, tip) >= _commit_timestamp(git, "HEAD")


def _commit_timestamp(git: Git, commit: str) -> int:
    return int(git("log", "--no-show-signature", "-1", "--format=%ct", commit, "--"))


def deepen_to_checkout(git: Git, *, branch: str, tip: str) -> None:
    """Fetch any commits that a shallow clone lacks between a remote branch's tip and HEAD."""
    deepen_while(git, branch, lambda: may_lack_commits_up_to(git, tip))


def deepen_while(git: Git, branch: str, needs_more_history: Callable[[], bool]) -> None:
    """Fetch ever older commits into a shallow clone, until `needs_more_history` returns False."""
    ref = branch if branch == "HEAD" else f"refs/heads/{branch}"
    for commit_count in _DEEPENING_STEPS:
        if not needs_more_history():
            return
        # The empty `--refmap=` keeps Git from updating a tracking branch such as `origin/main`.
        run_with_retries(git, *FETCH, f"--deepen={commit_count}", "--refmap=", git.remote, ref)
