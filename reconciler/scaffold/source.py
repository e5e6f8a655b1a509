"""Decides where a pipeline gets keyctl from: a Git repository, and a commit in it."""

import re
from pathlib import Path
from typing import NamedTuple

from reconciler.core.errors import KeyctlError
from reconciler.scaffold.errors import PipelineUnavailable
from reconciler.scaffold.installation import Installation, find_installation

EXAMPLE_SOURCE = "https://github.com/OWNER/REPOSITORY@COMMIT"
_COMMIT_HASH_LENGTH = 40


class Source(NamedTuple):
    """A Git repository that has keyctl's source code, and the version to use."""

    url: str
    ref: str  # A commit's hash, a tag or a branch.

    @property
    def is_local(self) -> bool:
        return self.url.startswith("file:")

    @property
    def is_pinned_to_commit(self) -> bool:
        return len(self.ref) == _COMMIT_HASH_LENGTH

    @property
    def action(self) -> str | None:
        """Return `OWNER/REPOSITORY@REF`, which a GitHub workflow puts in `uses:` to run keyctl.

        Return None if keyctl's repository is not on GitHub.
        """
        match = re.fullmatch(r"https://github\.com/(?P<repository>[^/]+/[^/]+)", self.url)
        if not match:
            return None
        return f"{match['repository']}@{self.ref}"

    @property
    def is_on_github(self) -> bool:
        return self.action is not None


def normalize_git_url(url: str) -> str:
    """Turn a Git remote's address into an HTTPS or file URL that holds no credential."""
    if Path(url).is_absolute():
        return Path(url).as_uri()

    url = url.removeprefix("git+")
    # git@host:path becomes https://host/path.
    url = re.sub(r"^(?:[\w.-]+@)([\w.-]+):(?!//)", r"https://\1/", url)
    # ssh://git@host:22/path becomes https://host/path.
    url = re.sub(r"^ssh://(?:[^/@]+@)?([^/:]+)(:\d+)?", r"https://\1", url)
    url = _without_credential(url).rstrip("/")

    is_owner_and_name = re.fullmatch(r"[\w-]+/[\w.-]+", url)
    if is_owner_and_name:
        url = f"https://github.com/{url}"
    if url.startswith("https://github.com/"):
        return url.removesuffix(".git")
    return url


def _without_credential(url: str) -> str:
    """Remove the `user:password@` part of a URL."""
    return re.sub("://[^/]*@", "://", url)


def choose_source(source_option: str | None, may_be_local: bool) -> Source:
    """Choose the Git repository and commit from which a generated CI pipeline installs keyctl.

    Use the `--source` option if it is given. Otherwise use the repository that the running keyctl
    was installed from, which may be a folder on this machine only if `may_be_local` is true.
    """
    installation = find_installation()
    if source_option is None:
        return _source_of_installation(installation, may_be_local)

    source = _parse_source_option(source_option, default_ref=installation.commit)
    if not _has_only_safe_characters(source):
        raise KeyctlError(
            "--source needs the HTTPS address of keyctl's repository, and a commit. Write "
            f"`--source {EXAMPLE_SOURCE}`."
        )
    _refuse_abbreviated_hash(source)
    return source


def _source_of_installation(installation: Installation, may_be_local: bool) -> Source:
    """Return the Git URL and the commit that this keyctl came from, for a CI pipeline to install.

    Raise PipelineUnavailable if a pipeline could not fetch keyctl from there. `may_be_local` allows
    a repository on this machine, which is enough for a trial in the sandbox.
    """
    source = Source(normalize_git_url(installation.url), installation.commit)
    if installation.obstacle:
        obstacle = installation.obstacle
    elif source.is_local and not may_be_local:
        obstacle = "this keyctl was installed from a repository that is only on this machine"
    elif not _has_only_safe_characters(source) or _has_ssh_alias_as_host(source):
        obstacle = "the repository that this keyctl came from has no plain HTTPS address"
    else:
        return source

    raise PipelineUnavailable(
        f"a pipeline installs keyctl from Git, but {obstacle}. The option --source names a "
        "repository and a commit to install."
    )


def _has_ssh_alias_as_host(source: Source) -> bool:
    """Tell whether the host has no domain, like `github-work`, which only the user's SSH knows."""
    return re.match(r"https://[^./]+/", source.url) is not None


def _parse_source_option(source_option: str, default_ref: str) -> Source:
    """Split the value of `--source`, which is `URL` or `URL@REF`, into a Git URL and a ref."""
    # A credential in the URL has an @ too, so remove the credential first.
    # The pattern needs a slash before the @, so that it does not split `git@host:path` there.
    match = re.fullmatch(r"(?P<url>.*/.*[^/])@(?P<ref>[^@]+)", _without_credential(source_option))
    if match:
        return Source(normalize_git_url(match["url"]), match["ref"])
    return Source(normalize_git_url(source_option), default_ref)


def _has_only_safe_characters(source: Source) -> bool:
    """Tell whether a Git URL and ref can go into YAML and shell commands without escaping."""
    # Accept `https://HOST[:PORT]/PATH` or `file:///PATH`. The port must be all digits, so that
    # `https://user:pass/word@host` cannot pass as a host and a port.
    url_pattern = r"(https://[\w.-]+(:\d+)?|file://)/[\w./:%~+-]+"
    url_is_safe = re.fullmatch(url_pattern, source.url, re.ASCII)
    ref_is_safe = re.fullmatch(r"\w[\w./-]*", source.ref, re.ASCII)
    return bool(url_is_safe and ref_is_safe)


def _refuse_abbreviated_hash(source: Source) -> None:
    """Refuse a ref that looks like part of a commit's hash, since Git cannot fetch by that."""
    looks_like_hash = re.fullmatch("[0-9a-fA-F]{6,}", source.ref)
    looks_like_date_tag = re.fullmatch(r"20\d{6}", source.ref)  # Such as 20250131.
    if looks_like_hash and not looks_like_date_tag and not source.is_pinned_to_commit:
        raise KeyctlError(
            f"a pipeline cannot fetch {source.ref}, which looks like a shortened commit hash. Give "
            "all 40 characters of the hash in --source."
        )
