"""Finds the team's branch: the branch of `origin` from which a manifest is applied."""

import os
import re
from contextlib import suppress
from pathlib import Path

from reconciler.model.pipeline_names import PipelineNames
from reconciler.operations.environments import is_in_ci
from reconciler.system.git import Git

# Where `init` writes the job that applies a manifest, and how that job names its branch.
_BRANCH_PATTERNS_BY_PIPELINE_FILE = {
    ".github/workflows/{prefix}-apply.yml": r"github\.ref == 'refs/heads/([^']+)'",
    ".gitlab/{prefix}.yml": r'\$CI_COMMIT_BRANCH == "([^"]+)"',
}


def declared_branch(git: Git, *, root: Path, manifest_path: str) -> str | None:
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


def looks_like_ci_job(git: Git) -> bool:
    """Return whether this is a CI job. Some hosts do not set `CI`, but they detach the checkout."""
    return is_in_ci() or not git.ask("branch", "--show-current")


def branches_of_ci_job(git: Git, remote_tips: dict[str, str]) -> list[str]:
    """Return the branches that a hand-written CI job may be running for, the likeliest first.

    Such a job applies from whichever branch the team chose for it. A pull request's job belongs to
    the branch that it would be merged into. A checkout is often detached, so the last resort is any
    branch whose latest commit, in `remote_tips`, is the one that is checked out.
    """
    names = [
        os.environ.get("GITHUB_BASE_REF"),
        os.environ.get("GITHUB_REF", "").removeprefix("refs/heads/"),
        os.environ.get("CI_MERGE_REQUEST_TARGET_BRANCH_NAME"),
        os.environ.get("CI_COMMIT_BRANCH"),
        git.ask("branch", "--show-current"),
    ]
    checked_out_commit = git.ask("rev-parse", "HEAD")
    names += [name for name, commit in remote_tips.items() if commit == checked_out_commit]
    return [name for name in names if name]
