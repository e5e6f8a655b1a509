"""Compares one file in the checkout with the same file on another branch.

Contents are compared rather than commits, because a squash merge gives an edit another commit. A
version of a file is the hash of its content, or None where a commit lacks the file.
"""

from enum import Enum, auto

from reconciler.system import history
from reconciler.system.git import Git, GitError

_MAX_VERSIONS_SEARCHED = 100


class Age(Enum):
    """How a file in the checkout stands to the same file on another branch."""

    CURRENT = auto()  # The checkout has seen the branch's version, and may have edited it since.
    BEHIND = auto()  # The branch has an edit that the checkout has never seen.
    SUPERSEDED = auto()  # The branch has squashed the checkout's edit in, and changed it since.


def age_of_file(git: Git, path: str, *, other_commit: str) -> Age:
    """Tell whether the checkout's copy of a file is up to date with another branch.

    `other_commit` is the other branch's latest commit. `git` must run in the repository's root.
    Raise GitError if the clone has too little history to tell.
    """
    other_version = version_at(git, other_commit, path)
    own_version = version_at(git, "HEAD", path)
    if other_version == own_version:
        return Age.CURRENT
    if other_version and other_version == git.ask("hash-object", "--", path):
        return Age.CURRENT  # The file on disk, with its uncommitted edits, equals the branch's.

    fork_point = _find_fork_point(git, other_commit)
    if fork_point is not None:
        return _age_since_split(
            git, path, fork_point=fork_point, other_commit=other_commit, other_version=other_version
        )

    # No common commit is visible, as in a shallow clone.
    if own_version in _versions_in(git, other_commit, path):
        return Age.BEHIND  # The other branch once had this very file, and has replaced it.
    raise GitError(
        f"this checkout is too shallow, or shares no commit with the branch on {git.remote}."
    )


def _age_since_split(
    git: Git, path: str, *, fork_point: str, other_commit: str, other_version: str | None
) -> Age:
    """Tell whether the checkout's copy of a file is up to date with a branch that it split from.

    Say the file said A at the split (`fork_point`), and the checkout changed it to B.
    `other_version` is the hash of what the other branch has now.
    """
    newest_on_both = _latest_shared_version(git, path, fork_point=fork_point, other=other_commit)
    if newest_on_both == other_version:
        return Age.CURRENT  # The other branch has A or B, and the checkout has seen both.
    if newest_on_both == version_at(git, fork_point, path):
        return Age.BEHIND  # The other branch went from A straight to a new C.
    return Age.SUPERSEDED  # The other branch merged B, and then went on to a new C.


def version_at(git: Git, commit: str, path: str) -> str | None:
    """Return the hash of a file's content at a commit, or None if the commit lacks the file."""
    return git.ask("rev-parse", "--verify", "--quiet", f"{commit}:{path}")


def _latest_shared_version(git: Git, path: str, *, fork_point: str, other: str) -> str | None:
    """Return the hash of the newest content of a file that both HEAD and `other` have ever had.

    Usually that is the content at `fork_point`, where the two branches split. It is newer if an
    edit from HEAD's branch was copied to the other branch, as a squash merge does.
    """
    other_versions = _versions_in(git, f"{fork_point}..{other}", path)
    for version in _versions_in(git, f"{fork_point}..HEAD", path):
        if version in other_versions:
            return version
    return version_at(git, fork_point, path)


def _versions_in(git: Git, revisions: str, path: str) -> list[str | None]:
    """Return the versions that a range of commits gave to a file, the newest first."""
    commits = git("rev-list", f"--max-count={_MAX_VERSIONS_SEARCHED}", revisions, "--", path)
    return [version_at(git, commit, path) for commit in commits.split()]


def _find_fork_point(git: Git, other_commit: str) -> str | None:
    """Return the latest commit that the checkout shares with another branch, or None if unknown."""
    # In a shallow clone, `merge-base` may not see the parents of HEAD. So try each parent too.
    for commit in ["HEAD", *history.parents_of(git, "HEAD")]:
        fork_point = git.ask("merge-base", commit, other_commit)
        if fork_point:
            return fork_point
    return None
