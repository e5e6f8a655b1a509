"""Asks the person at the terminal for a line of text, such as a passphrase.

A process has one terminal, so this module keeps track of who may use it.
"""

import atexit
import os
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar

from reconciler.core.reporting import Reporter
from reconciler.core.text import sanitize
from reconciler.system.ci import has_sign_of_ci

_DEVICE = "/dev/tty"
_STDIN, _STDERR = 0, 2  # The file descriptors.
_LONGEST_LINE = 4096

_displays = [Reporter()]  # The last of these shows progress on the terminal now.
_is_background_work: ContextVar[bool] = ContextVar("is_background_work", default=False)


def has_person() -> bool:
    """Return whether someone can answer a question on this process's terminal.

    Nobody can in a CI job, even if the job has a terminal, or in a shell's background job.
    """
    if has_sign_of_ci():
        return False
    if not os.isatty(_STDIN) and not os.isatty(_STDERR):
        return False
    if sys.platform == "win32":
        return True

    try:
        with open(_DEVICE, "rb", buffering=0) as device:
            # Only the terminal's foreground process group can read from it.
            return os.tcgetpgrp(device.fileno()) == os.getpgrp()
    except OSError:
        return False


@contextmanager
def as_background_work() -> Iterator[None]:
    """Mark what this thread does in a `with` block as work that must not ask the user anything."""
    token = _is_background_work.set(True)
    try:
        yield
    finally:
        _is_background_work.reset(token)


def is_background_work() -> bool:
    """Return whether this thread is inside `as_background_work`."""
    return _is_background_work.get()


@contextmanager
def showing_progress_with(display: Reporter) -> Iterator[None]:
    """Register the progress display for a `with` block, so that keyctl can pause it for prompts."""
    _displays.append(display)
    try:
        yield
    finally:
        _displays.remove(display)


def progress_paused() -> AbstractContextManager[None]:
    """Keep the progress display off the terminal during a `with` block."""
    return _displays[-1].paused()


def tell(text: str) -> None:
    """Write a line to the terminal, even if stderr goes elsewhere."""
    with progress_paused(), suppress(OSError), open(_DEVICE, "wb", buffering=0) as device:
        device.write(_printable(f"{text}\n"))


def ask(question: str, *, shows_typing: bool) -> bytes | None:
    """Ask a question on the terminal, and return the typed line with its newline.

    Return None if the user ends the input with Ctrl-D, or if the terminal is gone.
    """
    with progress_paused(), suppress(OSError), open(_DEVICE, "r+b", buffering=0) as device:
        with _reading_a_line(device.fileno(), shows_typing=shows_typing):
            device.write(_printable(question))
            line = device.read(_LONGEST_LINE)
        if line.endswith(b"\n"):
            return line
    return None


@contextmanager
def _reading_a_line(descriptor: int, *, shows_typing: bool) -> Iterator[None]:
    """Set up a terminal to read one answer in a `with` block, and restore its settings afterwards.

    Whatever was typed before the block is discarded, since it was not meant as the answer.
    """
    if sys.platform == "win32":
        raise OSError("Windows has no terminal device")
    import termios

    original_settings = termios.tcgetattr(descriptor)
    settings = list(original_settings)
    local_modes = 3  # The index of the flags that control line editing and echo.
    # Read a whole line at a time, and echo the final newline even if the typing is hidden.
    settings[local_modes] |= termios.ICANON | termios.ECHONL
    if not shows_typing:
        settings[local_modes] &= ~termios.ECHO

    def restore() -> None:
        with suppress(termios.error):  # The terminal may have been closed.
            termios.tcsetattr(descriptor, termios.TCSAFLUSH, original_settings)

    atexit.register(restore)  # Ctrl-C can end the process while another thread is asking.
    try:
        termios.tcsetattr(descriptor, termios.TCSAFLUSH, settings)
        yield
    finally:
        restore()
        atexit.unregister(restore)


def _printable(text: str) -> bytes:
    """Escape a text's control characters except newlines, since a server may have written it."""
    return "\n".join(sanitize(line) for line in text.split("\n")).encode()
