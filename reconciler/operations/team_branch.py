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
    # Each of these two lists has at most one name. The team declares its branch with `git config
    # keyctl.branch`, or in the CI pipeline that keyctl generated.
    declared_names = _first_on_remote([_declared_branch(git, root, manifest_path)], branches)
    default_names = _first_on_remote([branches.default_name, "main", "master"], branches)

    if has_sign_of_ci():
        # A CI job may apply a tag or an older commit on purpose. So only the branch that started
        # the job can block it.
        job_names = _first_on_remote(_branches_of_ci_job(git, branches), branches)
        names_to_compare = (job_names + declared_names) or default_names
        binding_names = [_branch_that_started_job(git)]
    elif git.ask("branch", "--show-current"):
        # A person is working on a branch, and should be up to date with every branch compared.
        names_to_compare = declared_names or (
            _upstream_with_unseen_commits(git, branches) + default_names
        )
        binding_names = list(names_to_compare)
    else:
        # No branch is checked out. This may be a job on an unknown CI host, so only warn.
        names_to_compare = declared_names or default_names
        binding_names = []

    return [
        TeamBranch(name, is_guess=name not in declared_names, is_binding=name in binding_names)
        for name in dict.fromkeys(names_to_compare)
    ]


def _first_on_remote(names: list[str | None], branches: RemoteBranches) -> list[str]:
    """Return a list with the first of these branches that the remote has, or an empty list."""
    existing_names = [name for name in names if name and name in branches.tips]
    return existing_names[:1]


def _declared_branch(git: Git, root: Path, manifest_path: str) -> str | None:
    """Return the branch that the user's Git settings or the generated pipeline name, if any.

    `git config keyctl.branch NAME` is for a team without a generated pipeline. `manifest_path` is
    relative to `root`, the repository's top folder.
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


def _upstream_with_unseen_commits(git: Git, branches: RemoteBranches) -> list[str]:
    """Find out whether someone has pushed commits to the user's branch that the user has not seen.

    If so, return a list with that remote branch's name. Otherwise return an empty list.
    """
    local_name = git("branch", "--show-current")
    # The remote branch has the same name, or else is the one that `git pull` would merge.
    upstream_ref = git.ask("config", f"branch.{local_name}.merge") or ""
    names = _first_on_remote([local_name, upstream_ref.removeprefix("refs/heads/")], branches)

    # The reflog lists every commit that the local branch has pointed to. If the remote's latest
    # commit is among them, the user has seen that commit, even if they have rebased since.
    reflog = git.ask("rev-list", "--walk-reflogs", f"refs/heads/{local_name}", "--") or ""
    return [name for name in names if branches.tips[name] not in reflog.split()]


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


def _branches_of_ci_job(git: Git, branches: RemoteBranches) -> list[str | None]:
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
