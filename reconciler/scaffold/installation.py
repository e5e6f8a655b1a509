"""Finds the Git repository and the commit that this keyctl was installed from.

pip records that in direct_url.json. After `pip install .` the record names only a folder, whose
clone may have been edited, moved to another commit or deleted since. So a commit of that clone
counts only if it has the code that is running now.
"""

import json
import os
from collections.abc import Iterable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit
from urllib.request import url2pathname

from reconciler.system.git import Git, GitError

DISTRIBUTION_NAME = "clickhouse-keyctl"
PACKAGE_FOLDER = Path(__file__).parent.parent
# An installation has the first of these folders as its package, and the others inside that.
_INSTALLED_FOLDERS = ("reconciler", "schemas", "locks")
MAX_COMMITS_SEARCHED = 100


class Installation(NamedTuple):
    """Where this keyctl came from, as far as that is known."""

    url: str = ""  # As Git or pip has it, so it may hold a token. Never print it.
    commit: str = ""
    obstacle: str = ""  # A clause that says why nobody else can fetch that commit from that URL.


_NOT_FROM_GIT = Installation(obstacle="this keyctl was not installed from a Git repository")


def find_installation() -> Installation:
    """Return the Git repository and the commit that pip installed this keyctl from.

    pip's direct_url.json has `vcs_info` after an install from a Git URL, and `dir_info` after an
    install from a local folder. After an install from a package index, there is no such file.
    """
    try:
        install_record = read_install_record(metadata.distribution(DISTRIBUTION_NAME))
    except metadata.PackageNotFoundError:
        return _NOT_FROM_GIT

    commit = install_record.get("vcs_info", {}).get("commit_id")
    if commit:
        return Installation(install_record["url"], commit)

    was_installed_from_folder = "dir_info" in install_record
    if was_installed_from_folder:
        is_editable = bool(install_record["dir_info"].get("editable"))
        try:
            return _inspect_clone(install_record["url"], is_editable=is_editable)
        except GitError as error:
            reason = str(error).removesuffix(".")
            obstacle = f"Git cannot read the clone that this keyctl was installed from ({reason})"
            return Installation(obstacle=obstacle)
    return _NOT_FROM_GIT


def read_install_record(distribution: metadata.Distribution) -> dict[str, Any]:
    """Return the content of pip's direct_url.json, or {} if that file is missing or damaged."""
    try:
        record = json.loads(distribution.read_text("direct_url.json") or "{}")
    except ValueError:
        return {}

    if not isinstance(record, dict) or not isinstance(record.get("url"), str):
        return {}
    # Each of these two sections is optional, but must be an object if it is there.
    if not all(isinstance(record.get(name, {}), dict) for name in ("vcs_info", "dir_info")):
        return {}
    return record


def folder_at(file_url: str) -> Path:
    """Return the local folder that a `file:` URL names."""
    return Path(url2pathname(urlsplit(file_url).path))


def open_clone(folder: Path) -> Git | None:
    """Return a runner of Git commands for `folder`, or None unless it is a repository's root.

    A subfolder does not count, because Git would report the commits of the enclosing repository,
    which may be an unrelated project.
    """
    git = Git(folder).without_inherited_repository()
    # `--show-prefix` prints the folder's path relative to the repository's root.
    is_repository_root = git.ask("rev-parse", "--show-prefix") == ""
    if not is_repository_root:
        return None
    return git


def _inspect_clone(folder_url: str, *, is_editable: bool) -> Installation:
    """Find the Git URL and commit from which CI can install the same keyctl that is running now.

    This keyctl was installed from the local folder at `folder_url`. If CI could not fetch the same
    code, the result's `obstacle` tells the user why.
    """
    folder = folder_at(folder_url)
    if not folder.is_dir():
        return Installation(obstacle="the folder that this keyctl was installed from is gone")

    git = open_clone(folder)
    if git is None:
        return _NOT_FROM_GIT

    # `pip install -e` runs the folder's own files. Any other install runs a copy that pip made.
    if is_editable:
        commits = _commits_with_checked_out_code(git)
    else:
        commits = list(commits_with_installed_code(git, recent_checkouts(git)))
    if not commits:
        obstacle = "this keyctl's code differs from the commits in the clone that it came from"
        return Installation(obstacle=obstacle)

    return _choose_fetchable_commit(git, commits, folder_url)


