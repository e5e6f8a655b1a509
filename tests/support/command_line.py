"""Helpers that list keyctl's commands and run them on a terminal."""

import io
import os
import pty
import termios
from contextlib import redirect_stderr, redirect_stdout, suppress
from unittest import mock

import click

from reconciler.cli import keyctl, run


def all_commands(group=keyctl, path=()):
    """Yield the words that name each command, such as `("state", "list")`, and the command."""
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            yield from all_commands(command, (*path, name))
        else:
            yield (*path, name), command


def run_on_terminal(project, *arguments, typed=(), before_typing=lambda: None, width=0, **env):
    """Run keyctl on a terminal of its own, and return its exit status and its output.

    `typed` pairs each prompt with its answer. A terminal without a `width` gets no wrapped lines.
    """
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, width))
    ends = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    process = project.start(
        *arguments, env={"TERM": "xterm", "COLUMNS": "", **env}, start_new_session=True, **ends
    )
    os.close(theirs)
    seen, typed = b"", list(typed)
    with suppress(OSError):  # Linux reports the closed terminal as an error.
        while chunk := os.read(ours, 4096):
            seen += chunk
            if typed and typed[0][0] in seen:
                before_typing()
                os.write(ours, typed.pop(0)[1])
    os.close(ours)
    return process.wait(), seen.decode()


class _PretendTerminal(io.StringIO):
    def isatty(self):
        return True


def lines_at_width(*arguments, width):
    """Do what `lines_on_terminal` does, but quickly: in this process, on a pretended terminal."""
    screen = _PretendTerminal()
    environment = mock.patch.dict(os.environ, COLUMNS=str(width))
    with environment, redirect_stdout(screen), redirect_stderr(screen):
        run(arguments)
    return click.unstyle(screen.getvalue()).splitlines()


def lines_on_terminal(project, *arguments, width, **options):
    """Return the lines that keyctl prints on a terminal of this width, without their colours."""
    _, output = run_on_terminal(project, *arguments, width=width, **options)
    return click.unstyle(output).splitlines()
