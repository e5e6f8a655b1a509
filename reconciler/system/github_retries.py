"""Decides which failed requests to GitHub are worth repeating, and after what pause."""

import time
from collections.abc import Callable
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from typing import NamedTuple, TypeVar

import requests

from reconciler.core.errors import KeyctlError
from reconciler.system.patience import Patience

Value = TypeVar("Value")

LONGEST_TOTAL_WAIT = 200  # In seconds, for all the requests that a run makes with one token.
# The pauses between the attempts of one request, where GitHub does not say how long to wait.
PAUSES_AFTER_FAULT: tuple[float, ...] = (1, 2, 4, 8)
PAUSES_AFTER_RATE_LIMIT: tuple[float, ...] = (60, 120)  # GitHub asks for a minute or more.
_LONGEST_BELIEVABLE_PAUSE = 24 * 60 * 60  # A header could hold any number of seconds.


class PassingFault(NamedTuple):
    """A failure that may be over after a pause, such as a 502 or a rate limit."""

    description: str  # For the log, as a sentence without its full stop.
    is_rate_limit: bool = False
    requested_pause: float = 0  # The seconds that GitHub asked keyctl to wait, if it said.


class GitHubError(KeyctlError):
    """A request to GitHub failed."""

    def __init__(
        self,
        message: str,
        status: int | None,
        refused: bool,
        passing_fault: PassingFault | None = None,
    ) -> None:
        super().__init__(message)
        self.status = status  # None if no reply came.
        self.refused = refused  # True if every attempt of the request surely changed nothing.
        self.passing_fault = passing_fault  # None if another attempt would fail in the same way.


def repeat_after_passing_faults(attempt: Callable[[], Value], patience: Patience) -> Value:
    """Call `attempt`, which sends a GitHub request, and retry after temporary failures.

    Raise the last error if it is permanent, or if the retries run out. `patience` limits the total
    time spent waiting.
    """
    earlier_errors: list[GitHubError] = []
    while True:
        started_at = time.monotonic()
        try:
            return attempt()
        except GitHubError as error:
            # `refused` promises the caller that the request changed nothing. That is not certain if
            # an earlier attempt may have taken effect, as after a timeout.
            if not all(earlier_error.refused for earlier_error in earlier_errors):
                error.refused = False

            fault = error.passing_fault
            if fault is None:
                raise  # The failure is permanent.
            pause = _next_pause(fault, retries_so_far=len(earlier_errors))
            if pause is None:
                raise  # No retries are left.
            if not patience.wait(pause, reason=fault.description, attempt_started_at=started_at):
                raise
            earlier_errors.append(error)


def _next_pause(failure: PassingFault, retries_so_far: int) -> float | None:
    """Return the seconds to wait after a temporary failure, or None if no retries are left."""
    max_retries = len(PAUSES_AFTER_FAULT)  # The same limit holds for every kind of failure.
    if retries_so_far >= max_retries:
        return None
    if failure.is_rate_limit and not failure.requested_pause:
        # GitHub did not say how long its rate limit lasts. Use a list of longer pauses, and repeat
        # the last of them once that list runs out.
        last_position = len(PAUSES_AFTER_RATE_LIMIT) - 1
        return PAUSES_AFTER_RATE_LIMIT[min(retries_so_far, last_position)]
    return max(failure.requested_pause, PAUSES_AFTER_FAULT[retries_so_far])


def passing_fault_of_exception(error: Exception) -> PassingFault | None:
    """Describe a failed request as a temporary fault, or return None if a retry is futile."""
    if isinstance(error, requests.HTTPError) and error.response is not None:
        return passing_fault_of_reply(error.response)

    network_errors = (
        requests.ConnectionError,
        requests.Timeout,
        requests.exceptions.ChunkedEncodingError,  # The reply broke off.
        requests.JSONDecodeError,
    )
    if isinstance(error, network_errors):
        return PassingFault("GitHub gave no usable answer")
    return None


def passing_fault_of_reply(reply: requests.Response) -> PassingFault | None:
    """Describe GitHub's error reply as a temporary fault, or return None if a retry is futile."""
    if _is_rate_limit(reply):
        pause = max(_seconds_in_retry_after(reply), _seconds_until_quota_resets(reply))
        return PassingFault(
            "GitHub's rate limit was reached", is_rate_limit=True, requested_pause=pause
        )
    if reply.status_code >= HTTPStatus.INTERNAL_SERVER_ERROR:
        return PassingFault(
            f"GitHub answered {reply.status_code}", requested_pause=_seconds_in_retry_after(reply)
        )
    return None


def _is_rate_limit(reply: requests.Response) -> bool:
    """Tell whether GitHub rejected a request because of a rate limit."""
    if reply.status_code == HTTPStatus.TOO_MANY_REQUESTS:
        return True
    if reply.status_code != HTTPStatus.FORBIDDEN:
        return False

    # A 403 can mean either a rate limit or a missing permission, so look for further signs.
    if "Retry-After" in reply.headers or _has_used_up_quota(reply):
        return True
    return "rate limit" in reply.text.lower()


def _has_used_up_quota(reply: requests.Response) -> bool:
    """Tell whether a reply says that the token has no request left of its hourly quota."""
    return reply.headers.get("X-RateLimit-Remaining") == "0"


def _seconds_in_retry_after(reply: requests.Response) -> float:
    """Return the pause that a reply's Retry-After header asks for, or 0 if it gives no number."""
    try:
        seconds = int(reply.headers["Retry-After"])
    except (KeyError, ValueError):
        return 0
    return _believable_pause(seconds)


def _seconds_until_quota_resets(reply: requests.Response) -> float:
    """Return how long a token that has used up its hourly quota must wait, or 0 if unknown.

    The reset is compared with the reply's own date, because this machine's clock may be wrong.
    """
    if not _has_used_up_quota(reply):
        return 0
    try:
        resets_at = int(reply.headers["X-RateLimit-Reset"])
        answered_at = int(parsedate_to_datetime(reply.headers["Date"]).timestamp())
    except (KeyError, ValueError):
        return 0
    # Both times are in whole seconds, so add one to be sure that the reset has happened.
    return _believable_pause(resets_at - answered_at) + 1


def _believable_pause(seconds: int) -> int:
    """Limit a pause that comes from a reply's header to between zero and one day."""
    return max(0, min(seconds, _LONGEST_BELIEVABLE_PAUSE))
