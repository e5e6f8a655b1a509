"""Finds the state that `keyctl revoke` goes by, even in a clone of a fork."""

from contextlib import suppress

from reconciler.core import clock
from reconciler.core.errors import KeyctlError
from reconciler.core.text import sanitize
from reconciler.model.state import State
from reconciler.operations.workspace import Workspace
from reconciler.state import document


def read_newest_state(workspace: Workspace) -> State:
    """Read the state for `keyctl revoke`, from the team's repository if this one is a stale fork.

    If the state is kept in Git, a fork has only a copy. That copy lacks every key that was made
    since the fork, and the leaked key may be one of them. If the team's repository cannot be read,
    use the copy.
    """
    state = workspace.read_state(warn_if_copy=False)
    fork_evidence = None
    with suppress(KeyctlError):  # A fault in the search for a fork must not stop a revocation.
        fork_evidence = workspace.store.find_repository_doubt(may_ask_remotes=True)
    workspace.warn_about(fork_evidence)
    if fork_evidence is None or fork_evidence.team_source is None:
        return state  # There is no sign of a fork, or no other repository to read.

    source_name = sanitize(fork_evidence.team_source)
    try:
        # `is_from_record` means that the state's Git branch itself names the team's repository.
        team_state = _read_team_state_if_newer(
            workspace,
            state,
            team_source=fork_evidence.team_source,
            is_surely_team_repository=fork_evidence.is_from_record,
        )
    except KeyctlError as error:
        workspace.reporter.note(
            f"warning: keyctl goes by the copy, which may lack newer keys: {error}"
        )
        return state

    if team_state is None:
        return state
    workspace.reporter.note(f"Using the newer state in {source_name} for this revocation.")
    return team_state


def _read_team_state_if_newer(
    workspace: Workspace, copy: State, *, team_source: str, is_surely_team_repository: bool
) -> State | None:
    """Return the state in the team's Git repository if it is newer than a fork's `copy`.

    Otherwise return None. `team_source` is the name or URL of the remote that seems to be the
    team's repository.
    """
    from reconciler.state.git import GitStore
    from reconciler.system.remote import PATIENCE as REMOTE_TIMEOUT

    copy_store = workspace.store
    assert isinstance(copy_store, GitStore)
    label = copy_store.label
    git = workspace.environment.git.with_remote(team_source).with_timeout(REMOTE_TIMEOUT)
    team_store = GitStore(label, git, clock.now, workspace.reporter)
    team_state = document.decode(team_store.read(), label)
    workspace.require_same_organization(team_state, label)

    # The serial is a number that rises with each save of the state.
    if team_state.serial > copy.serial:
        return team_state
    # Saves in the fork raise the copy's serial too, which can hide that the copy is behind. So also
    # compare the commits, unless the remote is only a guess.
    if is_surely_team_repository and team_store.has_commits_missing_from(copy_store):
        return team_state
    return None
