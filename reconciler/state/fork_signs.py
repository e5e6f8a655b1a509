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
    record: TeamRepository | None


def find_fork_sign(clone: Clone, origin: OriginState, *, may_ask_remotes: bool) -> ForkSign | None:
    """Return the strongest evidence that `origin` is a fork of the team's repository, or None.

    A fork has only a copy of the Git branch that stores keyctl's state. If `may_ask_remotes` is
    false, contact no other repository, and rely on what this clone has already fetched.
    """
    signs = [_find_sign_in_working_copy(clone, origin), _find_sign_in_other_states(clone, origin)]
    if may_ask_remotes:
        signs.append(_find_sign_in_last_job(clone, origin))
    for name in clone.remote_names:
        is_origin = name == clone.git.remote
        if not is_origin:
            signs.append(_find_sign_in_remote(clone, name, origin, may_ask_remote=may_ask_remotes))
    return max(filter(None, signs), key=lambda sign: sign.is_strong, default=None)


def _find_sign_in_working_copy(clone: Clone, origin: OriginState) -> ForkSign | None:
    """Suspect a fork if `origin` is a local folder that was itself cloned from somewhere else."""
    if origin.record:
        return None  # The state's commits name the team's repository, so there is no need to guess.
    cloned_from = clone.origin_of_working_copy(origin.addresses[0])
    if cloned_from is None:
        return None
    return ForkSign(cloned_from, f"origin is itself a clone of {cloned_from.url}")


def _find_sign_in_other_states(clone: Clone, origin: OriginState) -> ForkSign | None:
    """Suspect a fork if other manifests' states on `origin` belong to another repository.

    Each manifest keeps its state on its own Git branch, whose commits name the team's repository. A
    manifest that has no such branch yet can only go by the other manifests' branches.
    """
    if origin.tip is not None:
        return None  # This manifest has a state branch already.

    # State branches have names such as `keyctl-state/prod`.
    folder_of_states, _, _state_name = origin.branch_name.partition("/")
    for branch_name, tip in remote.last_fetched_branches(clone.git).tips.items():
        if branch_name == origin.branch_name or not branch_name.startswith(f"{folder_of_states}/"):
            continue
        team = read_team_repository(clone.git, tip)
        if team and not any(address.is_among(origin.addresses) for address in team.addresses):
            reason = f"its branch {branch_name} belongs in {team.address.url}"
            return ForkSign(team.address, reason)
    return None


def _find_sign_in_last_job(clone: Clone, origin: OriginState) -> ForkSign | None:
    """Suspect a fork if the branch with keyctl's state has more commits in another repository.

    The commits on that branch link to the CI jobs that made them. If the last such job ran in
    another repository, which has commits that `origin` lacks, then `origin` has only a copy.
    """
    if origin.record:
        return None  # The state's commits name the team's repository, so there is no need to guess.

    job_address = read_repository_of_last_job(clone.git, origin.tip)
    if job_address is None or job_address.is_among(origin.addresses):
        return None

    # Build a URL for the job's repository in the style of origin's URL. There is none if the job
    # ran on another host, which keyctl must not contact, since anyone who can push can fake a link.
    reachable_address = origin.addresses[0].respell(job_address)
    if reachable_address is None:
        return None

    try:
        job_tip = remote.ask_for_tip(
            clone.git.with_remote(reachable_address.url), origin.branch_name
        )
        if job_tip is None or is_in_history(clone.git, job_tip, of=origin.tip):
            return None  # Origin lacks nothing. The repository may just have been renamed.
        if remote.ask_for_tip(clone.git, origin.branch_name) != origin.tip:
            return None  # Origin has just had a push, which may explain the extra commits.
    except GitError:
        return None  # A repository that is out of reach must not stop the run.
    reason = (
        f"the pipeline of {job_address.url} wrote that state, and has commits that origin lacks"
    )
    return ForkSign(job_address, reason)


def _find_sign_in_remote(
    clone: Clone, name: str, origin: OriginState, *, may_ask_remote: bool
) -> ForkSign | None:
    """Suspect that `origin` is a fork, if the Git remote `name` looks like the original.

    It looks so if it has the branch that stores keyctl's state. If neither remote has that branch
    yet, it looks so if it is set up as an upstream, for example by being called `upstream`.
    """
    addresses = clone.fetch_addresses(name)
    recorded_team = origin.record  # The team's repository, if origin's state branch names one.
    known_addresses = origin.addresses + (recorded_team.addresses if recorded_team else [])
    if not addresses or any(address.is_among(known_addresses) for address in addresses):
        return None  # This remote is not a further repository.

    is_upstream = clone.looks_like_upstream(name)
    if recorded_team and not is_upstream:
        return None  # Only an upstream is reason enough to doubt the recorded repository.

    git = clone.git.with_remote(name)
    should_ask = may_ask_remote and recorded_team is None
    other_tip = _latest_known_commit(git, origin.branch_name, may_ask_remote=should_ask)
    if other_tip is None:
        if is_upstream and origin.tip is None:
            reason = f"origin has no state yet, and this clone also has the remote {name}"
            return ForkSign(addresses[0], reason)
        return None
    if _history_names_as_team_repository(git, other_tip, origin.addresses):
        return None  # The other remote has a copy of origin's state.

    reason = f"the remote {name} has a branch {origin.branch_name}"
    # The evidence is weak if the remote could be a mere backup of origin.
    has_other_commits = not is_in_history(git, other_tip, of=origin.tip)
    return ForkSign(addresses[0], reason, is_strong=is_upstream or has_other_commits)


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
