"""One limiter for all threads, which keeps requests within the API's rate limit."""

import math
import threading
import time
from collections import deque
from collections.abc import Mapping

from reconciler.core.errors import Interrupted
from reconciler.core.reporting import Reporter

DOCUMENTED_LIMIT = 10
DOCUMENTED_WINDOW = 10.0
LONGEST_WAIT = 60.0
_SLACK = 0.05  # Seconds by which two replies may disagree on the end of one window.


def _number(headers: Mapping[str, str], name: str) -> float | None:
    try:
        value = float(headers[name])
    except (KeyError, ValueError):
        return None
    return value if math.isfinite(value) and value >= 0 else None


class Limiter:
    """Follows the rate-limit headers, and the documented limit until a reply carries them."""

    def __init__(self, reporter: Reporter, stop: threading.Event) -> None:
        self._reporter = reporter
        self._stop = stop
        self._changed = threading.Condition()
        self._flying = 0
        self._finished: deque[float] = deque(maxlen=DOCUMENTED_LIMIT)
        self._limit: float | None = None
        self._left = 0.0  # The lowest count that any reply from this window reported.
        self._ends = (0.0, 0.0)  # The window ends between these two moments.
        self._held_until = 0.0
        self._announced = 0.0

    def acquire(self) -> float:
        """Wait until a request may be sent, and return that moment. Pair it with `release`."""
        with self._changed:
            while not self._stop.is_set():
                now = time.monotonic()
                opens = self._opens(now)
                if opens <= now:
                    self._flying += 1
                    return now
                if not self._flying and opens > self._announced + _SLACK:
                    self._announced = opens
                    self._reporter.waiting("rate limit", opens - now)
                self._changed.wait(min(opens - now, 0.2))
        raise Interrupted

    def release(self, sent: float, status: int | None, headers: Mapping[str, str]) -> None:
        now = time.monotonic()
        left = _number(headers, "X-RateLimit-Remaining")
        reset = _number(headers, "X-RateLimit-Reset")
        with self._changed:
            self._flying -= 1
            self._finished.append(now)
            if left is None or reset is None:
                self._left -= 1
            else:
                self._limit = max(_number(headers, "X-RateLimit-Limit") or DOCUMENTED_LIMIT, 1)
                self._observe(left, sent + min(reset, LONGEST_WAIT), now + min(reset, LONGEST_WAIT))
            if status == 429:
                told = [s for s in (reset, _number(headers, "Retry-After")) if s is not None]
                wait = min(max(told, default=DOCUMENTED_WINDOW), LONGEST_WAIT)
                self._held_until = max(self._held_until, now + max(wait, _SLACK))
            self._changed.notify_all()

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
            recent = [end for end in self._finished if end + DOCUMENTED_WINDOW > now]
            if len(recent) + self._flying < DOCUMENTED_LIMIT:
                return now
            return recent[0] + DOCUMENTED_WINDOW if recent else math.inf
        if now >= self._ends[1]:
            return now if self._flying < self._limit else math.inf
        return now if self._flying < self._left else self._ends[1]
