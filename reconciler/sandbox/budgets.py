"""The sandbox's rate limit. Each API key has a budget of reads and a budget of writes.

A budget is the number of requests that are allowed in one fixed window of time.
"""

import math
import time
from collections.abc import Callable
from typing import Literal, NamedTuple

_BudgetName = Literal["reads", "writes"]


class RateLimitDecision(NamedTuple):
    """Whether a request may go ahead, and the rate-limit headers for its reply."""

    is_allowed: bool
    headers: dict[str, str]


class _Window(NamedTuple):
    """A period of time in which requests count against one budget."""

    ends_at: float  # In the seconds of `Budgets.clock`.
    request_count: int


class Budgets:
    """Counts each API key's requests. The public attributes may be changed between requests."""

    def __init__(self) -> None:
        """Start with a limit of 40 reads and 20 writes per API key, every 10 seconds."""
        self.reads = 40
        self.writes: int | None = 20  # With None, writes count against the budget of reads.
        self.window = 10.0
        # Which budget the rate-limit headers describe: the request's own budget, always the budget
        # of reads, or none. The real API's choice is unknown.
        self.headers: Literal["own", "reads", "none"] = "own"
        self.clock: Callable[[], float] = time.monotonic
        self._windows: dict[tuple[str, _BudgetName], _Window] = {}

    def count_request(self, caller_id: str, method: str) -> RateLimitDecision:
        """Count a request against its API key's rate limit, and decide whether to allow it."""
        now = self.clock()
        budget = self._budget_for_method(method)
        window = self._current_window(caller_id, budget, now)

        request_count = window.request_count + 1
        self._windows[caller_id, budget] = _Window(window.ends_at, request_count)
        is_allowed = request_count <= self._request_limit(budget)

        headers = {}
        if not is_allowed:
            headers["Retry-After"] = str(math.ceil(window.ends_at - now))
        reported_budget = self._budget_to_report(budget)
        if reported_budget is not None:
            headers |= self._rate_limit_headers(caller_id, reported_budget, now)
        return RateLimitDecision(is_allowed, headers)

    def _budget_to_report(self, request_budget: _BudgetName) -> _BudgetName | None:
        """Choose which rate limit a reply's headers describe: "reads", "writes" or None.

        `request_budget` is the limit that the request counts against. The real API's choice is
        unknown, so a test picks one with the setting `self.headers`.
        """
        if self.headers == "own":
            return request_budget
        if self.headers == "reads":
            return "reads"  # Even in the reply to a write.
        return None  # The reply gets no rate-limit headers.

    def _budget_for_method(self, method: str) -> _BudgetName:
        """Choose whether an HTTP method counts against the rate limit for reads or for writes."""
        writes_have_own_limit = self.writes is not None
        if method != "GET" and writes_have_own_limit:
            return "writes"
        return "reads"

    def _request_limit(self, budget: _BudgetName) -> int:
        """Return how many reads, or how many writes, an API key may make in one time window."""
        if budget == "writes" and self.writes is not None:
            return self.writes
        return self.reads

    def _current_window(self, caller_id: str, budget: _BudgetName, now: float) -> _Window:
        """Return an API key's open rate-limit window, or a fresh one if the last has ended."""
        window = self._windows.get((caller_id, budget))
        if window is not None and now < window.ends_at:
            return window
        return _Window(ends_at=now + self.window, request_count=0)

    def _rate_limit_headers(
        self, caller_id: str, budget: _BudgetName, now: float
    ) -> dict[str, str]:
        """Build the headers that tell a caller how many reads or writes it has left."""
        limit = self._request_limit(budget)
        window = self._current_window(caller_id, budget, now)
        remaining_requests = max(0, limit - window.request_count)
        milliseconds_until_reset = math.ceil((window.ends_at - now) * 1000)

        return {
            "X-RateLimit-Limit": str(limit),
            "X-RateLimit-Policy": f'{limit};w={self.window:g};comment="fixed window"',
            "X-RateLimit-Remaining": str(remaining_requests),
            "X-RateLimit-Reset": f"{milliseconds_until_reset / 1000:.3f}",
        }
