"""Results go to stdout; progress, warnings and errors go to stderr."""

import os
import sys
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

import click

from reconciler.core.errors import Diagnostic
from reconciler.core.masking import mask
from reconciler.core.reporting import Reporter
from reconciler.core.text import sanitize

if TYPE_CHECKING:
    from rich.live import Live
    from rich.table import Table

INTERRUPTED = 130  # The exit status.
_LONG_WAIT = 1.0


def _colour() -> bool | None:
    return False if os.environ.get("NO_COLOR") or os.environ.get("TERM") == "dumb" else None


def out(text: str, err: bool = False) -> None:
    click.echo(text, err=err, color=_colour())


def _aside(text: str) -> None:
    with suppress(OSError):  # A closed pipe must not cut an apply short.
        out(text, err=True)


def _safe(message: str) -> str:
    lines = [sanitize(line) for line in mask(message).rstrip().split("\n")]
    return "\n".join(f"> {line}" if line.lstrip().startswith("::") else line for line in lines)


def diagnose(diagnostics: Iterable[Diagnostic]) -> None:
    for message, place, severity, _ in diagnostics:
        label = click.style(
            f"{severity}:", fg="red" if severity == "error" else "yellow", bold=True
        )
        _aside(f"{_safe(str(place)) + ': ' if place else ''}{label} {_safe(message)}")


def error(message: str) -> None:
    diagnose([Diagnostic(message)])


class Progress(Reporter):
    """A bar on a terminal, plain lines anywhere else."""

    def __init__(self, verbose: bool) -> None:
        self._verbose = verbose
        self._terminal = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._lock = threading.RLock()
        self._done = self._total = 0
        self._pause = ("", 0.0)  # Why, and until when.
        self._live: Live | None = None

    def note(self, message: str) -> None:
        self._line(_safe(message))

    def debug(self, message: str) -> None:
        if self._verbose:
            self.note(message)

    def advance(self, done: int, total: int, message: str) -> None:
        with self._lock:
            self._done, self._total = done, total
            self._line(f"[{done}/{total}] {sanitize(message)}")
            if self._terminal and done < total:
                self._show()

    def waiting(self, reason: str, seconds: float) -> None:
        until = time.monotonic() + seconds
        with self._lock:
            if seconds < _LONG_WAIT or until < self._pause[1] + _LONG_WAIT:
                return
            self._pause = (reason, until)
            if self._terminal:
                self._show()
            else:
                self._line(f"Waiting, {reason}: {seconds:.0f} s")

    def close(self) -> None:
        """Take the bar off the screen. It comes back with the next step or wait."""
        with self._lock, suppress(OSError):
            live, self._live = self._live, None
            if live:
                live.stop()

    def _line(self, text: str) -> None:
        with self._lock, suppress(OSError):
            if self._live:
                self._live.console.print(text, markup=False, emoji=False, soft_wrap=True)
            else:
                _aside(text)

    def _show(self) -> None:
        from rich.console import Console
        from rich.live import Live

        with suppress(OSError):
            if self._live is None:
                self._live = Live(
                    console=Console(stderr=True, highlight=False),
                    get_renderable=self._bar,
                    transient=True,
                    redirect_stdout=False,
                    redirect_stderr=False,
                )
                self._live.start()
                self._live.console.show_cursor()  # A kill must not leave it hidden.
            self._live.refresh()

    def _bar(self) -> "Table":
        from rich.progress_bar import ProgressBar
        from rich.table import Table

        (reason, until), done, total = self._pause, self._done, self._total
        steps = (ProgressBar(total, done, width=24), f"{done}/{total}") if done < total else ()
        left = until - time.monotonic()
        row = Table.grid(padding=(0, 2))
        row.add_row(*steps, f"{reason}: {left + 0.5:.0f} s" if left > 0 else "")
        return row
