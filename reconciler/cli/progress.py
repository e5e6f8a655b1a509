"""Shows the progress of a run on stderr."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, NamedTuple

from reconciler.cli import console
from reconciler.core.reporting import Reporter
from reconciler.core.text import sanitize

if TYPE_CHECKING:
    from rich.console import RenderableType
    from rich.live import Live
    from rich.table import Table

_SHORTEST_REPORTED_WAIT_SECONDS = 1.0


class _Steps(NamedTuple):
    """How far the run has come."""

    done: int
    total: int


class _Wait(NamedTuple):
    """A pause in the run, such as for a rate limit."""

    reason: str
    ends_at: float  # On the clock of `time.monotonic`.


class Progress(Reporter):
    """Reports progress as plain lines, and on a terminal also draws a progress bar.

    Any thread may call it. A failure to write is ignored, because a closed pipe must not cut an
    apply short.
    """

    def __init__(self, verbose: bool) -> None:
        self._verbose = verbose
        self._can_draw_bar = sys.stderr.isatty() and not console.is_dumb_terminal()
        self._lock = threading.RLock()
        self._steps = _Steps(done=0, total=0)
        self._last_wait = _Wait(reason="", ends_at=0.0)
        self._bar_display: Live | None = None  # Set while the bar is on the screen.
        self._pause_count = 0  # How many threads are inside `paused`.
        self._lines_held_back: list[str] = []

    def note(self, message: str) -> None:
        """Print a message for the user."""
        self._print_line(console.make_safe_to_log(message))

    def debug(self, message: str) -> None:
        """Print a message only if `--verbose` was given."""
        if self._verbose:
            self.note(message)

    def advance(self, done: int, total: int, message: str) -> None:
        """Report that one more step has ended, and update the progress bar if steps remain."""
        with self._lock:
            self._steps = _Steps(done, total)
            self._print_line(f"[{done}/{total}] {sanitize(message)}")
            if self._can_draw_bar and done < total:
                self._draw_bar()

    def waiting(self, reason: str, seconds: float) -> None:
        """Tell the user why the run pauses, unless the pause is short or already reported."""
        if seconds < _SHORTEST_REPORTED_WAIT_SECONDS:
            return

        ends_at = time.monotonic() + seconds
        with self._lock:
            # Several threads may report the same pause, each with a slightly different end. So
            # report a pause only if it ends noticeably later than the last reported pause.
            is_already_reported = (
                ends_at < self._last_wait.ends_at + _SHORTEST_REPORTED_WAIT_SECONDS
            )
            if is_already_reported:
                return

            self._last_wait = _Wait(reason, ends_at)
            if self._can_draw_bar:
                self._draw_bar()  # The bar includes a countdown of the wait.
            else:
                self._print_line(f"Waiting, {reason}: {seconds:.0f} s")

    def close(self) -> None:
        """Take the progress bar off the screen. The next step or wait draws the bar again."""
        with self._lock, suppress(OSError):
            bar_display = self._bar_display
            self._bar_display = None
            if bar_display is not None:
                bar_display.stop()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Take the bar off the screen during a `with` block, and print new lines only afterwards.

        The threads that report those lines go on with their work.
        """
        with self._lock:
            self._pause_count += 1
            had_bar = self._bar_display is not None
            self.close()
        try:
            yield
        finally:
            with self._lock:
                self._pause_count -= 1
                lines, self._lines_held_back = self._lines_held_back, []
                for line in lines:
                    self._print_line(line)
                if had_bar:
                    self._draw_bar()

    def _print_line(self, text: str) -> None:
        """Print a line to stderr, above the progress bar if the bar is on the screen."""
        with self._lock, suppress(OSError):
            if self._pause_count:  # Output is paused, so the line is printed when the pause ends.
                self._lines_held_back.append(text)
            elif self._bar_display is None:
                console.log(text)
            else:
                lines = console.fit_to_terminal(text, err=True)
                self._bar_display.console.print(lines, markup=False, emoji=False, soft_wrap=True)

    def _draw_bar(self) -> None:
        """Redraw the progress bar, and first put the bar on the screen if it is not there."""
        from rich.console import Console
        from rich.live import Live

        if self._pause_count:
            return
        with suppress(OSError):
            if self._bar_display is None:
                self._bar_display = Live(
                    console=Console(stderr=True, highlight=False),
                    get_renderable=self._render_bar,
                    transient=True,
                    redirect_stdout=False,
                    redirect_stderr=False,
                )
                self._bar_display.start()
                # rich hides the cursor, which would stay hidden if keyctl were killed.
                self._bar_display.console.show_cursor()
            self._bar_display.refresh()

    def _render_bar(self) -> "Table":
        """Build the progress line: a bar while steps remain, and a countdown during a wait."""
        from rich.progress_bar import ProgressBar
        from rich.table import Table

        cells: list[RenderableType] = []
        done, total = self._steps
        if done < total:
            cells.append(ProgressBar(total=total, completed=done, width=24))
            cells.append(f"{done}/{total}")
        cells.append(_format_countdown(self._last_wait))

        line = Table.grid(padding=(0, 2))
        line.add_row(*cells)
        return line


def _format_countdown(wait: _Wait) -> str:
    """Return the reason for a wait and the seconds left, or an empty string once it is over."""
    seconds_left = wait.ends_at - time.monotonic()
    if seconds_left <= 0:
        return ""
    return f"{wait.reason}: {seconds_left + 0.5:.0f} s"  # Adding 0.5 rounds the seconds up.
