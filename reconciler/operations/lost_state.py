"""Keeps a run from starting a new state in place of a lost one, and says how to restore that."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, KeyctlError, Refused
from reconciler.core.text import short_list
from reconciler.model.keys import LiveOrganization
from reconciler.model.manifest import Manifest
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.operations.workspace import Workspace
from reconciler.planning import contradictions
from reconciler.plans.plan import Plan
from reconciler.state import document
from reconciler.state.git import PREFIX
from reconciler.system import history
from reconciler.system.branch import Branch

_STATE_FILE = "keys.state.json"  # On the state's branch.
_MAX_COMMITS_SEARCHED = 20


class LostState(Refused):
    """There is no state, although the manifest seems to have been applied before."""


class _StateInGit(NamedTuple):
    """An earlier state that this clone still has."""

    commit: str
    content: bytes


def find_missing_state(
    workspace: Workspace, state: State, live: LiveOrganization
) -> contradictions.Contradiction | None:
    """Detect that there is no state although the manifest's keys exist, and say what to do."""
    if state.organization_id:  # Every state that has been saved names its organization.
        return None
    return contradictions.find_missing_state(
        manifest=workspace.manifest,
        state=state,
        live=live,
        state_label=workspace.store.label,
        how_to_restore=_how_to_restore(workspace),
    )


@contextmanager
def adding_how_to_restore(
    workspace: Workspace, state: State, live: LiveOrganization
) -> Iterator[None]:
    """Add recovery advice to an error raised in the `with` block, if the state seems to be lost.

    The state is keyctl's record of its keys. Without that record, looking up a key fails.
    """
    try:
        yield
    except KeyctlError as error:
        if find_missing_state(workspace, state, live) is None:
            raise  # Nothing suggests that the state is lost.
        raise KeyctlError(
            f"{error} The state seems to be lost, and keyctl can find its keys again once you "
            f"restore it. {_how_to_restore(workspace)}"
        ) from None


def refuse_to_start_again(workspace: Workspace, plan: Plan) -> None:
    """Raise if keyctl's record of its keys (the state) seems lost, so that no new one is saved.

    A new state would hide the loss, and nothing would rotate the keys that the lost state listed.
    """
    state_exists = bool(plan.stored_state.organization_id)  # A saved state names its organization.
    if state_exists:
        return
    if plan.options.destroy or plan.live.is_offline:
        return  # A destroy saves no new state, and an offline plan has no live keys to go by.

    # One sign of a lost state is a live key that has a name from the manifest, and is not imported.
    keys_from_earlier_apply = contradictions.find_keys_left_behind(workspace.manifest, plan.live)
    if keys_from_earlier_apply:
        message = _describe_keys_left_behind(workspace, keys_from_earlier_apply)
    elif _git_has_state_to_restore(workspace, plan.live):
        message = (
            f"there is no state at {workspace.store.label}, but this clone has an earlier state "
            f"whose keys still exist. {_how_to_restore(workspace)} To start again instead, give "
            "`backend` a new name."
        )
    else:
        return  # Nothing suggests that there was a state before.
    raise LostState([Diagnostic(message), *plan.errors])


def _describe_keys_left_behind(workspace: Workspace, key_ids: Mapping[str, str]) -> str:
    """Explain why live keys suggest a lost state. `key_ids` has such a key for each handle."""
    handles = sorted(key_ids)
    imports = [f"`importId: {key_ids[handle]}` for {handle}" for handle in handles]
    return (
        f"there is no state at {workspace.store.label}, but live keys have the names of "
        f"{short_list(handles)}, so keyctl does not start a new state. "
        f"{_how_to_restore(workspace)} If the manifest is new, or to start again, set "
        f"{short_list(imports)}. If such a key is someone else's, choose another `name` for yours."
    )


def _git_has_state_to_restore(workspace: Workspace, live: LiveOrganization) -> bool:
    """Return whether Git's history has a copy of the lost state that the user should restore.

    The state is keyctl's record of its keys. An old copy is worth restoring as long as one of its
    keys exists, because a new, empty state would not manage that key.
    """
    copy_in_git = _find_state_in_git(workspace)
    if copy_in_git is None:
        return False
    try:
        earlier_state = document.decode(copy_in_git.content, workspace.store.label)
    except KeyctlError:
        return False  # A state that cannot be read is not worth restoring.

    earlier_keys = earlier_state.current_keys().values()
    if _imports_key_that_keyctl_created(workspace.manifest, earlier_keys):
        return False  # The user knows of the loss, and is starting again on purpose.
    return any(key.id in live.keys for key in earlier_keys)


