"""Tells whether two Git URLs name one repository, which can be spelled in many ways.

The comparison ignores the transport, the port, the login, letter case and a final `.git`, and
contacts no server. An address never holds a credential.
"""

import os
import re
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

_HOST = r"(?P<host>\w[\w.-]*|\[[0-9a-f:]+\])"
_USER = r"(?:(?P<user>[^/]*)@)?"
# Neither pattern allows an "@" in the path, where it would show a password with a "/" in it.
_URL = re.compile(
    rf"(?P<scheme>https?|git|ssh|git\+ssh|ssh\+git)://{_USER}{_HOST}(?P<separator>(?::\d*)?/)"
    r"(?P<path>[^@?#]+)(?:[?#][^@]*)?",
    re.IGNORECASE,
)
_SCP_LIKE = re.compile(rf"{_USER}{_HOST}(?P<separator>:)(?!//|:)(?P<path>[^@]+)", re.IGNORECASE)
# A path has no colon before its first slash, except after a Windows drive letter.
_LOCAL_PATH = re.compile(r"[A-Za-z]:[\\/](?!/).*|[^:/]*(/.*)?")
# Git hosts give these SSH logins to everybody. Any other login is personal, and is left out.
_SHARED_SSH_LOGIN = re.compile(r"git|gitlab|gitea|gitolite3?|forgejo|org-\d+")
_DOMAIN_NAME = re.compile(r"(?:[a-z0-9-]+\.)+[a-z]+")


class Transport(Enum):
    """How Git reaches a repository."""

    WEB = auto()
    SSH = auto()
    LOCAL = auto()


class GitAddress(NamedTuple):
    """Where a Git repository is."""

    transport: Transport
    host: str  # In lower case. It is empty for a folder on this machine.
    prefix: str  # The part of the URL before the path, such as "git@github.com:".
    path: str

    @property
    def url(self) -> str:
        """The address in a form that Git accepts."""
        return self.prefix + self.path

    def is_same_repository(self, other: "GitAddress") -> bool:
        return self.is_on_same_host(other) and self.has_same_path(other)

    def is_among(self, others: "list[GitAddress]") -> bool:
        """Return whether any of the other addresses names this repository."""
        return any(self.is_same_repository(other) for other in others)

    def is_on_same_host(self, other: "GitAddress") -> bool:
        """Tell whether two Git addresses may lead to the same server, ignoring their ports."""
        transports = {self.transport, other.transport}
        if transports == {Transport.LOCAL}:
            return True  # Both are folders on this machine.
        if transports == {Transport.WEB}:
            return self.host.removeprefix("www.") == other.host.removeprefix("www.")
        if transports == {Transport.LOCAL, Transport.WEB}:
            # A folder and a web address match only if the web server is this machine.
            return self._is_on_this_machine and other._is_on_this_machine
        if transports == {Transport.LOCAL, Transport.SSH}:
            return True  # This machine may be the SSH server.

        # One address uses SSH, and the other SSH or the web. An SSH host name may be an alias from
        # the user's SSH settings, so assume a match unless the names clearly differ.
        return not _are_unrelated_domains(self.host, other.host)

    def has_same_path(self, other: "GitAddress") -> bool:
        """Tell whether two Git addresses have the same repository path, ignoring their hosts.

        Some extra leading folders are allowed. For example, Bitbucket serves one repository as
        `scm/team/keys` over HTTPS, and as `team/keys` over SSH.
        """
        if {self.transport, other.transport} == {Transport.LOCAL}:
            return _is_same_folder(self.path, other.path)

        shorter, longer = sorted([self._path_parts, other._path_parts], key=len)
        extra_count = len(longer) - len(shorter)
        extra_folders, rest = longer[:extra_count], longer[extra_count:]
        if rest != shorter:
            return False
        if not extra_folders:
            return True
        return self._may_differ_by_folders(other, extra_folders, shared_path=shorter)

    def _may_differ_by_folders(
        self, other: "GitAddress", extra_folders: list[str], *, shared_path: list[str]
    ) -> bool:
        """Tell whether two Git addresses may name one repository, though one path is longer.

        One path is `shared_path`. The other has `extra_folders` in front of that.
        """
        transports = {self.transport, other.transport}
        names_a_repository = bool(shared_path)  # An empty path would match the end of any path.
        if transports == {Transport.WEB, Transport.SSH}:
            # Some servers add folders for one transport only, such as Bitbucket's /scm.
            return names_a_repository
        if transports == {Transport.LOCAL, Transport.WEB}:
            # A web server on this machine serves the repositories below some folder.
            return names_a_repository and self.is_on_same_host(other)

        # An SSH path may be relative to the user's home folder, /home/NAME.
        is_home_folder = len(extra_folders) == 2 and extra_folders[0] == "home"
        return Transport.SSH in transports and is_home_folder

    def respell(self, other: "GitAddress") -> "GitAddress | None":
        """Rewrite `other` so that it reaches its server in the same way as this address does.

        For example, if this address is `git@host:me/fork`, then `https://host/team/keys` becomes
        `git@host:team/keys`, which the same user can probably reach. Return None if `other` is on
        another server, or if its path cannot be carried over.
        """
        if not self.is_on_same_host(other):
            return None
        if self.transport is other.transport:
            return self._replace(path=other.path)
        if Transport.LOCAL in (self.transport, other.transport):
            return None  # A folder's path on disk does not tell its path in a URL, or vice versa.
        if len(self._path_parts) != len(other._path_parts):
            return None  # The server may add folders for one transport only, such as /scm.
        return self._replace(path=other.path)

    @property
    def _is_on_this_machine(self) -> bool:
        return self.host in ("", "localhost", "127.0.0.1", "[::1]")

    @property
    def _path_parts(self) -> list[str]:
        """The folders and the name in the path, without the details that servers ignore."""
        path = unquote(self.path).lower().rstrip("/").removesuffix(".git")
        # Azure DevOps has "_git" only in its web addresses.
        return [part for part in path.split("/") if part not in ("", ".", "~", "_git")]


