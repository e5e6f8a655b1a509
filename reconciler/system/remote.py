"""Looks at the branches of a remote without waiting long, and without moving any local ref."""

import re
from contextlib import suppress
from typing import NamedTuple

from reconciler.system import history
from reconciler.system.branch import FETCH, has_commit, run_with_retries
from reconciler.system.git import Git, GitError

PATIENCE = 5.0  # In seconds, for each request to the remote. Typing a passphrase does not count.


class RemoteBranches(NamedTuple):
    """The branches of a remote."""

    tips: dict[str, str]  # The latest commit of each branch, by the branch's name.
    default_name: str | None


def list_branches(git: Git) -> RemoteBranches:
    """Ask the remote for the latest commit of each branch, and for the name of its default branch.

    Raise GitError if it does not answer in time.
    """
    command = ("ls-remote", "--symref", git.remote, "HEAD", "refs/heads/*")
    listing = run_with_retries(git.with_timeout(PATIENCE), *command)
    # A branch is listed as "COMMIT<tab>refs/heads/NAME".
    commits_and_names = re.findall(r"^(\w+)\trefs/heads/(.+)$", listing, re.MULTILINE)
    tips = {name: commit for commit, name in commits_and_names}

    # The default branch is listed as "ref: refs/heads/NAME<tab>HEAD".
    default = re.search(r"^ref: refs/heads/(.+)\tHEAD$", listing, re.MULTILINE)
    return RemoteBranches(tips, default_name=default[1] if default else None)


def ask_for_tip(git: Git, branch: str) -> str | None:
    """Ask the remote for a branch's latest commit, or return None if it has no such branch.

    Raise GitError if the remote does not answer in time.
    """
    ref = f"refs/heads/{branch}"
    listing = git.with_timeout(PATIENCE)("ls-remote", git.remote, ref)
    match = re.search(rf"^(\w+)\t{re.escape(ref)}$", listing, re.MULTILINE)
    return match[1] if match else None


def last_fetched_branches(git: Git) -> RemoteBranches:
    """Return the remote's branches as this clone last saw them, which costs no request."""
    prefix = f"refs/remotes/{git.remote}/"
    listing = git("for-each-ref", "--format=%(refname) %(objectname)", prefix)
    # Map each branch's name to its latest commit (its tip).
    tips = dict(line.removeprefix(prefix).split(" ") for line in listing.splitlines())
    tips.pop("HEAD", None)  # This is no branch. It only points to the default branch.

    default_ref = git.ask("symbolic-ref", f"{prefix}HEAD") or ""
    return RemoteBranches(tips, default_name=default_ref.removeprefix(prefix) or None)


def download_history(git: Git, *, branch: str, commit: str) -> None:
    """Fetch a branch's commit, and the commits that link it to the checkout.

    Raise GitError if the commit itself cannot be fetched. Without the other commits, a comparison
    with the checkout may still succeed, and says so itself if it cannot.
    """
    download_commit(git, branch=branch, commit=commit)
    with suppress(GitError):
        history.deepen_to_checkout(git.with_timeout(PATIENCE), branch=branch, tip=commit)


def download_commit(git: Git, *, branch: str, commit: str) -> None:
    """Make sure that the clone has `commit`, by fetching `branch` if needed. May raise GitError."""
    if has_commit(git, commit):
        return
    # The empty refmap leaves the user's tracking branch, such as `origin/main`, where it is.
    command = (*FETCH, "--refmap=", git.remote, f"refs/heads/{branch}")
    run_with_retries(git.with_timeout(PATIENCE), *command)
