"""Keeps one comment for each manifest up to date on a pull request."""

import hashlib
from collections.abc import Iterator
from itertools import count
from typing import Any

import requests

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret, cite
from reconciler.model.keys import Json
from reconciler.system.urls import checked_url, is_loopback

_PAGE = 100


class PullRequest:
    def __init__(self, api_url: str, token: Secret, repository: str, number: int) -> None:
        self._url = checked_url(api_url, "GITHUB_API_URL")
        self._issues = f"/repos/{repository}/issues"
        self._thread = f"{self._issues}/{number}/comments"
        self._session = requests.Session()
        self._session.trust_env = not is_loopback(self._url)
        self._session.headers["Accept"] = "application/vnd.github+json"
        self._session.headers["Authorization"] = f"Bearer {token.reveal()}"

    def show(self, manifest: str, text: str) -> None:
        marker = f"<!-- keyctl plan {hashlib.sha256(manifest.encode()).hexdigest()[:16]} -->"
        body = {"body": f"{marker}\n{text}"}
        for comment in self._comments():
            if str(comment.get("body")).startswith(marker) and self._is_own(comment):
                self._call("PATCH", f"{self._issues}/comments/{int(comment['id'])}", body)
                return
        self._call("POST", self._thread, body)

    def _comments(self) -> Iterator[Json]:
        for page in count(1):
            comments = self._call("GET", f"{self._thread}?per_page={_PAGE}&page={page}")
            yield from comments
            if len(comments) < _PAGE:
                return

    def _is_own(self, comment: Json) -> bool:
        # Anyone can paste the marker, and could rewrite a plan that was put in their comment.
        author = comment.get("user") or {}
        if author.get("type", "Bot") == "Bot":
            return True
        try:
            return bool(self._call("GET", "/user").get("login") == author.get("login"))
        except KeyctlError:
            return False  # A workflow's own token has no user.

    def _call(self, method: str, path: str, body: Json | None = None) -> Any:
        try:
            reply = self._session.request(
                method, self._url + path, json=body, timeout=30, allow_redirects=False
            )
            if reply.status_code < 300:
                return reply.json()
        except requests.RequestException as error:
            raise KeyctlError(f"cannot reach GitHub: {cite(error)}.") from None
        raise KeyctlError(
            f"GitHub answered {reply.status_code} to {method} {path}. The token needs "
            "`pull-requests: write`, which a fork's pull request never gets."
        )
