"""What the manifest's Git repository can tell a run. Outside a repository, it tells nothing."""

import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

from reconciler.core import paths
from reconciler.core.errors import Diagnostic, KeyctlError, warning
from reconciler.core.text import quote, sanitize
from reconciler.model.changes import Delete, Forget, Import
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.operations.delivered_files import delivered_files
from reconciler.operations.environments import Environment
from reconciler.operations.other_manifests import find_keys_managed_elsewhere
from reconciler.plans.plan import Plan
from reconciler.reports.unmanaged import how_to_exclude

if TYPE_CHECKING:
    from reconciler.system.git import Git

_USUAL_MAIN_BRANCHES = ["HEAD", "main", "master"]


def merged_key_ids(environment: Environment, state: State) -> frozenset[str]:
    """Return the new keys whose encrypted secret files have now reached the main branch.

    Only keys that the state records as waiting for that merge are looked at. Until the merge, a
    key's users cannot get its secret, so the key that it replaces must keep working.
    """
    waiting_keys = {
        handle: record for handle, record in state.current_keys().items() if record.pending_merge
    }
    if not waiting_keys:
        return frozenset()

    main_commit = _fetch_main_commit(environment)
    if main_commit is None:
        return frozenset()  # These keys go on waiting, and the other keys are not affected.

    return frozenset(
        record.id
        for handle, record in waiting_keys.items()
        if _files_are_merged(environment, handle=handle, record=record, main_commit=main_commit)
    )


def handles_awaiting_pull(environment: Environment, records: Mapping[str, KeyRecord]) -> set[str]:
    """Return the handles of the keys whose secret files are wrong only for lack of a `git pull`.

    `records` lists, by handle, the keys whose encrypted files in this checkout differ from what
    keyctl wrote. The difference is harmless if the main branch has the right files, because
    applications read the main branch.
    """
    if not records:
        return set()
    main_commit = _fetch_main_commit(environment)
    if main_commit is None:
        return set()

    return {
        handle
        for handle, record in records.items()
        if _pull_would_restore_files(
            environment, handle=handle, record=record, main_commit=main_commit
        )
    }


def _fetch_main_commit(environment: Environment) -> str | None:
    """Return the latest commit of the remote's main branch, or None if it cannot be fetched.

    In CI, the pipeline's own branch counts as the main branch. Elsewhere, try the remote's default
    branch, then `main`, then `master`.
    """
    from reconciler.system import remote
    from reconciler.system.branch import Branch
    from reconciler.system.git import GitError

    git = environment.git
    branch_names = _USUAL_MAIN_BRANCHES
    if environment.pipeline:
        branch_names = [environment.pipeline.branch]

    try:
        if git.ask("remote", "get-url", git.remote) is None:
            return None  # The checkout has no remote.
        for branch_name in branch_names:
            commit = Branch(git, branch_name).tip()
            if commit:  # There is no commit if the remote has no branch of this name.
                remote.download_history(git, branch=branch_name, commit=commit)
                return commit
    except GitError as error:
        # Callers want the commit in order to look for encrypted secret files in it.
        environment.reporter.note(
            f"warning: cannot tell which secret files the main branch has: {error}"
        )
    return None


def _files_are_merged(
    environment: Environment, *, handle: str, record: KeyRecord, main_commit: str
) -> bool:
    """Return whether the main branch has each secret file that keyctl wrote for this key."""
    try:
        secret_files = delivered_files(record, environment.delivery_contexts().for_handle(handle))
        return all(file.is_in_commit(environment.git, main_commit) for file in secret_files)
    except KeyctlError:
        return False  # When in doubt, "not merged" is safe: it keeps the old key working.


