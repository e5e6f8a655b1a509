"""Decides where a pipeline gets keyctl from: a Git repository, and a commit in it."""

import json
import re
from importlib import metadata
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit
from urllib.request import url2pathname

from reconciler.core.errors import KeyctlError
from reconciler.system.git import Git

_EXAMPLE_OPTION = "--source https://github.com/OWNER/REPOSITORY@COMMIT"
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
        """Return the source as a workflow's `uses` names it, or None if it is not on GitHub."""
        match = re.fullmatch(r"https://github\.com/(?P<repository>[^/]+/[^/]+)", self.url)
        if not match:
            return None
        return f"{match['repository']}@{self.ref}"

    @property
    def is_on_github(self) -> bool:
        return self.action is not None


def normalize_git_url(url: str) -> str:
    """Turn a Git remote's address into an HTTPS or file URL that holds no credential."""
    if url.startswith("/"):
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
    """Decide where the pipeline gets keyctl from.

    That is the `--source` option if it is given, or else where this keyctl was installed from.
    """
    installed_source = _find_installed_source()
    if source_option is not None:
        default_ref = installed_source.ref if installed_source else ""
        source = _parse_source_option(source_option, default_ref)
    elif installed_source and (may_be_local or not installed_source.is_local):
        source = installed_source
    else:
        raise KeyctlError(
            "this keyctl was not installed from a Git repository that a pipeline can reach. Push "
            f"keyctl's source to one, and pass {_EXAMPLE_OPTION}."
        )

    _require_safe_characters(source)
    _refuse_abbreviated_hash(source)
    return source


def _parse_source_option(source_option: str, default_ref: str) -> Source:
    """Parse `URL` or `URL@REF`."""
    # A credential in the URL has an @ too, so remove the credential first.
    match = re.fullmatch(r"(?P<url>.*/.*[^/])@(?P<ref>[^@]+)", _without_credential(source_option))
    if match:
        return Source(normalize_git_url(match["url"]), match["ref"])
    return Source(normalize_git_url(source_option), default_ref)


def _require_safe_characters(source: Source) -> None:
    """Refuse a URL or a ref that cannot be written into YAML and shell commands as it is."""
    url_is_safe = re.fullmatch(r"(https|file)://[\w./:%~+-]+", source.url, re.ASCII)
    ref_is_safe = re.fullmatch(r"\w[\w./-]*", source.ref, re.ASCII)
    if not (url_is_safe and ref_is_safe):
        raise KeyctlError(
            f"the source needs an HTTPS address and a commit. Write {_EXAMPLE_OPTION}."
        )


def _refuse_abbreviated_hash(source: Source) -> None:
    """Refuse a ref that looks like part of a commit's hash, since Git cannot fetch by that."""
    looks_like_hash = re.fullmatch("[0-9a-fA-F]{6,}", source.ref)
    looks_like_date_tag = re.fullmatch(r"20\d{6}", source.ref)
    if looks_like_hash and not looks_like_date_tag and not source.is_pinned_to_commit:
        raise KeyctlError(
            f"a pipeline cannot fetch {source.ref}. Give all 40 characters of the hash."
        )


def _find_installed_source() -> Source | None:
    """Return the Git repository and commit that pip installed this keyctl from, if any."""
    try:
        record_text = metadata.distribution("clickhouse-keyctl").read_text("direct_url.json")
    except metadata.PackageNotFoundError:
        return None
    install_record = json.loads(record_text or "{}")

    commit = install_record.get("vcs_info", {}).get("commit_id")
    if commit:
        return Source(normalize_git_url(install_record["url"]), commit)

    was_installed_from_folder = "dir_info" in install_record
    if was_installed_from_folder:
        return _source_of_checkout(install_record["url"])
    return None


def _source_of_checkout(folder_url: str) -> Source | None:
    """Return the origin and current commit of a local folder, or None if it is no Git checkout."""
    folder = Path(url2pathname(urlsplit(folder_url).path))
    git = Git(folder)

    # A folder inside another repository has that repository's commits, which are not keyctl's.
    is_repository_root = git.ask("rev-parse", "--show-prefix") == ""
    if not is_repository_root:
        return None
    commit = git.ask("rev-parse", "HEAD")
    if not commit:
        return None

    url = git.ask("remote", "get-url", "origin") or folder_url
    return Source(normalize_git_url(url), commit)
