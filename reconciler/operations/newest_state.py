"""Finds the state that `keyctl revoke` goes by, even in a clone of a fork."""

from reconciler.core import clock
from reconciler.core.errors import KeyctlError
from reconciler.core.text import sanitize
from reconciler.model.state import State
from reconciler.operations.workspace import Workspace
from reconciler.state import RepositoryDoubt, document


def read_newest_state(workspace: Workspace) -> State:
    """Read the state for `keyctl revoke`, from the team's repository if this one is a stale fork.

    If the state is kept in Git, a fork has only a copy. That copy lacks every key that was made
    since the fork, and the leaked key may be one of them.
    """
    state = workspace.read_state(warn_if_copy=False)
    fork_evidence = _look_for_fork(workspace)
    workspace.warn_about(fork_evidence)
    if fork_evidence is None or fork_evidence.team_source is None:
        return state  # There is no sign of a fork, or no other repository to read.

    source_name = sanitize(fork_evidence.team_source)
    try:
        team_state = _read_team_state_if_newer(
            workspace,
            state,
            team_remote=fork_evidence.team_source,
            is_remote_certain=fork_evidence.is_from_record,
        )
    except KeyctlError as error:
        workspace.reporter.note(
            f"warning: keyctl goes by the copy, which may lack newer keys: {error}"
        )
        return state

    if team_state is None:
        return state  # The team's state is no newer.
    workspace.reporter.note(f"Using the newer state in {source_name} for this revocation.")
    return team_state


def _look_for_fork(workspace: Workspace) -> RepositoryDoubt | None:
    """Return any evidence that the state comes from a fork of the team's Git repository."""
    try:
        return workspace.store.find_repository_doubt(may_ask_remotes=True)
    except KeyctlError:
        return None  # A failed search must not stop the revocation of a leaked key.


def _read_team_state_if_newer(
    workspace: Workspace, fork_state: State, *, team_remote: str, is_remote_certain: bool
) -> State | None:
    """Return the state in the team's Git repository if it is newer than a fork's, or else None.

    `is_remote_certain` is False if keyctl has only guessed that `team_remote` is the team's.
    """
    from reconciler.state.git import GitStore
    from reconciler.system.remote import PATIENCE as REMOTE_TIMEOUT

    fork_store = workspace.store
    assert isinstance(fork_store, GitStore)

    # Read the state from the same place in the team's repository.
    backend = fork_store.label  # Such as `git:prod`.
    git = workspace.environment.git.with_remote(team_remote).with_timeout(REMOTE_TIMEOUT)
    team_store = GitStore(backend, git, clock.now, workspace.reporter)
    team_state = document.decode(team_store.read(), backend)
    workspace.require_same_organization(team_state, backend)

    if team_state.serial > fork_state.serial:  # Each save raises the serial number.
        return team_state

    # A fork that has saved more often than the team can still lack one of the team's saves.
    # But on a guessed remote, the commits that the fork lacks could be anyone's.
    if is_remote_certain and team_store.has_commits_missing_from(fork_store):
        return team_state
    return None
