"""Helpers that list keyctl's commands and run them on a terminal."""

import os
import pty
from contextlib import suppress

import click

from reconciler.cli import keyctl


def all_commands(group=keyctl, path=()):
    """Yield the words that name each command, such as `("state", "list")`, and the command."""
    for name, command in group.commands.items():
        if isinstance(command, click.Group):
            yield from all_commands(command, (*path, name))
        else:
            yield (*path, name), command


def run_on_terminal(project, *arguments, typed=(), before_typing=lambda: None, **env):
    """Run keyctl on a terminal of its own, and return its exit status and its output.

    `typed` pairs each prompt with its answer.
    """
    ours, theirs = pty.openpty()
    ends = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    process = project.start(
        *arguments, env={"TERM": "xterm", **env}, start_new_session=True, **ends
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
