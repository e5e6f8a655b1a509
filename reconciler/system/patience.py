"""Bounds the time that a run spends waiting for a service to recover."""

import math
import threading
import time

from reconciler.core.reporting import Reporter


class Patience:
    """A budget of seconds for waiting, which many requests and threads can share."""

    def __init__(
        self, seconds: float, reporter: Reporter, stop: threading.Event | None = None
    ) -> None:
        """Set up a budget of `seconds`, which all pauses between retries of requests must share.

        Once the `stop` event is set, any pause ends at once.
        """
        self._seconds_left = seconds
        self._reporter = reporter
        self._stop = stop or threading.Event()
        # The end of the latest pause that was deducted, so that overlapping pauses count only once.
        self._charged_until = -math.inf
        self._lock = threading.Lock()

    def wait(self, seconds: float, *, reason: str, attempt_started_at: float) -> bool:
        """Pause after a failed request, and return whether the caller may try again.

        All pauses share one budget of time. Return False if this pause would exceed the budget, or
        if the run is asked to stop. `attempt_started_at` is the request's start, by
        `time.monotonic`.
        """
        if self._stop.is_set():
            return False
        # Count the failed request's own time too, since it may have run into a long timeout.
        pause_ends_at = time.monotonic() + seconds
        fits_in_budget = self._deduct_from_budget(start=attempt_started_at, end=pause_ends_at)
        if not fits_in_budget:
            return False

        self._reporter.note(f"{reason}. Waiting {seconds:.0f} s before trying again.")
        was_stopped = self._stop.wait(seconds)
        return not was_stopped

    def _deduct_from_budget(self, *, start: float, end: float) -> bool:
        """Take a span of time out of the budget, or return False if too little is left.

        Time during which several threads wait is charged only once.
        """
        with self._lock:
            uncharged_seconds = max(0.0, end - max(start, self._charged_until))
            if uncharged_seconds > self._seconds_left:
                return False
            self._seconds_left -= uncharged_seconds
            self._charged_until = max(self._charged_until, end)
            return True
