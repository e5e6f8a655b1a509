"""The rate limit: for each key, a fixed window for reads and another for writes."""

import math
import time
from typing import Literal


class Budgets:
    """The attributes may be changed between requests."""

    def __init__(self) -> None:
        self.reads = 40
        self.writes: int | None = 20  # With None, writes come out of the reads' budget.
        self.window = 10.0
        # What the headers describe. For the real API that is unknown.
        self.headers: Literal["own", "reads", "none"] = "own"
        self._windows: dict[tuple[str, bool], tuple[float, int]] = {}

    def spend(self, caller_id: str, method: str) -> tuple[dict[str, str], bool]:
        """The reply's headers, and whether the request is allowed."""
        now, is_write = time.monotonic(), method != "GET" and self.writes is not None
        limit, ends, used = self._budget(caller_id, is_write, now)
        self._windows[caller_id, is_write] = (ends, used + 1)
        allowed = used < limit
        headers = {} if allowed else {"Retry-After": str(math.ceil(ends - now))}
        if self.headers != "none":
            limit, ends, used = self._budget(caller_id, is_write and self.headers == "own", now)
            headers |= {
                "X-RateLimit-Limit": str(limit),
                "X-RateLimit-Policy": f'{limit};w={self.window:g};comment="fixed window"',
                "X-RateLimit-Remaining": str(max(0, limit - used)),
                "X-RateLimit-Reset": f"{math.ceil((ends - now) * 1000) / 1000:.3f}",
            }
        return headers, allowed

    def _budget(self, caller_id: str, is_write: bool, now: float) -> tuple[int, float, int]:
        ends, used = self._windows.get((caller_id, is_write), (0.0, 0))
        limit = (self.writes or 0) if is_write else self.reads
        return (limit, ends, used) if now < ends else (limit, now + self.window, 0)
