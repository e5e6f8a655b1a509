"""Looks in a clone for signs that its `origin` is a fork, where the state's record cannot tell.

A state from an earlier release has no record of the team's repository, and a first apply has no
state. A state that began in a fork names that fork.
"""

from collections.abc import Iterator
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
    """Return the strongest sign that the Git remote `origin` is a fork, or None if there is none.

    The checks contact other repositories only if `may_ask_remotes` is true.
    """
    if origin.team_repository is None:
        signs = _run_all_checks(clone, origin, may_ask_remotes=may_ask_remotes)
    else:
        # keyctl has already recorded that `origin` is the team's repository. That is rarely
        # wrong, so check only for the clearest sign, and send no requests.
        signs = _check_upstream_remotes(clone, origin)
    return max(filter(None, signs), key=lambda sign: sign.is_strong, default=None)


def _run_all_checks(
    clone: Clone, origin: OriginState, *, may_ask_remotes: bool
) -> Iterator[ForkSign | None]:
    """Run every check of whether `origin` is a fork, and yield each check's result."""
    yield _check_for_clone_of_clone(clone, origin)
    yield _check_sibling_branches(clone, origin)
    if may_ask_remotes:
        yield _check_repository_of_last_ci_job(clone, origin)
    for other in _remotes_of_other_repositories(clone, origin):
        yield _check_other_remote(other, origin, may_ask_remote=may_ask_remotes)


def _check_upstream_remotes(clone: Clone, origin: OriginState) -> Iterator[ForkSign | None]:
    """For each remote that the clone uses as an upstream, check whether `origin` is its fork."""
    for other in _remotes_of_other_repositories(clone, origin):
        if other.is_upstream:
            yield _check_other_remote(other, origin, may_ask_remote=False)


def _check_for_clone_of_clone(clone: Clone, origin: OriginState) -> ForkSign | None:
    """Return a sign of a fork if `origin` is a local folder that was cloned from somewhere else."""
    cloned_from = clone.origin_of_working_copy(origin.addresses[0])
    if cloned_from is None:
        return None  # `origin` is not a local folder, or that folder is not a clone.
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
    """Return a sign that `origin` is a fork of the repository where keyctl's CI job last ran.

    Say `origin` is ann/keys, but keyctl's commits link to a job in acme/keys. That could be one
    renamed repository, so it is a sign only if acme/keys has commits that ann/keys lacks.
    """
    job_address = read_repository_of_last_job(clone.git, origin.tip)
    if job_address is None or job_address.is_among(origin.addresses):
        return None

    job_url = url_on_trusted_host(job_address, trusted=origin.addresses[0])
    if job_url is not None and _has_commits_that_origin_lacks(clone.git, job_url, origin):
        reason = (
            f"the pipeline of {job_address.url} wrote that state, and has commits that origin lacks"
        )
        return ForkSign(job_address, reason)
    return None


def _has_commits_that_origin_lacks(git: Git, other_url: str, origin: OriginState) -> bool:
    """Return whether the repository at `other_url` surely has commits that `origin` lacks.

    Only one branch is compared. `origin.tip` was its latest commit when `origin` was last read.
    """
    try:
        other_tip = remote.ask_for_tip(git.with_remote(other_url), origin.branch_name)
        if other_tip is None or is_in_history(git, other_tip, of=origin.tip):
            return False

        # `origin` may have received those commits since it was last read, so ask it again.
        origin_is_unchanged = remote.ask_for_tip(git, origin.branch_name) == origin.tip
    except GitError:
        return False  # A repository that is out of reach must not stop the run.
    return origin_is_unchanged


def _check_other_remote(
    other: _OtherRemote, origin: OriginState, *, may_ask_remote: bool
) -> ForkSign | None:
    """Return a sign that `origin` is a fork of the clone's remote `other`, or else None.

    The usual sign is that `other` has the branch on which keyctl keeps its state.
    """
    other_tip = _latest_known_commit(other.git, origin.branch_name, may_ask_remote=may_ask_remote)
    if other_tip is not None:
        return _check_branch_on_other_remote(other, other_tip, origin)

    # Before keyctl's first run, neither remote has the branch. An upstream then suggests a fork.
    is_first_run = origin.tip is None
    if is_first_run and other.is_upstream:
        reason = f"origin has no state yet, and this clone also has the remote {other.name}"
        return ForkSign(other.address, reason)
    return None


def _remotes_of_other_repositories(clone: Clone, origin: OriginState) -> Iterator[_OtherRemote]:
    """Yield each of the clone's Git remotes that leads to another repository than `origin` does."""
    # keyctl may have recorded more addresses of `origin`, such as its former name.
    recorded_addresses = origin.team_repository.addresses if origin.team_repository else []
    origin_addresses = origin.addresses + recorded_addresses

    other_names = [name for name in clone.remote_names if name != clone.git.remote]
    for name in other_names:
        addresses = clone.fetch_addresses(name)
        leads_to_origin = any(address.is_among(origin_addresses) for address in addresses)
        if addresses and not leads_to_origin:
            yield _OtherRemote(
                name=name,
                address=addresses[0],
                git=clone.git.with_remote(name),
                is_upstream=clone.looks_like_upstream(name),
            )


def _check_branch_on_other_remote(
    other: _OtherRemote, other_tip: str, origin: OriginState
) -> ForkSign | None:
    """Return a sign that `origin` is a fork of the remote `other`, or None if it is the original.

    `other` also has the branch on which keyctl saves its state, with `other_tip` as the latest
    commit. So one remote is probably a copy of the other.
    """
    if _commit_messages_name_one_of(other.git, other_tip, origin.addresses):
        return None  # keyctl's commit messages say that `origin` is the original.

    reason = f"the remote {other.name} has a branch {origin.branch_name}"
    has_extra_commits = not is_in_history(other.git, other_tip, of=origin.tip)
    # The sign is weak if `other` could be just a backup of `origin`.
    is_unlike_a_backup = other.is_upstream or has_extra_commits
    return ForkSign(other.address, reason, is_strong=is_unlike_a_backup)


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


def _commit_messages_name_one_of(git: Git, commit: str, addresses: list[GitAddress]) -> bool:
    """Return whether a commit's history says that the team's repository is at one of `addresses`.

    keyctl writes that repository's address into its commit messages, to tell it from a fork.
    """
    try:
        team = read_team_repository(git, commit)
    except GitError:
        return False  # The clone has not fetched the commit.
    return team is not None and team.address.is_among(addresses)


def url_on_trusted_host(address: GitAddress, *, trusted: GitAddress) -> str | None:
    """Return a URL for `address` in the style of `trusted`, such as SSH, to use the same login.

    Return None if there is no such URL on the host of `trusted`. Anyone who can push can put an
    address in a commit message, so keyctl must not follow one to an unknown host.
    """
    same_host_address = trusted.respell(address)
    return same_host_address.url if same_host_address else None


def is_in_history(git: Git, commit: str, *, of: str | None) -> bool:
    """Return whether a commit is the commit `of`, or one of its ancestors."""
    return of is not None and git.ask("merge-base", "--is-ancestor", commit, of) is not None