def _pull_would_restore_files(
    environment: Environment, *, handle: str, record: KeyRecord, main_commit: str
) -> bool:
    """Return whether a `git pull` would leave each of a key's secret files as keyctl wrote it."""
    try:
        secret_files = delivered_files(record, environment.delivery_contexts().for_handle(handle))
        return all(
            file.is_in_checkout() or file.would_be_pulled(environment.git, main_commit)
            for file in secret_files
        )
    except KeyctlError:
        return False  # The files could not be checked, so do not claim that a pull would help.


def warn_if_behind(environment: Environment) -> Iterator[Diagnostic]:
    """Warn if the main branch has a newer manifest or state file than the checkout has.

    This goes by what was last fetched, so it costs no request.
    """
    from reconciler.system.git import GitError

    if environment.pipeline:
        return  # A pipeline's job has caught up with its branch already.
    try:
        yield from _warn_about_files_behind_main(environment)
    except GitError as error:
        yield warning(f"cannot tell whether this checkout is behind the main branch: {error}")


def _warn_about_files_behind_main(environment: Environment) -> Iterator[Diagnostic]:
    """Warn about the manifest and the state file, if the fetched main branch has newer ones."""
    git = environment.git
    # The main branch is the first of the usual candidates that this clone has fetched.
    main_refs = [f"refs/remotes/{git.remote}/{name}" for name in _USUAL_MAIN_BRANCHES]
    fetched_refs = git.ask("for-each-ref", "--format=%(refname:lstrip=2)", *main_refs)
    if not fetched_refs:
        return

    main = fetched_refs.splitlines()[0]  # Such as `origin/main`.
    # The state file is None if the state is kept outside the checkout.
    for file in (str(environment.file), environment.committed_state_file()):
        if file and _is_behind(git, os.path.realpath(file), main):
            yield warning(
                f"{sanitize(file)} is behind {main}, so applying from this checkout may undo later "
                "work. Pull first."
            )


def _is_behind(git: "Git", path: str, branch: str) -> bool:
    """Return whether `branch` has a newer version of a file than the checkout has."""
    from reconciler.system import history

    has_commits = git.ask("rev-parse", "--verify", "--quiet", "HEAD") is not None
    if not has_commits:
        return False
    branch_may_be_newer = history.may_be_ahead_of_checkout(git, branch)
    if not branch_may_be_newer:
        return False

    # Look for a commit that changes the file, among those that a pull would bring.
    revision_arguments = history.commits_beyond_checkout(git, branch)
    newer_commit_of_file = git.ask("rev-list", "-1", *revision_arguments, "--", path)
    if not newer_commit_of_file:
        return False
    # The checkout may have the same content even without that commit.
    return bool(git.ask("diff", "--name-only", branch, "--", path))


def warn_about_shared_keys(environment: Environment, plan: Plan) -> Iterator[Diagnostic]:
    """Warn if the plan leaves a key with two manifests, or with none."""
    yield from _warn_about_keys_managed_twice(environment, plan)
    yield from _warn_about_forgotten_keys(environment, plan)


def _warn_about_forgotten_keys(environment: Environment, plan: Plan) -> Iterator[Diagnostic]:
    """Warn if the plan stops managing a key, and `keyctl check` will then complain about that key.

    To "forget" a key is to drop it from the state without deleting it. The check reports such a key
    if its name matches the manifest's `scope`, and no other manifest here manages it.
    """
    manifest = environment.manifest
    handles_by_key_id = {}
    for change in plan.changes:
        if isinstance(change, Forget) and change.before.id in plan.live.keys:
            handles_by_key_id[change.before.id] = change.handle

    ids_taken_over = find_keys_managed_elsewhere(environment, handles_by_key_id)
    for key_id, handle in handles_by_key_id.items():
        name = plan.live.keys[key_id].settings.name
        if key_id not in ids_taken_over and manifest.is_in_scope(name):
            yield warning(
                f"{handle}: the key {quote(name)} stays inside `scope`, so `keyctl check` will "
                "report it as unmanaged. If another team takes it over, "
                f"{how_to_exclude(manifest, name)}."
            )


