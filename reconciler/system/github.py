"""A small client for GitHub's REST API, at GITHUB_API_URL."""

import os
from http import HTTPStatus
from typing import Any

import requests

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret, quote_masked
from reconciler.core.text import sanitize
from reconciler.system.urls import checked_url, is_loopback, never_sent

TIMEOUT = 30  # In seconds.
_API_VERSION = "2022-11-28"


class GitHubError(KeyctlError):
    """A request to GitHub failed."""

    def __init__(self, message: str, status: int | None, refused: bool) -> None:
        super().__init__(message)
        self.status = status  # None if no reply came.
        self.refused = refused  # True if the request surely changed nothing.


class GitHub:
    """Calls GitHub's API with one token."""

    def __init__(self, token: Secret) -> None:
        """Set up an HTTP session that authenticates to GitHub's API with the token."""
        url = os.environ.get("GITHUB_API_URL") or "https://api.github.com"
        self._url = checked_url(url, "GITHUB_API_URL")
        self._authorization = f"Bearer {token.reveal()}"

        self._session = requests.Session()
        # A request to this machine must not go through a proxy that the environment names.
        self._session.trust_env = not is_loopback(self._url)
        self._session.headers["Accept"] = "application/vnd.github+json"
        self._session.headers["X-GitHub-Api-Version"] = _API_VERSION
        # If the token were a plain header, credentials in ~/.netrc would override it.
        self._session.auth = self._authorize

    def _authorize(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        request.headers["Authorization"] = self._authorization
        return request

    def call(self, method: str, path: str, body: object = None, *, needs: str) -> Any:
        """Send a request to GitHub and return its JSON reply, or None if the reply is empty.

        Raise GitHubError on failure. `needs` is a sentence that says which permission the request
        needs. The error includes that sentence if the token may lack the permission.
        """
        try:
            reply = self._session.request(
                method, self._url + path, json=body, timeout=TIMEOUT, allow_redirects=False
            )
            if reply.status_code < 300:
                return reply.json() if reply.content else None
        except (OSError, ValueError) as error:
            message = f"cannot reach GitHub: {quote_masked(error)}."
            # `refused` tells the caller that the request is certain to have changed nothing.
            raise GitHubError(message, status=None, refused=never_sent(error)) from None

        raise _error_from_reply(reply, f"{method} {sanitize(path)}", permission_advice=needs)


def _error_from_reply(
    reply: requests.Response, request_line: str, permission_advice: str
) -> GitHubError:
    """Turn an unsuccessful reply into an error that quotes GitHub and suggests a remedy."""
    status = reply.status_code
    github_message = _message_in(reply)
    remedy = _remedy(status, github_message, permission_advice)
    message = (
        f"GitHub answered {status} to {request_line}: {quote_masked(github_message)}. {remedy}"
    )
    # After a server error, the request may or may not have changed something.
    was_refused = status < HTTPStatus.INTERNAL_SERVER_ERROR
    return GitHubError(message.rstrip(), status=status, refused=was_refused)


def _message_in(reply: requests.Response) -> str:
    """Return GitHub's explanation of an error, or an empty string if the reply has none."""
    try:
        return str(reply.json().get("message", ""))
    except (AttributeError, ValueError):
        return ""


def _remedy(status: int, github_message: str, permission_advice: str) -> str:
    """Return advice for an unsuccessful reply from GitHub, or an empty string if there is none."""
    if status < HTTPStatus.BAD_REQUEST:
        return "That is a redirect: the repository may have been renamed."
    if status == HTTPStatus.UNAUTHORIZED:
        return "The token is wrong, or has expired."
    if status == HTTPStatus.TOO_MANY_REQUESTS or "rate limit" in github_message.lower():
        return "The token has used up GitHub's rate limit. Try again later."
    if status >= HTTPStatus.INTERNAL_SERVER_ERROR:
        return "The fault is on GitHub's side. Try again later."
    if status == HTTPStatus.NOT_FOUND:
        return (
            f"Either the resource does not exist, or the token cannot see it. {permission_advice}"
        )

    # GitHub also forbids a write to something locked or archived, which no permission would mend.
    is_read_only = "locked" in github_message or "archived" in github_message
    if status == HTTPStatus.FORBIDDEN and not is_read_only:
        return permission_advice
    return ""
