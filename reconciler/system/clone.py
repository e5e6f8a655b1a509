"""Finds out from a clone's Git settings which repositories its remotes lead to."""

from functools import cached_property
from pathlib import Path

from reconciler.system.git import Git, GitError
from reconciler.system.git_address import GitAddress, Transport, parse_address


class Clone:
    """The remotes of a Git clone. No method contacts a remote."""

    def __init__(self, git: Git) -> None:
        self.git = git

    @cached_property
    def root(self) -> Path:
        """The clone's top folder, at which the relative path of a remote starts."""
        return Path(self.git.ask("rev-parse", "--show-toplevel") or "")

    @cached_property
    def remote_names(self) -> list[str]:
        return (self.git.ask("remote") or "").splitlines()

    @property
    def has_chosen_remote(self) -> bool:
        """Whether the user has said which remote is the team's, with `keyctl.remote`."""
        return bool(self.git.ask("config", "keyctl.remote"))

    @property
    def rewrites_push_urls(self) -> bool:
        """Whether a `pushInsteadOf` setting could send a new remote's pushes elsewhere."""
        return bool(self.git.ask("config", "--get-regexp", r"^url\..*\.pushinsteadof$"))

    def fetch_addresses(self, remote: str) -> list[GitAddress]:
        """Return the addresses of the repository that a remote fetches from.

        There are two if Git's `insteadOf` setting rewrites the configured URL to another host, such
        as a proxy. The one that is more useful to a colleague comes first. There is none if the
        remote is missing, or if its URL is not understood.
        """
        rewritten_addresses = self._parse_lines(self.git.ask("remote", "get-url", "--", remote))
        configured_addresses = self._parse_lines(self.git.ask("config", f"remote.{remote}.url"))
        if not rewritten_addresses or not configured_addresses:
            return rewritten_addresses

        rewritten, configured = rewritten_addresses[0], configured_addresses[0]
        is_shorthand = "." not in configured.host  # Such as gh:acme/keys, which is no real host.
        if is_shorthand or configured.host == rewritten.host:
            return [rewritten]
        if rewritten.transport is Transport.LOCAL:
            return [configured, rewritten]  # A folder on this machine means little to a colleague.
        return [rewritten, configured]

    def push_addresses(self, remote: str) -> list[GitAddress]:
        """Return the addresses that a push to a remote goes to, as far as they are understood."""
        return self._parse_lines(self.git.ask("remote", "get-url", "--push", "--all", "--", remote))

    def find_remote(self, address: GitAddress) -> str | None:
        """Return the name of a remote that fetches from this repository, if there is one."""
        for name in self.remote_names:
            if address.is_among(self.fetch_addresses(name)):
                return name
        return None

    def looks_like_upstream(self, remote: str) -> bool:
        """Return whether a remote is set up as people set up the repository that they forked.

        Such a remote is named `upstream`, or the local main branch pulls from it.
        """
        if remote == "upstream":
            return True
        return any(
            self.git.ask("config", f"branch.{branch}.remote") == remote
            for branch in ("main", "master")
        )

    def find_upstream(self) -> str | None:
        """Name a remote that looks like the repository which `origin` was forked from.

        Return None if there is none, or if the user has set `keyctl.remote` to say which remote is
        the team's, so that keyctl need not guess.
        """
        other_names = [name for name in self.remote_names if name != self.git.remote]
        if not other_names or self.has_chosen_remote:
            return None
        return next((name for name in other_names if self.looks_like_upstream(name)), None)

    def origin_of_working_copy(self, address: GitAddress) -> GitAddress | None:
        """If the address is a Git checkout on this machine, return where that was cloned from."""
        if address.transport is not Transport.LOCAL:
            return None
        settings_file = Path(address.path, ".git", "config")
        try:
            url = self.git("config", "--file", str(settings_file), "remote.origin.url")
        except GitError:
            return None  # The repository is bare, has no origin, or is not this user's to read.
        return parse_address(url, Path(address.path))

    def _parse_lines(self, urls: str | None) -> list[GitAddress]:
        """Return the address on each line of Git's output, without those not understood."""
        addresses = [parse_address(url, self.root) for url in (urls or "").splitlines()]
        return [address for address in addresses if address]
