"""Looks in a clone for signs that its `origin` is a fork, where the state's record cannot tell.

A state from an earlier release has no record of the team's repository, and a first apply has no
state. A state that began in a fork names that fork.
"""

from typing import NamedTuple

from reconciler.state.team_repository import (
    TeamRepository,
    read_repository_of_last_job,
    read_team_repository,
)
from reconciler.system import remote
from reconciler.system.clone import Clone
from reconciler.system.git import Git, GitError
from reconciler.system.git_address import GitAddress


class ForkSign(NamedTuple):
    """A reason to think that another repository than `origin` is the team's."""

    other_repository: GitAddress
    reason: str  # A clause, such as "this clone also has the remote upstream".
    is_strong: bool = True  # A weak sign fits a backup of the team's repository just as well.


class OriginState(NamedTuple):
    """The state's branch as `origin` has it."""

    branch_name: str
    addresses: list[GitAddress]  # Of `origin`.
    tip: str | None  # None if `origin` has no such branch.
    team_repository: TeamRepository | None  # None if the branch's commits do not record it.


class _OtherRemote(NamedTuple):
    """A remote of this clone that may be the repository which `origin` was forked from."""

    name: str
    address: GitAddress
    git: Git  # Set up to use this remote.
    is_upstream: bool  # Whether the clone treats it as an upstream, as by calling it `upstream`.


def find_fork_sign(clone: Clone, origin: OriginState, *, may_ask_remotes: bool) -> ForkSign | None:
    """Run several checks for signs that `origin` is a fork, and return the strongest sign or None.

    The checks contact other repositories only if `may_ask_remotes` is true.
    """
    signs = [_check_for_clone_of_clone(clone, origin), _check_sibling_branches(clone, origin)]
    if may_ask_remotes:
        signs.append(_check_repository_of_last_ci_job(clone, origin))
    for name in clone.remote_names:
        is_origin = name == clone.git.remote
        if not is_origin:
            signs.append(_check_other_remote(clone, name, origin, may_ask_remote=may_ask_remotes))
    return max(filter(None, signs), key=lambda sign: sign.is_strong, default=None)


def _check_for_clone_of_clone(clone: Clone, origin: OriginState) -> ForkSign | None:
    """Return a sign of a fork if `origin` is a local folder that was cloned from somewhere else."""
    if origin.team_repository is not None:
        return None  # The original repository is known, so there is no need to guess.
    cloned_from = clone.origin_of_working_copy(origin.addresses[0])
    if cloned_from is None:
        return None
    return ForkSign(cloned_from, f"origin is itself a clone of {cloned_from.url}")


def _check_sibling_branches(clone: Clone, origin: OriginState) -> ForkSign | None:
    """Return a sign of a fork if one of keyctl's branches on `origin` was copied from elsewhere.

    For example, `keyctl-state/test` does not exist yet, and the commits of `keyctl-state/prod`
    record that they belong in acme/keys. If the remote `origin` is ann/keys, it may be a fork.
    """
    if origin.tip is not None:
        return None  # The wanted branch exists, so its siblings are not needed as evidence.

    folder, _, _ = origin.branch_name.partition("/")
    for branch_name, tip in remote.last_fetched_branches(clone.git).tips.items():
        is_sibling = branch_name != origin.branch_name and branch_name.startswith(f"{folder}/")
        if not is_sibling:
            continue
        home = read_team_repository(clone.git, tip)  # Where the sibling branch belongs.
        if home and not any(address.is_among(origin.addresses) for address in home.addresses):
            reason = f"its branch {branch_name} belongs in {home.address.url}"
            return ForkSign(home.address, reason)
    return None


def _check_repository_of_last_ci_job(clone: Clone, origin: OriginState) -> ForkSign | None:
    """Return a sign of a fork if CI saved keyctl's state in a repository that is ahead of `origin`.

    The state is kept on a Git branch, whose commits link to the CI jobs that made them.
    """
    if origin.team_repository is not None:
        return None  # The original repository is known, so there is no need to guess.

    job_address = read_repository_of_last_job(clone.git, origin.tip)
    if job_address is None or job_address.is_among(origin.addresses):
        return None  # No CI job is known, or the last one ran in `origin` itself.
    if not _is_ahead_of_origin(clone, job_address, origin):
        return None  # `job_address` may just be a former name of `origin`.

    reason = (
        f"the pipeline of {job_address.url} wrote that state, and has commits that origin lacks"
    )
    return ForkSign(job_address, reason)


