"""GitHub's REST API, at GITHUB_API_URL."""

import os
from contextlib import suppress
from typing import Any

import requests

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret, quote_masked
from reconciler.core.text import sanitize
from reconciler.system.urls import checked_url, is_loopback, never_sent

TIMEOUT = 30
_VERSION = "2022-11-28"


class GitHubError(KeyctlError):
    """`status` is None without a reply. With `refused`, the request surely changed nothing."""

    def __init__(self, message: str, status: int | None, refused: bool) -> None:
        super().__init__(message)
        self.status, self.refused = status, refused


class GitHub:
    def __init__(self, token: Secret) -> None:
        url = os.environ.get("GITHUB_API_URL") or "https://api.github.com"
        self._url = checked_url(url, "GITHUB_API_URL")
        self._session = requests.Session()
        self._session.trust_env = not is_loopback(self._url)
        self._session.headers["Accept"] = "application/vnd.github+json"
        self._session.headers["X-GitHub-Api-Version"] = _VERSION
        self._authorization = f"Bearer {token.reveal()}"
        self._session.auth = self._authorize  # As a mere header it would lose to ~/.netrc.

    def _authorize(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        request.headers["Authorization"] = self._authorization
        return request

    def call(self, method: str, path: str, body: object = None, *, needs: str) -> Any:
        """`needs` is the advice for a token that lacks the permission."""
        try:
            reply = self._session.request(
                method, self._url + path, json=body, timeout=TIMEOUT, allow_redirects=False
            )
            if reply.status_code < 300:
                return reply.json() if reply.content else None
        except (OSError, ValueError) as error:
            raise GitHubError(
                f"cannot reach GitHub: {quote_masked(error)}.", None, never_sent(error)
            ) from None
        status, said = reply.status_code, ""
        with suppress(AttributeError, ValueError):
            said = str(reply.json().get("message", ""))
        message = f"GitHub answered {status} to {method} {sanitize(path)}: {quote_masked(said)}."
        raise GitHubError(
            f"{message} {_remedy(status, said, needs)}".rstrip(), status, status < 500
        )


def _remedy(status: int, said: str, needs: str) -> str:
    if status < 400:
        return "That is a redirect: the repository may have been renamed."
    if status == 401:
        return "The token is wrong, or has expired."
    if status == 429 or "rate limit" in said.lower():
        return "Its rate limit is used up. Try again later."
    if status >= 500:
        return "The fault is on GitHub's side. Try again later."
    if status == 404:
        return f"It does not exist, or the token cannot see it. {needs}"
    return needs if status == 403 and not ("locked" in said or "archived" in said) else ""
