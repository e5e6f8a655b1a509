"""Keeps the requests of all threads within the API's rate limit.

The API allows each key a number of requests in each window of time. Reads and writes have separate
budgets, so each has its own `Limiter`. All times here are in seconds, and all moments are readings
of `time.monotonic()`.
"""

import math
import threading
import time
from collections import deque
from collections.abc import Mapping
from http import HTTPStatus
from typing import NamedTuple

from reconciler.core.errors import Interrupted
from reconciler.core.reporting import Reporter

# The API's documentation allows a key this many reads and writes in each window.
DOCUMENTED_READS = 40
DOCUMENTED_WRITES = 20
DOCUMENTED_WINDOW = 10.0

LONGEST_WAIT = 60.0  # A header that asks for a longer wait is cut down to this.

# A 429 never lowers the assumed limit below this. A 429 that comes after fewer requests may only
# mean that something else uses the same key.
_LOWEST_ASSUMED_LIMIT = 5
_TIMING_TOLERANCE = 0.05  # Two replies may disagree by this much on when one window ends.
_STOP_CHECK_INTERVAL = 0.2


class _RateHeaders(NamedTuple):
    """The rate-limit headers of one reply. A header that is missing or malformed is None."""

    limit: float | None
    requests_left: float | None
    seconds_to_reset: float | None
    retry_after: float | None


def _parse_rate_headers(headers: Mapping[str, str]) -> _RateHeaders:
    return _RateHeaders(
        limit=_numeric_header(headers, "X-RateLimit-Limit"),
        requests_left=_numeric_header(headers, "X-RateLimit-Remaining"),
        seconds_to_reset=_numeric_header(headers, "X-RateLimit-Reset"),
        retry_after=_numeric_header(headers, "Retry-After"),
    )


def _numeric_header(headers: Mapping[str, str], name: str) -> float | None:
    """Return a header's value if it is a finite number that is not negative, and otherwise None."""
    try:
        value = float(headers[name])
    except (KeyError, ValueError):
        return None

    if not math.isfinite(value) or value < 0:
        return None
    return value


class _Window(NamedTuple):
    """What the replies have revealed about one of the server's rate-limit windows.

    A reply says how long the window had left when the server handled the request, which was some
    time between sending and receiving. So the window's end is known only within two bounds.
    """

    requests_left: float
    earliest_end: float
    latest_end: float


def _merge_windows(known: _Window, reported: _Window) -> _Window:
    """Return what is known of the current rate-limit window, after a reply has reported on one.

    Replies arrive out of order, so the reported window may be newer or older than the known window.
    """
    is_newer_window = reported.earliest_end > known.latest_end + _TIMING_TOLERANCE
    if is_newer_window:
        return reported

    is_older_window = reported.latest_end < known.earliest_end - _TIMING_TOLERANCE
    if is_older_window:
        return known

    # Both describe the same window, so keep the lowest count and the tightest bounds.
    return _Window(
        requests_left=min(known.requests_left, reported.requests_left),
        earliest_end=max(known.earliest_end, reported.earliest_end),
        latest_end=min(known.latest_end, reported.latest_end),
    )