def _warn_about_keys_managed_twice(environment: Environment, plan: Plan) -> Iterator[Diagnostic]:
    """Warn if the plan imports or deletes a key that another manifest here manages too."""
    from reconciler.system.git import GitError

    handles_by_key_id = {}
    for change in plan.changes:
        if isinstance(change, Import):
            handles_by_key_id[change.after.id] = change.handle
        elif isinstance(change, Delete):
            handles_by_key_id[change.before.id] = change.handle

    try:
        mentions = set(find_mentions_elsewhere(environment, set(handles_by_key_id)))
    except GitError as error:
        yield warning(f"cannot tell whether another manifest manages these keys too: {error}")
        return

    for file, key_id in sorted(mentions):
        yield warning(
            f"{handles_by_key_id[key_id]}: key {key_id} is also in {sanitize(file)}, so two "
            "manifests could each rotate or delete the key. To hand the key over, list its handle "
            "under `forget` in the manifest that gives it up."
        )


def find_mentions_elsewhere(environment: Environment, key_ids: set[str]) -> list[tuple[str, str]]:
    """Search the repository's other manifests and state files for these key IDs.

    A hit suggests that another manifest manages the key too. Return (file name, key ID) pairs.
    Raise GitError if Git cannot read the checkout.
    """
    if not key_ids:
        return []
    git = environment.git
    root = git.ask("rev-parse", "--show-toplevel")
    if root is None:
        return []  # The manifest is not in a Git repository.

    # Search the checkout, and then the branches on which other manifests keep their state.
    state_branches = _other_state_branches(environment)
    mentions = list(git.mentions(key_ids))
    if state_branches:
        mentions += git.mentions(key_ids, *state_branches)

    own_files = _workspace_files(environment, root)
    return [(file, key_id) for file, key_id in mentions if file not in own_files]


def _other_state_branches(environment: Environment) -> list[str]:
    """List the remote Git branches in which other manifests keep their state files.

    A manifest with `backend: git:prod` keeps its state in `origin/keyctl-state/prod`.
    """
    git = environment.git
    own_branch = (environment.backend or "").replace("git:", f"{git.remote}/keyctl-state/")

    if environment.keeps_state_on_branch:
        # This run contacts the remote for its own state anyway.
        branches = _fetch_state_branches(git)
    else:
        branches = _state_branches_in_clone(git)
    return [branch for branch in branches if branch != own_branch]


def _fetch_state_branches(git: "Git") -> list[str]:
    """Fetch the remote's `keyctl-state/*` branches, and return their names.

    If the remote cannot be reached, return the branches that were fetched earlier.
    """
    from reconciler.system import remote
    from reconciler.system.branch import FETCH, run_with_retries
    from reconciler.system.git import GitError

    refspec = f"+refs/heads/keyctl-state/*:refs/remotes/{git.remote}/keyctl-state/*"
    try:
        run_with_retries(git, *FETCH, git.remote, refspec)
        names_on_remote = remote.list_branches(git).tips
    except GitError:
        return _state_branches_in_clone(git)

    # The clone may still have copies of branches that were deleted from the remote. Skip those.
    return [
        branch
        for branch in _state_branches_in_clone(git)
        if branch.removeprefix(f"{git.remote}/") in names_on_remote
    ]


def _state_branches_in_clone(git: "Git") -> list[str]:
    """List the state branches that this clone has fetched, such as `origin/keyctl-state/prod`."""
    prefix = f"refs/remotes/{git.remote}/keyctl-state/"
    return git("for-each-ref", "--format=%(refname:short)", prefix).split()


def _workspace_files(environment: Environment, root: str) -> set[str]:
    """Return this manifest and its state files, as paths from the repository's root."""
    files = (environment.file, environment.local_state, environment.committed_state_file())
    return {paths.relative_path(os.path.realpath(file), root) for file in files if file}
