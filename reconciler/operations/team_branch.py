"""Finds the team's branch: the remote branch from which a manifest is applied."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from reconciler.model.pipeline_names import PipelineNames
from reconciler.system.ci import has_sign_of_ci
from reconciler.system.git import Git
from reconciler.system.remote import RemoteBranches

# Where `init` writes the job that applies a manifest, and how that job names its branch.
_BRANCH_PATTERNS_BY_PIPELINE_FILE = {
    ".github/workflows/{prefix}-apply.yml": r"github\.ref == 'refs/heads/([^']+)'",
    ".gitlab/{prefix}.yml": r'\$CI_COMMIT_BRANCH == "([^"]+)"',
}


class TeamBranch(NamedTuple):
    """A remote branch from which the team may be applying the manifest."""

    name: str
    is_guess: bool
    is_binding: bool  # A checkout that is behind this branch is refused, and not only warned.


def find_team_branches(
    git: Git, branches: RemoteBranches, *, root: Path, manifest_path: str
) -> list[TeamBranch]:
    """Choose the remote branches to compare with, to learn whether this checkout is outdated.

    Being behind any of these branches causes a warning. Being behind one marked `is_binding` also
    blocks an apply that has no reviewed plan.
    """
    declared_name = _first_on_remote([_declared_branch(git, root, manifest_path)], branches)
    if has_sign_of_ci():
        return _branches_for_ci_job(git, branches, declared_name)
    if git.ask("branch", "--show-current"):
        return _branches_outside_ci(git, branches, declared_name)

    # No branch is checked out. This may be a job on an unknown CI host, so only warn.
    name = declared_name or _default_branch(branches)
    if name is None:
        return []
    return [TeamBranch(name, is_guess=name != declared_name, is_binding=False)]


def _branches_for_ci_job(
    git: Git, branches: RemoteBranches, declared_name: str | None
) -> list[TeamBranch]:
    """List the remote branches that a CI job's checkout should be up to date with.

    `declared_name` is the team's main branch, if the team has declared one.
    """
    names = _branch_names_for_ci_job(git, branches, declared_name)
    triggering_branch = _branch_that_started_job(git)

    team_branches = []
    for name in names:
        is_guess = name != declared_name  # keyctl picked this branch without the team's word.
        # A job may apply a tag or an older commit on purpose. So an outdated checkout is an error
        # only on the branch that triggered the job.
        refuses_outdated_checkout = name == triggering_branch
        team_branches.append(TeamBranch(name, is_guess, is_binding=refuses_outdated_checkout))
    return team_branches


def _branch_names_for_ci_job(
    git: Git, branches: RemoteBranches, declared_name: str | None
) -> list[str]:
    """Name the branch that a CI job runs for, and the team's main branch (`declared_name`).

    If neither is known, name the remote's default branch instead.
    """
    job_branch = _first_on_remote(_guesses_at_job_branch(git, branches), branches)
    if job_branch or declared_name:
        return _distinct_names(job_branch, declared_name)
    return _distinct_names(_default_branch(branches))


def _branches_outside_ci(
    git: Git, branches: RemoteBranches, declared_name: str | None
) -> list[TeamBranch]:
    """List the remote branches that a checkout on a user's own machine must be up to date with.

    `declared_name` is the team's main branch, if the team has declared one. Every result has
    `is_binding` set, so that an outdated checkout gets an error instead of a warning.
    """
    if declared_name:
        return [TeamBranch(declared_name, is_guess=False, is_binding=True)]

    # The team has declared no main branch, so guess.
    names = _distinct_names(_upstream_with_unseen_commits(git, branches), _default_branch(branches))
    return [TeamBranch(name, is_guess=True, is_binding=True) for name in names]


def _distinct_names(*names: str | None) -> list[str]:
    """Return these names in order, without None and without repeats."""
    return [name for name in dict.fromkeys(names) if name]


def _default_branch(branches: RemoteBranches) -> str | None:
    """Return the remote's default branch, or else "main" or "master" if the remote has either."""
    return _first_on_remote([branches.default_name, "main", "master"], branches)


def _first_on_remote(names: list[str | None], branches: RemoteBranches) -> str | None:
    """Return the first of these branch names that the remote has, or None if it has none."""
    for name in names:
        if name and name in branches.tips:
            return name
    return None


def _declared_branch(git: Git, root: Path, manifest_path: str) -> str | None:
    """Return the branch from which the team says that it applies the manifest, or None.

    The team says so with `git config keyctl.branch NAME`, or in the CI pipeline file that keyctl
    generated. `root` is the repository's top folder.
    """
    configured_branch = git.ask("config", "keyctl.branch")
    if configured_branch:
        return configured_branch

    prefix = PipelineNames(manifest_path).prefix
    for file_name, pattern in _BRANCH_PATTERNS_BY_PIPELINE_FILE.items():
        pipeline_file = root / file_name.format(prefix=prefix)
        match = re.search(pattern, _text_or_nothing(pipeline_file))
        if match:
            return match[1]
    return None


def _text_or_nothing(file: Path) -> str:
    """Return the text of a regular file, or an empty string if there is none to read."""
    with suppress(OSError):
        if file.is_file():
            return file.read_text(encoding="utf-8", errors="replace")
    return ""


def _upstream_with_unseen_commits(git: Git, branches: RemoteBranches) -> str | None:
    """Return the current branch's upstream if it has commits that the user has not seen, or None.

    The upstream is the remote branch of the same name, or else the one that `git pull` would merge.
    """
    local_name = git("branch", "--show-current")
    pulled_ref = git.ask("config", f"branch.{local_name}.merge") or ""
    upstream = _first_on_remote([local_name, pulled_ref.removeprefix("refs/heads/")], branches)

    # The reflog lists every commit that the local branch has pointed to, even before a rebase.
    reflog = git.ask("rev-list", "--walk-reflogs", f"refs/heads/{local_name}", "--") or ""
    seen_commits = reflog.split()
    if upstream and branches.tips[upstream] not in seen_commits:
        return upstream
    return None


def _branch_that_started_job(git: Git) -> str | None:
    """Return the branch whose commit this GitHub or GitLab job is running for, if there is one.

    There is none for a tag or a pull request, or if the job has checked out another commit.
    """
    starting_commit = os.environ.get("GITHUB_SHA") or os.environ.get("CI_COMMIT_SHA")
    if starting_commit and starting_commit != git.ask("rev-parse", "HEAD"):
        return None

    github_ref = os.environ.get("GITHUB_REF", "")
    if github_ref.startswith("refs/heads/"):
        return github_ref.removeprefix("refs/heads/")
    return os.environ.get("CI_COMMIT_BRANCH")


def _guesses_at_job_branch(git: Git, branches: RemoteBranches) -> list[str | None]:
    """List guesses at the branch that this CI job runs for, the likeliest first.

    A guess is None or empty if its source has no answer.
    """
    names = [
        # A pull request's job counts as running for the branch that it would be merged into.
        os.environ.get("GITHUB_BASE_REF"),
        os.environ.get("CI_MERGE_REQUEST_TARGET_BRANCH_NAME"),
        _branch_that_started_job(git),
        git.ask("branch", "--show-current"),
    ]
    # CI often checks out a commit and no branch, so also try each branch that ends at that commit.
    checked_out_commit = git.ask("rev-parse", "HEAD")
    names += [name for name, commit in branches.tips.items() if commit == checked_out_commit]
    return names
