"""A small client for GitHub's REST API, at GITHUB_API_URL."""

import os
import time
from collections.abc import Callable
from datetime import timedelta
from http import HTTPStatus
from typing import Any, NamedTuple

import requests

from reconciler.core.clock import format_age
from reconciler.core.masking import Secret, quote_masked
from reconciler.core.text import sanitize
from reconciler.system import tls
from reconciler.system.github_retries import (
    GitHubError,
    PassingFault,
    passing_fault_of_exception,
    passing_fault_of_reply,
    repeat_after_passing_faults,
)
from reconciler.system.patience import Patience
from reconciler.system.trust import Service, TrustError
from reconciler.system.urls import checked_url, never_sent

TIMEOUT = 30  # In seconds.
_API_VERSION = "2022-11-28"


class _RateLimit(NamedTuple):
    """A rate limit whose end GitHub has announced."""

    ends_at: float  # A value of `time.monotonic`.
    fault: PassingFault


class GitHub:
    """Calls GitHub's API with one token, and waits out passing faults and rate limits."""

    def __init__(self, token: Secret, patience: Patience) -> None:
        """Set up an HTTP session that authenticates to GitHub's API with the token."""
        url = os.environ.get("GITHUB_API_URL") or "https://api.github.com"
        self._url = checked_url(url, "GITHUB_API_URL")
        self._authorization = f"Bearer {token.reveal()}"
        self._patience = patience
        self._rate_limit: _RateLimit | None = None

        self._session = tls.open_session(self._url, Service(address_setting="GITHUB_API_URL"))
        self._session.headers["Accept"] = "application/vnd.github+json"
        self._session.headers["X-GitHub-Api-Version"] = _API_VERSION
        # If the token were a plain header, credentials in ~/.netrc would override it.
        self._session.auth = self._authorize

    def _authorize(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        request.headers["Authorization"] = self._authorization
        return request

    def call(
        self,
        method: str,
        path: str,
        body: object = None,
        *,
        needs: str,
        before_attempt: Callable[[], None] = lambda: None,
    ) -> Any:
        """Send a request that is safe to repeat, and return its JSON reply, or None if it is empty.

        Raise GitHubError on failure. `needs` is a sentence that says which permission the request
        needs. The error includes that sentence if the token may lack the permission.
        `before_attempt` may raise to keep the request from being sent, or sent again.
        """

        def attempt() -> Any:
            before_attempt()
            return self._send_once(method, path, body, needs=needs)

        # Retry after temporary failures, for as long as `_patience` has waiting time left.
        return repeat_after_passing_faults(attempt, self._patience)

    def create(
        self, path: str, body: object, *, needs: str, find_created: Callable[[], Any]
    ) -> Any:
        """Create something, such as a comment, without making a duplicate, and return its JSON.

        A POST that got no clear answer may have taken effect. So it is repeated only if
        `find_created`, which looks for the new object, returns None. `needs` is a sentence for
        error messages that says which permission the request needs.
        """
        earlier_post_may_have_worked = False

        def attempt() -> Any:
            nonlocal earlier_post_may_have_worked
            if earlier_post_may_have_worked:
                created = find_created()
                if created is not None:
                    return created
            try:
                return self._send_once("POST", path, body, needs=needs)
            except GitHubError as error:
                if not error.refused:  # A refused request surely created nothing.
                    earlier_post_may_have_worked = True
                raise

        # Retry after temporary failures, for as long as `_patience` has waiting time left.
        return repeat_after_passing_faults(attempt, self._patience)

    def _send_once(self, method: str, path: str, body: object, *, needs: str) -> Any:
        """Make one attempt at a request, and return its JSON reply or raise GitHubError.

        `needs` names the permission that the request needs, for use in error messages.
        """
        self._refuse_during_rate_limit()
        try:
            reply = self._session.request(
                method, self._url + path, json=body, timeout=TIMEOUT, allow_redirects=False
            )
            if reply.status_code < 300:
                return reply.json() if reply.content else None
        except (TrustError, OSError, ValueError) as error:
            raise _error_from_exception(error) from None

        failure = _error_from_reply(reply, f"{method} {sanitize(path)}", permission_advice=needs)
        self._remember_any_rate_limit(failure)
        raise failure

    def _remember_any_rate_limit(self, failure: GitHubError) -> None:
        """If a request hit a rate limit, note when the limit ends, to send nothing before then."""
        fault = failure.passing_fault  # Describes a temporary failure. None for a permanent one.
        if fault and fault.is_rate_limit:
            self._rate_limit = _RateLimit(time.monotonic() + fault.requested_pause, fault)

    def _refuse_during_rate_limit(self) -> None:
        """Raise GitHubError if a rate limit that an earlier request met has not ended yet.

        GitHub may ban a client that goes on sending requests while it is limited.
        """
        rate_limit = self._rate_limit
        if rate_limit is None:
            return
        seconds_left = rate_limit.ends_at - time.monotonic()
        if seconds_left <= 0:
            return

        # Report a temporary fault, so that the caller can retry once the remaining time is up.
        fault = rate_limit.fault._replace(requested_pause=seconds_left)
        message = f"keyctl did not send a request to GitHub. {_rate_limit_remedy(fault)}"
        raise GitHubError(message, status=None, refused=True, passing_fault=fault)


def _error_from_exception(error: Exception) -> GitHubError:
    """Build the error for a request that got no usable reply from GitHub.

    In the result, `refused` means that the request surely changed nothing on GitHub.
    `passing_fault` describes a temporary failure, and is None if a retry cannot help.
    """
    if isinstance(error, TrustError):  # TLS could not be set up, so nothing was sent.
        return GitHubError(str(error), status=None, refused=True, passing_fault=None)

    return GitHubError(
        f"cannot reach GitHub: {quote_masked(error)}.",
        status=None,
        refused=never_sent(error),
        passing_fault=passing_fault_of_exception(error),
    )


def _error_from_reply(
    reply: requests.Response, request_line: str, permission_advice: str
) -> GitHubError:
    """Turn an unsuccessful reply into an error that quotes GitHub and suggests a remedy."""
    status = reply.status_code
    github_message = _message_in(reply)
    temporary_fault = passing_fault_of_reply(reply)  # None if a retry cannot help.
    if temporary_fault and temporary_fault.is_rate_limit:
        remedy = _rate_limit_remedy(temporary_fault)
    else:
        remedy = _remedy(status, github_message, permission_advice)
    message = (
        f"GitHub answered {status} to {request_line}: {quote_masked(github_message)}. {remedy}"
    )
    # After a server error, the request may or may not have changed something.
    was_refused = status < HTTPStatus.INTERNAL_SERVER_ERROR
    return GitHubError(
        message.rstrip(), status=status, refused=was_refused, passing_fault=temporary_fault
    )


def _message_in(reply: requests.Response) -> str:
    """Return GitHub's explanation of an error, or an empty string if the reply has none."""
    try:
        return str(reply.json().get("message", ""))
    except (AttributeError, ValueError):
        return ""


def _rate_limit_remedy(fault: PassingFault) -> str:
    """Tell the user that the token is rate limited, and for how long if GitHub has said."""
    when = "later"
    if fault.requested_pause:
        when = f"in {format_age(timedelta(seconds=fault.requested_pause))}"
    return f"The token has used up GitHub's rate limit. Try again {when}."


def _remedy(status: int, github_message: str, permission_advice: str) -> str:
    """Return advice for an unsuccessful reply from GitHub, or an empty string if there is none."""
    if status < HTTPStatus.BAD_REQUEST:
        return "That is a redirect: the repository may have been renamed."
    if status == HTTPStatus.UNAUTHORIZED:
        return "The token is wrong, or has expired."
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
