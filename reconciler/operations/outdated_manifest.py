"""Finds out whether the team's branch has a newer manifest than this checkout.

A state in Git or S3 is always current, even on a laptop that has not pulled. A plan from that
laptop's old manifest would propose to undo whatever colleagues have merged since.
"""

import os
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from reconciler.core import paths
from reconciler.core.errors import Diagnostic, KeyctlError, warning
from reconciler.core.shell import quote_argument
from reconciler.core.text import sanitize
from reconciler.manifest import source
from reconciler.operations.environments import Environment
from reconciler.operations.team_branch import TeamBranch, find_team_branches
from reconciler.remedies.team_remote import how_to_choose_remote
from reconciler.system import file_history, remote
from reconciler.system.background import in_background
from reconciler.system.ci import has_sign_of_ci
from reconciler.system.clone import Clone
from reconciler.system.file_history import Age
from reconciler.system.git import Git, GitError


class Comparison(NamedTuple):
    """What is known of the manifest's age. The default says that there is nothing to report."""

    is_outdated: bool = False  # If so, the manifest must not be applied without a review.
    message: str = ""  # Whole sentences. A manifest that only may be outdated has a message too.

    @property
    def warnings(self) -> list[Diagnostic]:
        if not self.message:
            return []
        return [warning(self.message)]


@contextmanager
def warning_if_outdated(environment: Environment) -> Iterator[Future[Comparison]]:
    """Warn the user after the `with` body if the team's Git branch has a newer manifest.

    The comparison with that branch runs in the background, and the `with` statement gives its
    future. Print a command's results after the block, so that the user sees the warning first.
    """
    comparison = in_background(lambda: compare_with_team(environment))
    try:
        yield comparison
    except KeyctlError:
        # Warn here too, since the error's advice may be based on the outdated manifest.
        _warn(environment, comparison.result())
        raise
    _warn(environment, comparison.result())


def advice_to_pull_first(environment: Environment) -> str | None:
    """Return a message that tells the user to update an outdated manifest before they apply it.

    Return None unless the manifest is certainly outdated. This may wait some seconds for the Git
    remote, so do urgent work first.
    """
    comparison = compare_with_team(environment)
    if comparison.is_outdated:
        return comparison.message
    _warn(environment, comparison)  # This prints only if the manifest might be outdated.
    return None


def _warn(environment: Environment, comparison: Comparison) -> None:
    for diagnostic in comparison.warnings:
        environment.reporter.note(str(diagnostic))


def compare_with_team(environment: Environment) -> Comparison:
    """Find out whether the team's Git branch has a newer manifest than this checkout.

    An empty `Comparison` means that there is nothing to report.
    """
    if environment.pipeline:
        return Comparison()  # keyctl's own CI jobs update their checkout before this point.
    if not environment.backend:
        return Comparison()  # The state is a local file, and only a shared state is a danger.
    git = environment.git
    remote_name = "the remote"  # For the message below, in case reading `git.remote` fails.
    try:
        remote_name = git.remote
        if git.ask("remote", "get-url", remote_name) is None:
            return Comparison()  # There is no remote to compare with.
        # If the remote is a fork, the newer manifest may be in the original repository (upstream).
        comparison_with_upstream = _compare_with_upstream(environment)
        if comparison_with_upstream.is_outdated:
            return comparison_with_upstream
        return _compare_with_remote(environment, git)
    except GitError as error:
        file_name = sanitize(str(environment.file))
        return Comparison(
            message=f"cannot tell whether {remote_name} has a newer {file_name}: {error}"
        )


def _compare_with_upstream(environment: Environment) -> Comparison:
    """If `origin` is a fork, find out whether its upstream repository has a newer manifest.

    The fork's old manifest would otherwise be applied to the team's real keys. An empty
    `Comparison` means that there is nothing to report.
    """
    if environment.keeps_state_on_branch:
        return Comparison()  # If keyctl keeps its own records in Git, another check detects forks.
    if has_sign_of_ci():
        return Comparison()  # This check is meant for a person's clone.

    try:
        upstream = Clone(environment.git).find_upstream()  # A guess among the clone's remotes.
        if upstream is None:
            return Comparison()
        comparison = _compare_with_remote(environment, environment.git.with_remote(upstream))
    except GitError:
        return Comparison()  # The upstream is only a guess, so its failures are no reason to warn.

    if not comparison.is_outdated:
        return Comparison()
    # The message says to update from the upstream. Add what to do if `origin` is no fork after all.
    advice = f"If origin is your team's repository, {how_to_choose_remote('origin')} instead."
    return comparison._replace(message=f"{comparison.message} {advice}")


