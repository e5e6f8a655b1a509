"""The command line, with one file for each command.

The docstring of a command is its `--help` text. A command imports what it needs when it runs, so
that `keyctl --help` starts fast.
"""

import gc
import io
import re
import signal
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from typing import NoReturn

import click

from reconciler.cli import (
    apply,
    audit,
    check,
    console,
    destroy,
    drift,
    import_,
    init,
    output,
    plan,
    revoke,
    roles,
    rotate,
    sandbox,
    schema,
    state,
    status,
    validate,
)
from reconciler.cli.arguments import respell
from reconciler.cli.grammar import HELP_OPTIONS
from reconciler.cli.hash import hash_
from reconciler.cli.help_sections import GroupWithSections
from reconciler.cli.help_wrapping import wrap_help_between_words
from reconciler.cli.version import version_option
from reconciler.core.errors import Declined, Interrupted, KeyctlError, Refused, warning
from reconciler.core.masking import MASK, looks_like_secret, mask

_MIN_SECRET_LENGTH = 20  # A shorter argument with a colon, such as `git:keys`, is no credential.
_OPTION_PREFIX = re.compile(r"^-+([a-z-]+=)?")

_COMMANDS_BY_PURPOSE: dict[str, tuple[click.Command, ...]] = {
    "Get started": (init.init, import_.import_, roles.roles),
    "Change keys": (validate.validate, plan.plan, apply.apply, destroy.destroy),
    "Work with secrets": (output.output, rotate.rotate, revoke.revoke, hash_),
    "Inspect keys": (check.check, status.status, drift.drift, audit.audit),
    "Other tools": (state.state, schema.schema, sandbox.sandbox),
}


@click.group(
    cls=GroupWithSections,
    sections=_COMMANDS_BY_PURPOSE,
    context_settings={"help_option_names": HELP_OPTIONS, "max_content_width": 100},
)
@version_option
def keyctl() -> None:
    """Manage ClickHouse Cloud API keys as code.

    You declare your keys in a YAML file, the manifest, where each key has a short name, its handle.
    `keyctl init` writes the first manifest. keyctl records the keys that it manages in its state.

    keyctl signs in with CLICKHOUSE_CLOUD_API_KEY and CLICKHOUSE_CLOUD_API_SECRET. To try it without
    an account, add --sandbox to any command.

    The exit status is 0 for success, 1 for an error, 2 if a report finds something to act on, and
    130 after an interruption.
    """


wrap_help_between_words(keyctl)


def run(arguments: Sequence[str] | None = None) -> int:
    """Run one command, print any error that it raises, and return its exit status."""
    if arguments is None:
        arguments = sys.argv[1:]

    try:
        # Rewrite Terraform-style options, such as `-target=etl`, into the form that click accepts.
        command_line = respell(keyctl, arguments)
    except KeyctlError as error:
        console.print_error(str(error))
        return console.EXIT_ERROR

    with ExitStack() as stack:
        if command_line.wants_no_colour:
            stack.enter_context(console.colours_turned_off())
        exit_status = _run_command(command_line.words)
        if exit_status == console.EXIT_ERROR:
            # These hints point out arguments that click may have misread, such as `-format`.
            console.print_diagnostics(warning(note) for note in command_line.notes_on_failure)
    return exit_status


def _run_command(arguments: Sequence[str]) -> int:
    """Have click run a command, and turn each kind of failure into a message and an exit status."""
    try:
        exit_status: int | None = keyctl.main(arguments, standalone_mode=False)
    except click.ClickException as error:
        # click would exit with 2 on a usage error, but a pipeline reads 2 as drift.
        _print_usage_error(error, arguments)
        return console.EXIT_ERROR
    except (click.Abort, KeyboardInterrupt, Interrupted):
        console.print_error("interrupted.")
        return console.EXIT_INTERRUPTED
    except Declined as declined:
        console.log(str(declined))  # The user chose this, so it is not labelled as an error.
        return console.EXIT_ERROR
    except Refused as refusal:
        console.print_diagnostics(refusal.diagnostics)
        return console.EXIT_ERROR
    except (KeyctlError, OSError) as error:
        console.print_error(str(error))
        return console.EXIT_ERROR
    except Exception:
        import traceback

        console.print_error(f"keyctl has a bug. Please report it.\n{traceback.format_exc()}")
        return console.EXIT_ERROR

    if exit_status is None:  # A command that either succeeds or raises returns nothing.
        return console.EXIT_SUCCESS
    return exit_status


def _print_usage_error(error: click.ClickException, arguments: Sequence[str]) -> None:
    """Print click's error about a wrong command line, hiding any secret that the error quotes."""
    text = io.StringIO()
    error.show(text)
    message = text.getvalue()

    # `mask`, below, recognizes the format of secrets that ClickHouse generates. A secret that a
    # user generated may have another format, so first hide each argument that could be one.
    for argument in arguments:
        value = _OPTION_PREFIX.sub("", argument)  # `--replace=abc` becomes `abc`.
        if len(value) >= _MIN_SECRET_LENGTH and looks_like_secret(value):
            message = message.replace(value, MASK)
    console.log(mask(message).rstrip())


def main() -> NoReturn:
    """Set up the process, run the command in `sys.argv`, and exit with the command's status."""
    # Treat SIGTERM like Ctrl-C, so that a cancelled job stops cleanly.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Windows would end each line with a carriage return, which a shell takes for part of the
        # secret that `keyctl output --format env` prints.
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace", newline="\n")

    # Imports and parsing make many objects and little garbage, and garbage collection would take
    # about a tenth of a plan's time. So collect rarely during the run, and not at all at exit.
    gc.set_threshold(100_000)
    exit_status = run()
    gc.freeze()
    sys.exit(exit_status)