def parse_address(url: str, base_folder: Path = Path()) -> GitAddress | None:
    """Read a Git URL, and drop any credential in it. A relative path starts at `base_folder`.

    Return None for a form that is not understood, such as a remote helper's `NAME::ADDRESS`.
    """
    if not url or not url.isprintable():
        return None
    if url.startswith("file://"):
        return _local_address(_path_of_file_url(url))
    if _LOCAL_PATH.fullmatch(url):
        return _local_address(base_folder / os.path.expanduser(url))

    # The two remote forms are `scheme://user@host/path` and `user@host:path`.
    match = _URL.fullmatch(url) or _SCP_LIKE.fullmatch(url)
    if not match:
        return None
    return _remote_address(match)


def _remote_address(match: re.Match[str]) -> GitAddress:
    """Build an address from the matched parts of a remote Git URL, without any credential."""
    scheme = match.groupdict().get("scheme", "").lower()
    transport = Transport.WEB if scheme in ("http", "https", "git") else Transport.SSH
    host = match["host"].lower()

    # Rebuild the text before the path. Keep the user name only if everybody shares it, like `git`.
    prefix = host + match["separator"]
    if transport is Transport.SSH and _SHARED_SSH_LOGIN.fullmatch(match["user"] or ""):
        prefix = f"{match['user']}@{prefix}"
    if scheme:
        prefix = f"{scheme}://{prefix}"
    return GitAddress(transport, host, prefix, match["path"])


def _path_of_file_url(url: str) -> Path:
    # The path follows the host, which Git ignores. On Windows it starts at the drive letter.
    return Path(unquote(re.sub(r"^file://[^/]*(/(?=[A-Za-z]:))?", "", url)))


def _local_address(path: Path) -> GitAddress | None:
    """Return the address of the Git repository at a local path, with symbolic links resolved.

    Return None if the path has unprintable characters.
    """
    folder = str(path)
    if not folder.isprintable():
        return None
    if not _is_repository(folder) and _is_repository(f"{folder}.git"):
        folder += ".git"  # Given `repo`, Git also looks for `repo.git`.

    real_folder = Path(os.path.realpath(folder))
    if real_folder.name == ".git":
        real_folder = real_folder.parent  # `repo/.git` and `repo` are the same repository.
    return GitAddress(Transport.LOCAL, host="", prefix="", path=real_folder.as_posix())


def _is_repository(folder: str) -> bool:
    return any(os.path.exists(Path(folder, name)) for name in (".git", "HEAD"))


def _is_same_folder(first: str, second: str) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:
        return first == second


def _are_unrelated_domains(first_host: str, second_host: str) -> bool:
    """Tell whether two host names clearly belong to different sites.

    They do if they share no word apart from the ending, such as `.com`. So `gitlab.com` is
    unrelated to `github.com`, but `ssh.github.com` and `github.work` are not.
    """
    if not (_DOMAIN_NAME.fullmatch(first_host) and _DOMAIN_NAME.fullmatch(second_host)):
        return False  # An SSH alias such as `github-work` may stand for any host.
    first_words = re.split(r"[.-]", first_host.rpartition(".")[0])
    second_words = re.split(r"[.-]", second_host.rpartition(".")[0])
    return set(first_words).isdisjoint(second_words)