class Limiter:
    """Makes requests wait for their turn in one rate-limit budget. Threads may share a limiter.

    The limiter follows the rate-limit headers of the replies. Where those are missing or wrong, it
    counts requests itself, against the documented limit.
    """

    def __init__(self, documented_limit: int, reporter: Reporter, stop: threading.Event) -> None:
        """Set up a rate limiter. Setting the event `stop` ends any wait.

        `documented_limit` is how many requests the API's documentation allows in one window, which
        is the period in which the server counts requests.
        """
        self._reporter = reporter
        self._stop = stop

        self._budget_changed = threading.Condition()  # Its lock guards all the fields below.
        self._requests_in_flight = 0
        self._blocked_until = 0.0  # After a 429, nothing is sent before this moment.
        self._announced_wait_end = 0.0  # The end of the last wait that the user was told about.

        # What the server's rate-limit headers say. The limit is None without usable headers.
        self._reported_limit: float | None = None
        self._window = _Window(requests_left=0.0, earliest_end=0.0, latest_end=0.0)
        self._distrusts_headers = False  # True after a 429 whose headers said requests were left.

        # Without usable headers, the limiter counts recent requests against an assumed limit.
        self._assumed_limit = documented_limit
        self._finish_times: deque[float] = deque(maxlen=documented_limit)

    def acquire(self) -> None:
        """Wait until the rate limit allows one more request, and count that request as in flight.

        The caller must then call `release` if it sent the request, or `cancel` if it did not.
        Raises Interrupted if the run is told to stop.
        """
        with self._budget_changed:
            while not self._stop.is_set():
                now = time.monotonic()
                send_time = self._next_send_time(now)
                if send_time <= now:
                    self._requests_in_flight += 1
                    return

                self._announce_wait(now, wait_end=send_time)
                self._budget_changed.wait(min(send_time - now, _STOP_CHECK_INTERVAL))
        raise Interrupted

    def cancel(self) -> None:
        """Give back the turn that `acquire` granted, because the request was not sent after all."""
        with self._budget_changed:
            self._requests_in_flight -= 1
            self._budget_changed.notify_all()

    def release(self, sent_at: float, status: int | None, headers: Mapping[str, str]) -> None:
        """Record that a request has finished, and learn about the rate limit from its reply.

        `status` and `headers` are the reply's. If no reply came, they are None and empty.
        """
        now = time.monotonic()
        rate_headers = _parse_rate_headers(headers)
        was_throttled = status == HTTPStatus.TOO_MANY_REQUESTS

        with self._budget_changed:
            self._requests_in_flight -= 1

            if was_throttled and rate_headers.requests_left:
                # The server refused the request although its headers say that requests are left.
                # So the headers do not describe the limit that applies. Ignore them from now on.
                self._distrusts_headers = True
                self._reported_limit = None
            self._update_window(rate_headers, sent_at=sent_at, received_at=now)

            if was_throttled:
                self._block_after_429(rate_headers, now)
                self._lower_assumed_limit(now)
            else:
                self._finish_times.append(now)  # This request counts towards the limit.
            self._budget_changed.notify_all()

    def _update_window(self, headers: _RateHeaders, *, sent_at: float, received_at: float) -> None:
        """Learn from a reply's headers how many requests are left, and when the limit resets.

        A window is the period in which the server counts requests.
        """
        requests_left = headers.requests_left
        seconds_to_reset = headers.seconds_to_reset
        if self._distrusts_headers or requests_left is None or seconds_to_reset is None:
            # The headers are unreliable or incomplete, so just count this request as used.
            self._window = self._window._replace(requests_left=self._window.requests_left - 1)
            return

        limit = headers.limit or self._assumed_limit
        self._reported_limit = max(limit, 1)

        seconds_to_reset = min(seconds_to_reset, LONGEST_WAIT)
        # The server counted these seconds from some moment between sending and receiving.
        reported_window = _Window(
            requests_left=requests_left,
            earliest_end=sent_at + seconds_to_reset,
            latest_end=received_at + seconds_to_reset,
        )
        self._window = _merge_windows(self._window, reported_window)

    def _block_after_429(self, headers: _RateHeaders, now: float) -> None:
        """Pause all requests after the server has answered HTTP 429 (Too Many Requests).

        The pause is as long as the reply's headers ask. If they do not say, it lasts for the whole
        period in which the server counts requests.
        """
        requested_waits = []
        if headers.retry_after is not None:
            requested_waits.append(headers.retry_after)
        if headers.seconds_to_reset is not None and not self._distrusts_headers:
            requested_waits.append(headers.seconds_to_reset)

        seconds = max(requested_waits, default=DOCUMENTED_WINDOW)
        seconds = min(seconds, LONGEST_WAIT)
        seconds = max(seconds, _TIMING_TOLERANCE)  # Pause briefly even if a header says 0.
        self._blocked_until = max(self._blocked_until, now + seconds)

    def _lower_assumed_limit(self, now: float) -> None:
        """After a 429, assume that a window allows no more requests than were just let through."""
        requests_let_through = len(self._recent_finish_times(now)) + self._requests_in_flight
        observed_limit = max(requests_let_through, _LOWEST_ASSUMED_LIMIT)
        self._assumed_limit = min(self._assumed_limit, observed_limit)

    def _next_send_time(self, now: float) -> float:
        """Return the earliest time at which the rate limit allows one more request.

        Return infinity if the caller must first wait for a reply to an earlier request.
        """
        if now < self._blocked_until:
            return self._blocked_until  # The server answered HTTP 429 (Too Many Requests).
        if self._reported_limit is None:  # The server has sent no usable rate-limit headers.
            return self._next_send_time_by_counting(now)
        return self._next_send_time_by_headers(now, self._reported_limit)

    def _next_send_time_by_counting(self, now: float) -> float:
        """Return when the next request may be sent, going by keyctl's own count of requests.

        The server allows a limited number of requests in each window of DOCUMENTED_WINDOW seconds.
        """
        finish_times = self._recent_finish_times(now)
        requests_used = len(finish_times) + self._requests_in_flight
        if requests_used < self._assumed_limit:
            return now
        if not finish_times:
            return math.inf  # Requests in progress alone fill the limit, so wait for a reply.

        # There is room for another request once the oldest request is a whole window old.
        return finish_times[0] + DOCUMENTED_WINDOW

    def _next_send_time_by_headers(self, now: float, requests_per_window: float) -> float:
        """Return when the next request may be sent, judging by the server's rate-limit headers.

        The server allows `requests_per_window` requests in each period, called a window. Return
        infinity if the time is unknown until a request in flight gets its reply.
        """
        window = self._window
        window_may_still_run = now < window.latest_end
        if window_may_still_run:
            if self._requests_in_flight < window.requests_left:
                return now
            return window.latest_end  # This window is used up, so wait for the next window.

        # The window has ended, so the server has started a new count.
        if self._requests_in_flight < requests_per_window:
            return now
        return math.inf  # The requests in flight alone fill the new window.

    def _recent_finish_times(self, now: float) -> list[float]:
        """Return when each request of the last rate-limit window finished, oldest first."""
        return [moment for moment in self._finish_times if moment + DOCUMENTED_WINDOW > now]

    def _announce_wait(self, now: float, wait_end: float) -> None:
        """Tell the user that keyctl is waiting for the rate limit, but only once for each wait."""
        if self._requests_in_flight:
            return  # Say nothing yet, because an awaited reply may change the length of the wait.

        # Every waiting thread calls this method repeatedly, with nearly the same `wait_end`.
        is_new_wait = wait_end > self._announced_wait_end + _TIMING_TOLERANCE
        if is_new_wait:
            self._announced_wait_end = wait_end
            self._reporter.waiting("rate limit", wait_end - now)