def _imports_key_that_keyctl_created(manifest: Manifest, lost_records: Iterable[KeyRecord]) -> bool:
    """Return whether the manifest asks to import a key that keyctl itself once created.

    `lost_records` come from an old copy of a lost state file. A key that keyctl created needed no
    import before the loss, so an `importId` for it shows that the user has noticed the loss.
    """
    ids_to_import = {key.import_id for key in manifest.keys.values()}
    for record in lost_records:
        # If the key was imported before, its `importId` may be older than the loss.
        was_imported = record.receipt is not None and record.receipt.imported
        if not was_imported and record.id in ids_to_import:
            return True
    return False


def _state_branch_name(workspace: Workspace) -> str:
    return PREFIX + workspace.store.label.removeprefix("git:")


def _find_state_in_git(workspace: Workspace) -> _StateInGit | None:
    """Search the latest commits of the state's Git branch for the newest copy of the state file.

    Return None if there is no copy, or if the state is not kept on a branch.
    """
    if not workspace.environment.keeps_state_on_branch:
        return None

    branch = Branch(workspace.environment.git, _state_branch_name(workspace))
    with suppress(KeyctlError):  # A history that cannot be read has no copy to offer.
        for commit in _latest_commits(branch):
            content = branch.read(commit, _STATE_FILE)
            if content:
                return _StateInGit(commit, content)
    return None


def _latest_commits(branch: Branch) -> list[str]:
    """List a remote branch's latest commits. If it was deleted, list those of the clone's copy."""
    git = branch.git
    tip = branch.tip()  # None if the remote no longer has the branch.
    revision = tip or f"refs/remotes/{git.remote}/{branch.name}"

    def list_commits() -> list[str]:
        return git("rev-list", f"--max-count={_MAX_COMMITS_SEARCHED}", revision, "--").split()

    def oldest_commit_lacks_parents() -> bool:
        return history.is_cut(git, list_commits()[-1])

    if tip:
        # A shallow clone may have only the last few commits, so fetch more.
        history.deepen_while(git, branch.name, oldest_commit_lacks_parents)
    return list_commits()


def _how_to_restore(workspace: Workspace) -> str:
    """Say how to bring back a state that is missing from its branch, its bucket or its folder."""
    environment = workspace.environment
    if environment.keeps_state_on_branch:
        return _how_to_restore_branch(workspace)
    if environment.backend:
        return (
            "Check `backend` and --state. To restore the state, download its last version from "
            f"the bucket's history as restored.json, and run {_push_command(workspace)}."
        )
    return "Restore the state file from Git or a backup, or check `backend` and --state."


def _how_to_restore_branch(workspace: Workspace) -> str:
    """Say how to bring back the state's branch, or the state file that is missing from it.

    The commands must work in any clone, because the reader of a CI job's log runs them elsewhere.
    """
    name = _state_branch_name(workspace)
    remote = workspace.environment.git.remote
    if Branch(workspace.environment.git, name).tip() is None:
        return (
            f"If the branch {name} was deleted, restore it from the clone that fetched it last: "
            f"`git push {remote} refs/remotes/{remote}/{name}:refs/heads/{name}`. If no clone has "
            "it, push its last commit, which your Git host's activity log shows."
            f"{_advice_for_fork(workspace)}"
        )

    earlier = _find_state_in_git(workspace)
    if earlier is None:
        return (
            f"The branch {name} has no {_STATE_FILE}. To restore it, save your latest copy as "
            f"restored.json, and run {_push_command(workspace)}."
        )
    return (
        f"{_STATE_FILE} was removed from the branch {name}. To restore it, run "
        f"`git fetch {remote} {name}`, `git show {earlier.commit}:{_STATE_FILE} > restored.json` "
        f"and {_push_command(workspace)}."
    )


def _advice_for_fork(workspace: Workspace) -> str:
    """Return a sentence, after a space, for a user whose remote is a fork without the state."""
    if workspace.environment.pipeline:
        return " If this job runs in a fork, run it in your team's repository instead."
    return (
        f" If {workspace.environment.git.remote} is a fork, add your team's repository as a remote "
        "instead, and put that remote's name in the Git setting keyctl.remote."
    )


def _push_command(workspace: Workspace) -> str:
    """Return the command that stores restored.json in the place where this run keeps its state."""
    return workspace.advisor.command("state", "push", "restored.json")
