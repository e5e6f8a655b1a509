"""What the Action does through GitHub's API: comments, pull requests, and the check's issue."""

import hashlib
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property
from itertools import count
from typing import Any
from urllib.parse import urlencode

from reconciler.core.errors import KeyctlError
from reconciler.model.keys import Json
from reconciler.system.github import GitHub

_PAGE = 100
_COMMITS = 30  # How many of the manifest's latest commits a merge looks for reviews in.
_WORKFLOWS = "github-actions[bot]"
_NEEDS = (
    "The token needs `pull-requests: write`, which a fork's pull request never gets, or for a "
    "check `issues: write`."
)


class Forge:
    def __init__(self, github: GitHub, repository: str, manifest: str) -> None:
        self._github, self._repository, self._manifest = github, repository, manifest

    def _call(self, method: str, path: str, body: Json | None = None) -> Any:
        return self._github.call(method, f"/repos/{self._repository}/{path}", body, needs=_NEEDS)

    def merged_as(self, commit: str, branch: str) -> list[int]:
        """The pull requests that brought the commit onto the branch, oldest first."""
        pulls = self._call("GET", f"commits/{commit}/pulls")
        merged = (p for p in pulls if p.get("merged_at") and p["base"]["ref"] == branch)
        return [int(pull["number"]) for pull in sorted(merged, key=lambda p: str(p["merged_at"]))]

    def merged_lately(self, head: str, branch: str) -> list[int]:
        """Those that edited the manifest, up to this commit."""
        query = urlencode({"sha": head, "path": self._manifest, "per_page": _COMMITS})
        commits = [commit["sha"] for commit in reversed(self._call("GET", f"commits?{query}"))]
        with ThreadPoolExecutor(8) as pool:
            found = pool.map(lambda commit: self.merged_as(commit, branch), commits)
            return list(dict.fromkeys(number for numbers in found for number in numbers))

    def reviewed(self, number: int, takes_the_whole: bool) -> list[str]:
        """No line of a plan begins with foreign text, so only keyctl can have written these."""
        body = (self._own(f"issues/{number}/comments?", "plan") or {}).get("body", "")
        if keys := re.search("^<!-- keyctl keys: ([0-9a-f ]*) -->\r?$", body, re.MULTILINE):
            return keys[1].split()
        whole = re.findall("^Digest: `([0-9a-f]{64})`\r?$", body, re.MULTILINE)
        return whole if takes_the_whole else []

    def comment(self, number: int, job: str, text: str) -> None:
        """One comment for each manifest and job is kept up to date."""
        method, path = "POST", f"issues/{number}/comments"
        if comment := self._own(f"{path}?", job):
            method, path = "PATCH", f"issues/comments/{int(comment['id'])}"
        self._call(method, path, {"body": f"{self._marker(job)}\n{text}"})

    def keep_issue(self, text: str, findings: str | None) -> None:
        """One issue is open while there are `findings`. It is edited only when those change."""
        issue = self._own("issues?state=open&", "check")
        seen = f"<!-- {hashlib.sha256((findings or '').encode()).hexdigest()[:16]} -->"
        content = {"body": f"{self._marker('check')}\n{seen}\n{text}"}
        if issue is None and findings:
            self._call(
                "POST", "issues", {"title": f"keyctl: {self._manifest} needs attention", **content}
            )
        elif issue and not findings:
            self._call("PATCH", f"issues/{int(issue['number'])}", {"state": "closed"})
        elif issue and seen not in issue["body"]:
            self._call("PATCH", f"issues/{int(issue['number'])}", content)

    def propose(self, branch: str, base: str, message: str) -> str:
        """The link of the branch's pull request, which is opened unless there is one."""
        (title, _, body), owner = message.partition("\n"), self._repository.partition("/")[0]
        about = {"title": title, "body": f"````\n{body}\n````"}
        if found := self._call("GET", f"pulls?state=open&head={owner}:{branch}"):
            return str(self._call("PATCH", f"pulls/{int(found[0]['number'])}", about)["html_url"])
        return str(self._call("POST", "pulls", about | {"head": branch, "base": base})["html_url"])

    def _marker(self, job: str) -> str:
        return f"<!-- keyctl {job} {hashlib.sha256(self._manifest.encode()).hexdigest()[:16]} -->"

    def _own(self, listing: str, job: str) -> Json | None:
        """Anyone can paste the marker, other bots too."""
        for entry in self._pages(listing):
            if str(entry.get("body")).startswith(self._marker(job)):
                author = (entry.get("user") or {}).get("login")
                if author and (author == _WORKFLOWS or author == self._login):
                    return entry
        return None

    def _pages(self, listing: str) -> Iterator[Json]:
        for page in count(1):
            entries = self._call("GET", f"{listing}per_page={_PAGE}&page={page}")
            yield from entries
            if len(entries) < _PAGE:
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