def _choose_fetchable_commit(git: Git, commits: list[str], folder_url: str) -> Installation:
    """Choose where CI fetches keyctl from, given a clone's commits that all have the same code."""
    origin = git.ask("remote", "get-url", "origin")
    if not origin:
        return Installation(folder_url, commits[0])  # No origin, so install from the folder.
    # CI can fetch only a commit that has been pushed.
    for commit in commits:
        if _is_pushed(git, commit):
            return Installation(origin, commit)
    obstacle = (
        "the commit that this keyctl was installed from has not been pushed to a branch of its "
        "origin"
    )
    return Installation(origin, commits[0], obstacle)


def _commits_with_checked_out_code(git: Git) -> list[str]:
    """Return the commit whose code an editable installation runs, as a list of at most one.

    Such an installation (`pip install -e`) runs the files in the clone itself. If those files have
    uncommitted edits, no commit matches them.
    """
    commit = git.ask("rev-parse", "--verify", "HEAD")
    if commit is None or has_uncommitted_code(git):
        return []
    return [commit]


def has_uncommitted_code(git: Git) -> bool:
    """Tell whether keyctl's own files in a clone differ from the commit that is checked out."""
    status = ("--no-optional-locks", "status", "--porcelain", "--untracked-files=normal")
    return bool(git.ask(*status, "--", *_INSTALLED_FOLDERS))


def recent_checkouts(git: Git) -> list[str]:
    """List the commits that a clone has had checked out, the most recent first.

    The clone may have moved on since the installation, so keyctl may come from any of them.
    """
    current_commit = git.ask("rev-parse", "--verify", "HEAD") or ""
    earlier_commits = git.ask("reflog", f"-{MAX_COMMITS_SEARCHED}", "--format=%H") or ""
    return [*current_commit.split(), *earlier_commits.split()]


def commits_with_installed_code(git: Git, candidates: Iterable[str]) -> Iterator[str]:
    """Yield the candidate commits whose source files are identical to this installed keyctl's."""
    installed_hashes = _hash_installed_files(git)
    for commit in dict.fromkeys(candidates):  # Drops duplicates, and keeps the order.
        if _hashes_in_commit(git, commit) == installed_hashes:
            yield commit


def _hash_installed_files(git: Git) -> dict[str, str]:
    """Return Git's hash of each installed file, by the file's path inside the package."""
    paths = [path for path in PACKAGE_FOLDER.rglob("*") if path.is_file()]
    paths = [
        path for path in paths if not _is_cache_or_hidden_file(path.relative_to(PACKAGE_FOLDER))
    ]

    listing = b"".join(os.fsencode(path) + b"\n" for path in paths)
    hashes = git("hash-object", "--stdin-paths", stdin=listing).split()
    names = [path.relative_to(PACKAGE_FOLDER).as_posix() for path in paths]
    return dict(zip(names, hashes, strict=True))


def _hashes_in_commit(git: Git, commit: str) -> dict[str, str]:
    """Return Git's hash of each file that pip would install from a commit of keyctl's source.

    The result is indexed by path inside the installed package, so reconciler/api.py is "api.py".
    """
    listing = git.ask("ls-tree", "-r", commit, "--", *_INSTALLED_FOLDERS) or ""
    hashes = {}
    for line in listing.splitlines():
        _mode, _kind, file_hash, path = line.split(maxsplit=3)
        if not _is_cache_or_hidden_file(Path(path)):
            hashes[path.removeprefix("reconciler/")] = file_hash
    return hashes


def _is_cache_or_hidden_file(path: Path) -> bool:
    """Tell whether a file is Python's cache or a hidden file, and so no part of keyctl."""
    return "__pycache__" in path.parts or path.name.startswith(".")


def _is_pushed(git: Git, commit: str) -> bool:
    """Tell whether a branch of the origin had this commit when the clone last fetched or pushed."""
    return bool(git.ask("for-each-ref", "--count=1", "--contains", commit, "refs/remotes/origin"))
