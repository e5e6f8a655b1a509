"""The record of which repository is the team's, in the trailers of a state branch's commits.

A fork or a mirror copies those commits unchanged, so its copy of the state still names the team's
repository. Earlier releases ignore the trailers, and write none.
"""

import re
from typing import NamedTuple

from reconciler.system.git import Git
from reconciler.system.git_address import GitAddress, parse_address

_ADDRESS_TRAILER = "Team-repository"
_ID_TRAILER = "Team-repository-id"
_ALIAS_TRAILER = "Team-repository-alias"
_TRAILER_LINE = re.compile(r"[\w-]+: .*")
# The commits of keyctl's pipelines link to their run, on GitHub or on GitLab.
_LINK_TO_RUN = re.compile(r"(?P<repository>\S+?)/(?:actions/runs|-/jobs)/\d+")


class TeamRepository(NamedTuple):
    """The repository whose copy of a state branch is the real one."""

    address: GitAddress
    id: str | None  # The host's number for the repository. Only a CI job can learn it.
    aliases: list[GitAddress]  # Its earlier addresses, and any other that is known to lead to it.

    @property
    def addresses(self) -> list[GitAddress]:
        return [self.address, *self.aliases]

    def moved_to(self, new_address: GitAddress) -> "TeamRepository":
        """Return the record with a new address, and with the present one among the aliases."""
        aliases = [old for old in self.addresses if not old.is_same_repository(new_address)]
        return TeamRepository(new_address, self.id, aliases)

    def add_to_message(self, message: str) -> str:
        """Append this repository's address, ID and aliases to a commit message, as Git trailers."""
        lines = [f"{_ADDRESS_TRAILER}: {self.address.url}"]
        if self.id:
            lines.append(f"{_ID_TRAILER}: {self.id}")
        lines += [f"{_ALIAS_TRAILER}: {alias.url}" for alias in self.aliases]

        # Git looks for trailers only in a message's last paragraph.
        separator = "\n" if _ends_with_trailers(message) else "\n\n"
        return message.rstrip("\n") + separator + "\n".join(lines) + "\n"


def read_team_repository(git: Git, commit: str | None) -> TeamRepository | None:
    """Find out which repository is the team's own, as opposed to a fork, from Git's history.

    keyctl records that repository in the trailers of its commit messages. Read the newest such
    message at or before `commit`. Return None if there is none, or if it has no valid address.
    """
    message = _latest_message_with(git, commit, trailer=_ADDRESS_TRAILER)
    addresses = _addresses_in(message, _ADDRESS_TRAILER)
    if not addresses:
        return None

    ids = _trailer_values(message, _ID_TRAILER)
    return TeamRepository(
        address=addresses[-1],
        id=ids[-1] if ids else None,
        aliases=_addresses_in(message, _ALIAS_TRAILER),
    )


def read_repository_of_last_job(git: Git, commit: str | None) -> GitAddress | None:
    """Return the repository in which keyctl's CI job last made a commit, at or before `commit`.

    Such a commit has a `Run:` trailer, which links to the job and so names its repository. Earlier
    releases wrote that trailer too. The repository may have been renamed since. Return None if
    there is no such link.
    """
    message = _latest_message_with(git, commit, trailer="Run")
    for link in _trailer_values(message, "Run"):
        match = _LINK_TO_RUN.fullmatch(link)
        if match:
            return parse_address(match["repository"])
    return None


def _latest_message_with(git: Git, commit: str | None, *, trailer: str) -> str:
    """Return the newest message in a commit's history that has this trailer, or "" if none has."""
    if commit is None:
        return ""
    options = ("--no-show-signature", "--first-parent", "-1", "--format=%B", "--basic-regexp")
    return git("log", *options, f"--grep=^{trailer}: ", commit, "--")


def _trailer_values(message: str, trailer: str) -> list[str]:
    return re.findall(rf"^{trailer}: (.+)$", message, re.MULTILINE)


def _addresses_in(message: str, trailer: str) -> list[GitAddress]:
    addresses = [parse_address(url) for url in _trailer_values(message, trailer)]
    return [address for address in addresses if address]


def _ends_with_trailers(message: str) -> bool:
    paragraphs = message.strip().split("\n\n")
    if len(paragraphs) == 1:
        return False  # The subject, "keyctl: ...", only looks like a trailer.
    return all(_TRAILER_LINE.fullmatch(line) for line in paragraphs[-1].splitlines())
