"""Keeps one comment for each manifest and job up to date on a pull request."""

import hashlib
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import count

from reconciler.core.errors import KeyctlError
from reconciler.model.keys import Json
from reconciler.system.github import GitHub

_PAGE = 100
_WORKFLOWS = "github-actions[bot]"
_NEEDS = "The token needs `pull-requests: write`, which a fork's pull request never gets."


class PullRequest:
    def __init__(self, github: GitHub, repository: str, number: int) -> None:
        self.number, self._github = number, github
        self._issues = f"/repos/{repository}/issues"
        self._thread = f"{self._issues}/{number}/comments"

    @classmethod
    def merged_as(cls, github: GitHub, repository: str, commit: str) -> "PullRequest | None":
        pulls = github.call("GET", f"/repos/{repository}/commits/{commit}/pulls", needs=_NEEDS)
        merged = [(pull["merged_at"], pull["number"]) for pull in pulls if pull.get("merged_at")]
        return cls(github, repository, int(max(merged)[1])) if merged else None

    def show(self, job: str, manifest: str, text: str) -> None:
        marker = _marker(job, manifest)
        method, path = "POST", self._thread
        if comment := self._own(marker):
            method, path = "PATCH", f"{self._issues}/comments/{int(comment['id'])}"
        self._github.call(method, path, {"body": f"{marker}\n{text}"}, needs=_NEEDS)

    def reviewed_digest(self, manifest: str) -> str | None:
        """No line of a plan begins with foreign text, so only keyctl can have written this one."""
        comment = self._own(_marker("plan", manifest)) or {}
        found = re.search("^Digest: `([0-9a-f]{64})`\r?$", comment.get("body", ""), re.MULTILINE)
        return found[1] if found else None

    def _own(self, marker: str) -> Json | None:
        """Anyone can paste the marker, other bots too."""
        for comment in self._comments():
            if str(comment.get("body")).startswith(marker):
                author = (comment.get("user") or {}).get("login")
                if author and (author == _WORKFLOWS or author == self._login):
                    return comment
        return None

    def _comments(self) -> Iterator[Json]:
        for page in count(1):
            path = f"{self._thread}?per_page={_PAGE}&page={page}"
            comments = self._github.call("GET", path, needs=_NEEDS)
            yield from comments
            if len(comments) < _PAGE:
                return

    @cached_property
    def _login(self) -> str | None:
        """Of a person's token, or else of an app's, for which only GraphQL answers."""
        with suppress(KeyctlError, KeyError, TypeError):
            return str(self._github.call("GET", "/user", needs="")["login"])
        with suppress(KeyctlError, KeyError, TypeError):
            reply = self._github.call("POST", "/graphql", {"query": "{viewer{login}}"}, needs="")
            return str(reply["data"]["viewer"]["login"])
        return None


def _marker(job: str, manifest: str) -> str:
    return f"<!-- keyctl {job} {hashlib.sha256(manifest.encode()).hexdigest()[:16]} -->"


def propose(github: GitHub, repository: str, branch: str, base: str, message: str) -> str:
    """The link of the branch's pull request, which is opened unless there is one."""
    pulls, (title, _, body) = f"/repos/{repository}/pulls", message.partition("\n")
    owner, about = repository.partition("/")[0], {"title": title, "body": f"````\n{body}\n````"}
    if found := github.call("GET", f"{pulls}?state=open&head={owner}:{branch}", needs=_NEEDS):
        pull = github.call("PATCH", f"{pulls}/{int(found[0]['number'])}", about, needs=_NEEDS)
    else:
        pull = github.call("POST", pulls, about | {"head": branch, "base": base}, needs=_NEEDS)
    return str(pull["html_url"])
