"""Finds out whether the team's branch has a newer manifest than this checkout.

A state in Git or S3 is always current, even on a laptop that has not pulled. A plan from that
laptop's old manifest would propose to undo whatever colleagues have merged since.
"""

import os
import re
import shlex
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, KeyctlError, warning
from reconciler.core.text import sanitize
from reconciler.operations import team_branch
from reconciler.operations.environments import Environment
from reconciler.system import remote
from reconciler.system.background import in_background
from reconciler.system.git import Git, GitError


class Comparison(NamedTuple):
    """What is known of the manifest's age. The default says that there is nothing to report."""

    is_outdated: bool = False
    message: str = ""  # Whole sentences. A manifest that could not be compared has a message too.

    @property
    def warnings(self) -> list[Diagnostic]:
        if not self.message:
            return []
        return [warning(self.message)]


@contextmanager
def warning_if_outdated(environment: Environment) -> Iterator[Future[Comparison]]:
    """Compare the manifest with the team's while the block runs, and then warn the user.

    Print a command's results after the block, so that the warning comes before their advice. The
    warning is also given if the block fails, because an error has advice too.
    """
    comparison = in_background(lambda: compare_with_team(environment))

    def report() -> None:
        for diagnostic in comparison.result().warnings:
            environment.reporter.note(str(diagnostic))

    try:
        yield comparison
    except KeyctlError:
        report()
        raise
    report()


def advice_to_pull_first(environment: Environment) -> str | None:
    """Return the sentences to put before any advice to apply, if the manifest is outdated.

    This never fails, but it may wait some seconds for the remote. So do urgent work first.
    """
    comparison = compare_with_team(environment)
    if not comparison.is_outdated:
        return None
    return comparison.message


def compare_with_team(environment: Environment) -> Comparison:
    """Compare the manifest with the one on the team's branch, where the state is shared.

    A pipeline's job needs no comparison, because it has caught up with its own branch already.
    Without Git, a repository or an `origin`, there is nothing to compare with.
    """
    if environment.pipeline or not environment.backend:
        return Comparison()
    if environment.git.ask("remote", "get-url", "origin") is None:
        return Comparison()

    try:
        return _compare_with_remote(environment)
    except GitError as error:
        file_name = sanitize(str(environment.file))
        return Comparison(message=f"cannot tell whether origin has a newer {file_name}: {error}")


def _compare_with_remote(environment: Environment) -> Comparison:
    """Find out whether the remote has a newer manifest than this checkout.

    If the remote cannot be reached, use the branches as they were last fetched. They can prove
    that the manifest is outdated, but not that it is current, so without such proof Git's error
    is raised.
    """
    try:
        return _compare_with_branches(environment, remote.list_branches(environment.git))
    except GitError:
        fetched_branches = remote.last_fetched_branches(environment.git)
        comparison = _compare_with_branches(environment, fetched_branches)
        if not comparison.is_outdated:
            raise
        return comparison


def _compare_with_branches(environment: Environment, branches: remote.RemoteBranches) -> Comparison:
    """Pick the team's branch from the remote's branches, and compare the manifest with it."""
    root = Path(environment.git("rev-parse", "--show-toplevel"))
    branch = _choose_team_branch(environment, root, branches)
    real_file = Path(os.path.realpath(environment.file))
    if branch is None or not real_file.is_relative_to(root):
        return Comparison()

    git = Git(root)
    tip = branches.tips[branch]
    remote.download_commit(git, branch=branch, commit=tip)
    if not _lacks_edit_of_team(git, real_file.relative_to(root).as_posix(), team_commit=tip):
        return Comparison()

    message = (
        f"{environment.file} is behind origin/{branch}, which has a newer manifest, so applying "
        "this one may undo your team's work. Pull first: "
        f"`git pull --no-rebase --autostash origin {shlex.quote(branch)}`."
    )
    return Comparison(is_outdated=True, message=sanitize(message))


def _choose_team_branch(
    environment: Environment, root: Path, branches: remote.RemoteBranches
) -> str | None:
    """Return the remote's branch from which the team applies, or None if none is likely.

    The first choice is the branch that the Git settings or the generated pipeline name. The second
    is the branch that this CI job runs for, and the last is the remote's default branch.
    """
    git = environment.git
    manifest_path = os.path.relpath(environment.file.parent.resolve() / environment.file.name, root)

    candidates = [team_branch.declared_branch(git, root=root, manifest_path=manifest_path)]
    if team_branch.looks_like_ci_job(git):
        candidates += team_branch.branches_of_ci_job(git, branches.tips)
    candidates += [branches.default_name, "main", "master"]

    for name in candidates:
        if name in branches.tips:
            return name
    return None


def _lacks_edit_of_team(git: Git, path: str, *, team_commit: str) -> bool:
    """Return whether the team has changed a file in a way that this checkout has never seen.

    The checkout's own edits do not count, committed or not. Contents are compared rather than
    commits, because a squash merge gives the same edit another commit.
    """
    team_version = _version_at(git, team_commit, path)
    if team_version == _version_at(git, "HEAD", path):
        return False
    if team_version and team_version == git.ask("hash-object", "--", path):
        return False

    fork_point = _find_fork_point(git, team_commit)
    if team_version == _version_at(git, fork_point, path):
        return False

    # The team may have merged an earlier commit of this checkout's own branch.
    own_commits = git("rev-list", f"{fork_point}..HEAD", "--", path).split()
    return all(_version_at(git, commit, path) != team_version for commit in own_commits)


def _version_at(git: Git, commit: str, path: str) -> str | None:
    """Return the hash of a file's content at a commit, or None if the commit lacks the file."""
    return git.ask("rev-parse", "--verify", "--quiet", f"{commit}:{path}")


def _find_fork_point(git: Git, team_commit: str) -> str:
    """Return the latest commit that the checkout shares with the team's branch.

    In a shallow clone, Git does not follow HEAD to its parents, so they are tried one by one.
    """
    parents = re.findall(r"^parent (\w+)$", git("cat-file", "commit", "HEAD"), re.MULTILINE)
    for commit in ["HEAD", *parents]:
        fork_point = git.ask("merge-base", commit, team_commit)
        if fork_point:
            return fork_point
    raise GitError("this checkout is too shallow, or has no commit of the team's branch.")