def _is_ahead_of_origin(clone: Clone, address: GitAddress, origin: OriginState) -> bool:
    """Return whether a branch surely has commits at `address` that it lacks on `origin`."""
    # Rewrite the address in the style of origin's URL, such as SSH, to use the same credentials.
    same_host_address = origin.addresses[0].respell(address)
    if same_host_address is None:
        return False  # Never contact another host: anyone who can push can fake `address`.

    try:
        other_git = clone.git.with_remote(same_host_address.url)
        other_tip = remote.ask_for_tip(other_git, origin.branch_name)
        if other_tip is None or is_in_history(clone.git, other_tip, of=origin.tip):
            return False
        # A fresh push to `origin` could explain the extra commits, so rule that out.
        return remote.ask_for_tip(clone.git, origin.branch_name) == origin.tip
    except GitError:
        return False  # A repository that is out of reach must not stop the run.


def _check_other_remote(
    clone: Clone, name: str, origin: OriginState, *, may_ask_remote: bool
) -> ForkSign | None:
    """Return a sign that `origin` is a fork of the Git remote `name`, or None if there is none.

    The usual sign is that this other remote has the branch on which keyctl keeps its state.
    """
    other = _find_possible_original(clone, name, origin)
    if other is None:
        return None

    # If the original repository is already known, spare the request and go by the last fetch.
    should_ask = may_ask_remote and origin.team_repository is None
    other_tip = _latest_known_commit(other.git, origin.branch_name, may_ask_remote=should_ask)
    if other_tip is not None:
        return _check_branch_on_other_remote(other, other_tip, origin)

    origin_has_branch = origin.tip is not None
    if other.is_upstream and not origin_has_branch:
        reason = f"origin has no state yet, and this clone also has the remote {name}"
        return ForkSign(other.address, reason)
    return None


def _find_possible_original(clone: Clone, name: str, origin: OriginState) -> _OtherRemote | None:
    """Return the Git remote `name` if `origin` could be a fork of that remote, or else None."""
    addresses = clone.fetch_addresses(name)
    team_addresses = origin.team_repository.addresses if origin.team_repository else []
    known_addresses = origin.addresses + team_addresses
    if not addresses or any(address.is_among(known_addresses) for address in addresses):
        return None  # The remote leads to no new repository.

    is_upstream = clone.looks_like_upstream(name)
    if origin.team_repository and not is_upstream:
        return None  # The original is on record, and only an upstream is reason to doubt that.
    return _OtherRemote(
        name=name, address=addresses[0], git=clone.git.with_remote(name), is_upstream=is_upstream
    )


def _check_branch_on_other_remote(
    other: _OtherRemote, other_tip: str, origin: OriginState
) -> ForkSign | None:
    """Return a sign that `origin` is a fork, given that another remote has keyctl's state branch.

    `other_tip` is the branch's latest commit on the other remote.
    """
    if _history_names_as_team_repository(other.git, other_tip, origin.addresses):
        return None  # The other remote's own commits say that `origin` is the original.

    reason = f"the remote {other.name} has a branch {origin.branch_name}"
    # The sign is weak if the other remote could be a mere backup of `origin`.
    has_extra_commits = not is_in_history(other.git, other_tip, of=origin.tip)
    return ForkSign(other.address, reason, is_strong=other.is_upstream or has_extra_commits)


def _latest_known_commit(git: Git, branch_name: str, *, may_ask_remote: bool) -> str | None:
    """Return a remote branch's latest commit, or None if no such branch is known.

    If the remote may not be asked, or does not answer, go by what this clone last fetched.
    """
    if may_ask_remote:
        try:
            return remote.ask_for_tip(git, branch_name)
        except GitError:
            pass  # A remote that is out of reach must not stop the run.
    return remote.last_fetched_branches(git).tips.get(branch_name)


def _history_names_as_team_repository(git: Git, commit: str, addresses: list[GitAddress]) -> bool:
    """Return whether a commit's history says that the team's repository is at one of `addresses`.

    keyctl writes that repository's address into its commit messages, to tell it from a fork.
    """
    try:
        team = read_team_repository(git, commit)
    except GitError:
        return False  # The clone has not fetched the commit.
    return team is not None and team.address.is_among(addresses)


def is_in_history(git: Git, commit: str, *, of: str | None) -> bool:
    """Return whether a commit is the commit `of`, or one of its ancestors."""
    return of is not None and git.ask("merge-base", "--is-ancestor", commit, of) is not None
