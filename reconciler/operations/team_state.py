"""Finds out whether a state file in Git has missed a key's replacement on the team's branch."""

import os
from contextlib import suppress
from pathlib import Path

from reconciler.core import paths
from reconciler.core.errors import KeyctlError
from reconciler.model.state import State
from reconciler.operations.environments import Environment
from reconciler.operations.team_branch import find_team_branches
from reconciler.state import document
from reconciler.system import remote
from reconciler.system.git import Git, GitError


def find_branch_without_key(environment: Environment, state: State, key_id: str) -> str | None:
    """Return a remote branch that shows a teammate has replaced or removed this key, or None.

    This matters only if the state is a file committed to Git, because the checkout's copy can then
    be behind. A state in S3 or on its own branch is always the latest.
    """
    state_file = environment.committed_state_file()
    if state_file is None:
        return None

    git = environment.git
    try:
        if git.ask("remote", "get-url", git.remote) is None:
            return None
        team_states = _read_team_states(environment, state_file)
    except GitError as error:
        environment.reporter.note(
            f"warning: cannot tell whether your team has a newer state: {error}"
        )
        return None

    for branch_name, team_state in team_states.items():
        current_key_ids = {record.id for record in team_state.current_keys().values()}
        is_newer_state = team_state.serial > state.serial
        if is_newer_state and key_id not in current_key_ids:
            return f"{git.remote}/{branch_name}"
    return None


def _read_team_states(environment: Environment, state_file: str) -> dict[str, State]:
    """Read the state file from the remote branches that the team may be applying, such as `main`.

    Return the states by branch name, so that the caller can tell if the local state is outdated.
    """
    root = Path(environment.git("rev-parse", "--show-toplevel"))
    git = Git(root)
    # Git needs both files' paths relative to the repository's root.
    manifest_file = environment.file.parent.resolve() / environment.file.name
    manifest_path = paths.relative_path(manifest_file, root)
    state_path = paths.relative_path(os.path.realpath(state_file), root)
    branches = _list_branches(environment, git)

    states = {}
    for branch in find_team_branches(git, branches, root=root, manifest_path=manifest_path):
        tip = branches.tips[branch.name]
        remote.download_commit(git, branch=branch.name, commit=tip)
        with suppress(KeyctlError):  # The branch may have no state yet.
            content = git.raw("cat-file", "blob", f"{tip}:{state_path}")
            states[branch.name] = document.decode(content, state_file)
    return states


def _list_branches(environment: Environment, git: Git) -> remote.RemoteBranches:
    """Ask the remote for its branches. If it does not answer, warn and use those last fetched."""
    try:
        return remote.list_branches(git)
    except GitError as error:
        environment.reporter.note(
            f"warning: cannot tell whether {git.remote} has a newer state: {error}"
        )
        return remote.last_fetched_branches(git)
