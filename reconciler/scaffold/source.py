"""Where a pipeline gets keyctl from: a Git repository, and a commit in it."""

import json
import re
from importlib import metadata
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit
from urllib.request import url2pathname

from reconciler.core.errors import KeyctlError
from reconciler.system.git import Git

_FORM = "--source https://github.com/OWNER/REPOSITORY@COMMIT"


class Source(NamedTuple):
    url: str
    ref: str

    @property
    def is_local(self) -> bool:
        return self.url.startswith("file:")

    @property
    def action(self) -> str | None:
        """How a workflow names it, if it is on GitHub."""
        found = re.fullmatch(r"https://github\.com/([^/]+/[^/]+)", self.url)
        return f"{found[1]}@{self.ref}" if found else None


def plain(url: str) -> str:
    """As HTTPS, and without any credential."""
    if url.startswith("/"):
        return Path(url).as_uri()
    url = re.sub(r"^(?:[\w.-]+@)([\w.-]+):(?!//)", r"https://\1/", url.removeprefix("git+"))
    url = re.sub(r"^ssh://(?:[^/@]+@)?([^/:]+)(:\d+)?", r"https://\1", url)
    url = re.sub("://[^/]*@", "://", url).rstrip("/")
    if re.fullmatch(r"[\w-]+/[\w.-]+", url):
        url = f"https://github.com/{url}"
    return url.removesuffix(".git") if url.startswith("https://github.com/") else url


def installed() -> Source | None:
    """From what pip recorded of this installation."""
    try:
        record = json.loads(
            metadata.distribution("clickhouse-keyctl").read_text("direct_url.json") or "{}"
        )
    except metadata.PackageNotFoundError:
        return None
    if commit := record.get("vcs_info", {}).get("commit_id"):
        return Source(plain(record["url"]), commit)
    if "dir_info" not in record:
        return None
    git = Git(Path(url2pathname(urlsplit(record["url"]).path)))
    # A folder inside another repository has that one's commits, which are not keyctl's.
    if git.ask("rev-parse", "--show-prefix") != "" or not (commit := git.ask("rev-parse", "HEAD")):
        return None
    return Source(plain(git.ask("remote", "get-url", "origin") or record["url"]), commit)


def choose(given: str | None, may_be_local: bool) -> Source:
    source = installed()
    if given is not None:
        url, ref = plain(given), source.ref if source else ""
        if pinned := re.fullmatch(r"(.*/.*[^/])@([^@]+)", re.sub("(?<=://)[^/]*@", "", given)):
            url, ref = plain(pinned[1]), pinned[2]
        source = Source(url, ref)
    elif source is None or (source.is_local and not may_be_local):
        raise KeyctlError(
            "this keyctl was not installed from a Git repository that a pipeline can reach. Push "
            f"keyctl's source to one, and pass {_FORM}."
        )
    # Both go into YAML and shell commands.
    if not re.fullmatch(
        r"(https|file)://[\w./:%~+-]+ \w[\w./-]*", f"{source.url} {source.ref}", re.ASCII
    ):
        raise KeyctlError(f"the source needs an HTTPS address and a commit. Write {_FORM}.")
    is_a_date = re.fullmatch(r"20\d{6}", source.ref)  # As a tag may be.
    if re.fullmatch("[0-9a-fA-F]{6,}", source.ref) and len(source.ref) != 40 and not is_a_date:
        raise KeyctlError(
            f"a pipeline cannot fetch {source.ref}. Give all 40 characters of the hash."
        )
    return source
