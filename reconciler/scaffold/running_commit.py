"""Finds the commit of the code that is running, for `keyctl --version`.

A wrong commit would mislead whoever reads a bug report, so a commit that is in doubt is left out.
"""

import base64
import hashlib
import re
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from reconciler.scaffold import installation
from reconciler.system.git import Git, GitError

# No installed copy has this path, and a repository that merely surrounds keyctl does not track it.
_FILE_OF_SOURCE_TREE = "locks/install.sh"
_FILE_OF_PACKAGE = "reconciler/version.py"
# A line of Git's reflog, with the time in seconds at which the commit was checked out.
_TIMED_CHECKOUT = re.compile(r"^(?P<commit>[0-9a-f]+) HEAD@\{(?P<time>\d+)\}$", re.MULTILINE)


class RunningCommit(NamedTuple):
    """The commit that the running code comes from, and whether the code differs from it."""

    commit: str = ""  # Empty if the commit is not known.
    is_modified: bool = False


_UNKNOWN = RunningCommit()


def find_running_commit() -> RunningCommit:
    """Find out which Git commit of keyctl is running, for `keyctl --version`."""
    # The build copies the `locks` folder into the package, so only an installed copy has it there.
    runs_from_source_tree = not (installation.PACKAGE_FOLDER / "locks").is_dir()
    try:
        if runs_from_source_tree:
            # Ask Git, because pip may never have seen this checkout, as in a CI pipeline.
            return _commit_of_checkout(installation.PACKAGE_FOLDER.parent)
        return _commit_of_installed_copy()
    except (GitError, OSError, ValueError):
        return _UNKNOWN  # The version is worth printing even if a clone or a record is damaged.


def _commit_of_checkout(folder: Path) -> RunningCommit:
    """Return the commit that is checked out in a folder, if the folder is a clone of keyctl."""
    git = installation.open_clone(folder)
    if git is None:
        return _UNKNOWN

    # A clone of keyctl tracks both of these files. `ls-tree` prints nothing for an untracked file.
    for path in (_FILE_OF_SOURCE_TREE, _FILE_OF_PACKAGE):
        if not git.ask("ls-tree", "HEAD", "--", path):
            return _UNKNOWN  # Someone has copied keyctl into the top folder of another repository.
    commit = git("rev-parse", "HEAD")
    return RunningCommit(commit, is_modified=installation.has_uncommitted_code(git))


def _commit_of_installed_copy() -> RunningCommit:
    """Return the commit from which pip made the copy of keyctl that is running."""
    distribution = _find_running_distribution()
    if distribution is None:
        return _UNKNOWN

    install_record = installation.read_install_record(distribution)
    if "vcs_info" in install_record:  # pip installed from a Git URL, and noted the commit.
        return RunningCommit(install_record["vcs_info"].get("commit_id", ""))
    if "dir_info" not in install_record:
        return _UNKNOWN  # pip installed a wheel or an archive.

    # pip installed from a local folder, which has commits to search only if it is a keyctl clone.
    git = installation.open_clone(installation.folder_at(install_record["url"]))
    if git is None or not git.ask("ls-tree", "HEAD", "--", _FILE_OF_PACKAGE):
        return _UNKNOWN
    return _commit_with_installed_code(git)


def _find_running_distribution() -> metadata.Distribution | None:
    """Find pip's record of the keyctl installation that is running, or return None.

    A record counts only if its file hashes match the running code. Otherwise it may describe a
    second keyctl, an overwritten version, or code that someone has since edited.
    """
    site_folder = str(installation.PACKAGE_FOLDER.parent)
    for distribution in metadata.distributions(
        name=installation.DISTRIBUTION_NAME, path=[site_folder]
    ):
        # "reconciler" is the name of keyctl's Python package.
        code_files = [file for file in distribution.files or () if file.parts[0] == "reconciler"]
        if code_files and all(_is_as_installed(file) for file in code_files):
            return distribution
    return None


def _is_as_installed(file: metadata.PackagePath) -> bool:
    """Tell whether a file still has the hash that pip recorded when it installed the file."""
    if file.hash is None:
        return True  # pip records no hash for Python's cache.
    digest = hashlib.new(file.hash.mode, file.read_binary()).digest()
    return base64.urlsafe_b64encode(digest).decode().rstrip("=") == file.hash.value


def _commit_with_installed_code(git: Git) -> RunningCommit:
    """Find the commit whose code equals the installed keyctl, in the clone that pip built from.

    Several commits may match, as when only the docs changed between them. The likeliest is the
    commit that was checked out when pip ran, so checkouts from before that time are tried first.
    """
    # pip wrote this file, so its modification time is the time of the installation.
    installed_at = int((installation.PACKAGE_FOLDER / "version.py").stat().st_mtime)
    candidates = [*_checkouts_before(git, installed_at), *installation.recent_checkouts(git)]
    first_match = next(installation.commits_with_installed_code(git, candidates), None)
    if first_match is None:
        return RunningCommit(is_modified=True)  # No commit matches, so the code counts as edited.
    return RunningCommit(first_match)


def _checkouts_before(git: Git, timestamp: int) -> list[str]:
    """List the commits that a clone checked out before a time, the most recent first."""
    reflog = git.ask("reflog", "--date=unix", "--format=%H %gd") or ""
    commits = [
        checkout["commit"]
        for checkout in _TIMED_CHECKOUT.finditer(reflog)
        if int(checkout["time"]) < timestamp
    ]
    return commits[: installation.MAX_COMMITS_SEARCHED]
