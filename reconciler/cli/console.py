"""Results go to stdout; progress, warnings and errors go to stderr."""

import os
import shutil
import sys
import threading
import time
from collections.abc import Iterable
from contextlib import suppress

import click

from reconciler.core.errors import Diagnostic
from reconciler.core.masking import mask
from reconciler.core.reporting import Reporter
from reconciler.core.text import inert

_LONG_WAIT = 1.0
_CLEAR = "\r\x1b[K"


def _colour() -> bool | None:
    return False if os.environ.get("NO_COLOR") or os.environ.get("TERM") == "dumb" else None


def out(text: str, err: bool = False) -> None:
    click.echo(text, err=err, color=_colour())


def _aside(text: str) -> None:
    with suppress(OSError):  # A closed pipe must not cut an apply short.
        out(text, err=True)


def _safe(message: str) -> str:
    lines = [inert(line) for line in mask(message).rstrip().split("\n")]
    return "\n".join(f"> {line}" if line.lstrip().startswith("::") else line for line in lines)


def diagnose(diagnostics: Iterable[Diagnostic]) -> None:
    for message, place, severity in diagnostics:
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

    def note(self, message: str) -> None:
        self._line(_safe(message))

    def debug(self, message: str) -> None:
        if self._verbose:
            self.note(message)

    def advance(self, done: int, total: int, message: str) -> None:
        with self._lock:
            self._done, self._total = done, total
            self._line(f"[{done}/{total}] {inert(message)}")

    def waiting(self, reason: str, seconds: float) -> None:
        until = time.monotonic() + seconds
        with self._lock:
            if seconds < _LONG_WAIT or until < self._pause[1] + _LONG_WAIT:
                return
            self._pause = (reason, until)
            if self._terminal:
                threading.Thread(target=self._count_down, daemon=True).start()
            else:
                self._line(f"Waiting, {reason}: {seconds:.0f} s")

    def close(self) -> None:
        with self._lock:
            self._total, self._pause = 0, ("", 0.0)
            self._draw()

    def _count_down(self) -> None:
        while True:
            with self._lock:
                waits = self._pause[1] > time.monotonic()
                if self._pause[0]:
                    self._draw()
            if not waits:
                return
            time.sleep(0.25)

    def _line(self, text: str) -> None:
        with self._lock:
            self._write(_CLEAR)
            _aside(text)
            self._draw()

    def _draw(self) -> None:
        parts = []
        if self._done < self._total:
            filled = 24 * self._done // self._total
            parts.append(f"[{'#' * filled:-<24}] {self._done}/{self._total}")
        if (left := self._pause[1] - time.monotonic()) > 0:
            parts.append(f"{self._pause[0]}: {left + 0.5:.0f} s")
        self._write(_CLEAR + "  ".join(parts)[: shutil.get_terminal_size().columns - 1])

    def _write(self, control: str) -> None:
        if self._terminal:
            with suppress(OSError):
                sys.stderr.write(control)
                sys.stderr.flush()