def _compare_with_remote(environment: Environment, git: Git) -> Comparison:
    """Find out whether the remote of `git` has a newer manifest than this checkout.

    If the remote cannot be reached, compare with its branches as they were last fetched.
    """
    try:
        return _compare_with_branches(environment, git.remote, remote.list_branches(git))
    except GitError:
        fetched_branches = remote.last_fetched_branches(git)
        comparison = _compare_with_branches(environment, git.remote, fetched_branches)
        found_newer_manifest = bool(comparison.message)
        if not found_newer_manifest:
            raise  # The remote may have got a newer manifest since the last fetch.
        return comparison


def _compare_with_branches(
    environment: Environment, remote_name: str, branches: remote.RemoteBranches
) -> Comparison:
    """Check whether a remote branch that the team uses has a newer manifest than this checkout.

    The result describes the first such branch. An empty `Comparison` means that none was found.
    """
    root = Path(environment.git("rev-parse", "--show-toplevel"))
    real_file = Path(os.path.realpath(environment.file))
    if not real_file.is_relative_to(root):
        return Comparison()  # The manifest is outside the repository, so no branch has it.

    # If the manifest is a symbolic link, the CI files know it by the link's own path.
    path_in_ci_files = _path_without_following_link(environment.file, root)
    real_path = real_file.relative_to(root).as_posix()

    git = Git(root).with_remote(remote_name)
    for branch in find_team_branches(git, branches, root=root, manifest_path=path_in_ci_files):
        comparison = _compare_with_branch(
            environment, git=git, path=real_path, branch=branch, tip=branches.tips[branch.name]
        )
        if comparison is not None:
            return comparison
    return Comparison()


def _path_without_following_link(file: Path, root: Path) -> str:
    """Return a file's path from `root`. If the file is a symbolic link, that is the link's path."""
    return paths.relative_path(file.parent.resolve() / file.name, root)


def _compare_with_branch(
    environment: Environment, *, git: Git, path: str, branch: TeamBranch, tip: str
) -> Comparison | None:
    """Describe how the manifest at `path` is behind a remote branch, or return None if it is not.

    `tip` is the branch's latest commit.
    """
    remote.download_history(git, branch=branch.name, commit=tip)
    how_to_catch_up = _remedy_if_behind(
        environment, git=git, path=path, team_branch=branch.name, tip=tip
    )
    if how_to_catch_up is None:
        return None  # The manifest is not behind.

    message = _describe_outdated_manifest(
        environment.file, remote_name=git.remote, branch=branch, remedy=how_to_catch_up
    )
    if branch.is_binding:
        return Comparison(is_outdated=True, message=message)  # This blocks an unreviewed apply.
    # Only warn, because a CI job may be applying an older tag on purpose, for example.
    return Comparison(message=message)


def _remedy_if_behind(
    environment: Environment, *, git: Git, path: str, team_branch: str, tip: str
) -> str | None:
    """Tell the user how to get the newer manifest on `team_branch`, or return None if it has none.

    `path` is the manifest's path in the repository, and `tip` is the team's latest commit.
    """
    age = file_history.age_of_file(git, path, other_commit=tip)
    if age is Age.BEHIND:
        return f"Pull first: `{_pull_command(git, team_branch)}`."

    if age is Age.SUPERSEDED:
        # The user's branch was squash-merged, so a pull would treat its old edits as new ones.
        return (
            "This branch was merged already, and a pull would keep edits that your team has "
            f"changed since. Switch to {team_branch}, and pull there."
        )

    if _must_reload_manifest(environment, git=git, path=path, tip=tip):
        return "The file has changed since keyctl read it. Load the manifest again."
    return None


def _must_reload_manifest(environment: Environment, *, git: Git, path: str, tip: str) -> bool:
    """Return whether the manifest in memory differs from both the file and the team's version.

    For example, a long-running program loaded the manifest, and a pull has since replaced the file.
    `tip` is the team's latest commit.
    """
    loaded_text = environment.manifest.text
    if loaded_text == source.read_text_leniently(environment.file):
        return False  # A reload would change nothing.

    loaded_hash = git("hash-object", "--stdin", stdin=loaded_text.encode())
    team_hash = file_history.version_at(git, tip, path)
    if team_hash is None:
        return False  # The team has no version of this manifest to fall behind.
    return team_hash != loaded_hash


def _pull_command(git: Git, branch: str) -> str:
    """Return the command that merges a branch of the team's remote into the checkout."""
    options = "--no-rebase --autostash"
    if git.ask("rev-parse", "--is-shallow-repository") == "true":
        options += " --unshallow"  # A merge needs the commit at which the branches forked.
    return f"git pull {options} {quote_argument(git.remote)} {quote_argument(branch)}"


def _describe_outdated_manifest(
    file: Path, *, remote_name: str, branch: TeamBranch, remedy: str
) -> str:
    message = (
        f"{file} is behind {remote_name}/{branch.name}, which has a newer manifest, so applying "
        f"this one may undo your team's work. {remedy}"
    )
    if branch.is_guess:
        message += (
            " If your team applies from another branch, name it with "
            "`git config keyctl.branch NAME`."
        )
    return sanitize(message)
