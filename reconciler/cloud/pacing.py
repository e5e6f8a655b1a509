"""Keeps the requests of all threads within the API's rate limit: one limiter for each budget."""

import math
import threading
import time
from collections import deque
from collections.abc import Mapping

from reconciler.core.errors import Interrupted
from reconciler.core.reporting import Reporter

DOCUMENTED_READS, DOCUMENTED_WRITES = 40, 20
DOCUMENTED_WINDOW = 10.0
LONGEST_WAIT = 60.0
_LEAST_LIMIT = 5  # What a 429 can teach: fewer may only mean that something else uses the key.
_SLACK = 0.05  # Seconds by which two replies may disagree on the end of one window.


def _number(headers: Mapping[str, str], name: str) -> float | None:
    try:
        value = float(headers[name])
    except (KeyError, ValueError):
        return None
    return value if math.isfinite(value) and value >= 0 else None


class Limiter:
    """Follows the rate-limit headers, and the documented limit where they are missing or wrong."""

    def __init__(self, documented: int, reporter: Reporter, stop: threading.Event) -> None:
        self._reporter = reporter
        self._stop = stop
        self._changed = threading.Condition()
        self._flying = 0
        self._assumed = documented
        self._finished: deque[float] = deque(maxlen=documented)
        self._misled = False  # The headers describe another budget.
        self._limit: float | None = None
        self._left = 0.0  # The lowest count that any reply from this window reported.
        self._ends = (0.0, 0.0)  # The window ends between these two moments.
        self._held_until = 0.0
        self._announced = 0.0

    def acquire(self) -> None:
        """Wait until a request may be sent. Pair it with `release` or `cancel`."""
        with self._changed:
            while not self._stop.is_set():
                now = time.monotonic()
                opens = self._opens(now)
                if opens <= now:
                    self._flying += 1
                    return
                if not self._flying and opens > self._announced + _SLACK:
                    self._announced = opens
                    self._reporter.waiting("rate limit", opens - now)
                self._changed.wait(min(opens - now, 0.2))
        raise Interrupted

    def cancel(self) -> None:
        with self._changed:
            self._flying -= 1
            self._changed.notify_all()

    def release(self, sent: float, status: int | None, headers: Mapping[str, str]) -> None:
        now = time.monotonic()
        left = _number(headers, "X-RateLimit-Remaining")
        reset = _number(headers, "X-RateLimit-Reset")
        with self._changed:
            self._flying -= 1
            if status == 429 and left:
                self._misled, self._limit = True, None
            if self._misled or left is None or reset is None:
                self._left -= 1
            else:
                self._limit = max(_number(headers, "X-RateLimit-Limit") or self._assumed, 1)
                self._observe(left, sent + min(reset, LONGEST_WAIT), now + min(reset, LONGEST_WAIT))
            if status == 429:
                self._throttled(
                    now, None if self._misled else reset, _number(headers, "Retry-After")
                )
            else:
                self._finished.append(now)
            self._changed.notify_all()

    def _throttled(self, now: float, reset: float | None, retry_after: float | None) -> None:
        told = [seconds for seconds in (reset, retry_after) if seconds is not None]
        wait = min(max(told, default=DOCUMENTED_WINDOW), LONGEST_WAIT)
        self._held_until = max(self._held_until, now + max(wait, _SLACK))
        allowed = len(self._recent(now)) + self._flying
        self._assumed = min(self._assumed, max(allowed, _LEAST_LIMIT))

    def _recent(self, now: float) -> list[float]:
        return [end for end in self._finished if end + DOCUMENTED_WINDOW > now]

    def _observe(self, left: float, earliest: float, latest: float) -> None:
        # Replies arrive out of order, so each is first matched to its window.
        if earliest > self._ends[1] + _SLACK:
            self._left, self._ends = left, (earliest, latest)
        elif latest >= self._ends[0] - _SLACK:
            self._left = min(self._left, left)
            self._ends = (max(self._ends[0], earliest), min(self._ends[1], latest))

    def _opens(self, now: float) -> float:
        """When there is room for one more request. Infinite while only a reply can tell."""
        if now < self._held_until:
            return self._held_until
        if self._limit is None:
            recent = self._recent(now)
            if len(recent) + self._flying < self._assumed:
                return now
            return recent[0] + DOCUMENTED_WINDOW if recent else math.inf
        if now >= self._ends[1]:
            return now if self._flying < self._limit else math.inf
        return now if self._flying < self._left else self._ends[1]
