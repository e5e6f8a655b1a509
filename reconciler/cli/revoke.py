"""The `keyctl revoke` command."""

import sys
from contextlib import ExitStack, suppress

import click

from reconciler.cli import console, stdin
from reconciler.cli.options import (
    CommonOptions,
    auto_approve_option,
    common_options,
    examples_epilog,
)
from reconciler.core.errors import Declined, KeyctlError, warning


@click.command(
    epilog=examples_epilog("keyctl revoke etl", "keyctl revoke -"),
    # click's own error about an extra argument would repeat it, and it may be a secret.
    context_settings={"allow_extra_args": True},
)
@click.argument("key")
@common_options()
@auto_approve_option
def revoke(common: CommonOptions, key: str, auto_approve: bool) -> int:
    """Disable a leaked key now.

    Run it first after a leak. KEY is the leaked secret, the Key ID, the resource UUID or the
    handle. If KEY is `-`, keyctl reads it from stdin, which keeps a secret out of your shell's
    history.

    keyctl disables the key, and then says whom to tell and how to replace the key. Errors in the
    manifest do not stop this command. With --state, the command needs no manifest.
    """
    from reconciler.manifest.partial import read_manifest_despite_errors
    from reconciler.operations.revoke import revoke as revoke_key

    if click.get_current_context().args:
        raise click.UsageError("Give one KEY. Join a Key ID and its secret as KEYID:SECRET.")

    identifier = _read_identifier(key)
    dialogue = _TerminalDialogue(auto_approve=auto_approve, has_read_stdin=key == "-")

    is_state_given = bool(common.state) or common.sandbox  # The sandbox has a state of its own.
    manifest = read_manifest_despite_errors(common.manifest_path, is_state_given=is_state_given)
    with common.open_workspace(manifest) as workspace:
        next_step = revoke_key(workspace, identifier, dialogue)

    if common.sandbox:
        next_step += " (sandbox)"
    dialogue.report(f"Next: {next_step}")

    if dialogue.has_failed:
        return console.EXIT_ERROR
    return console.EXIT_SUCCESS


def _read_identifier(argument: str) -> str:
    """Return the text that says which key to revoke, such as its name or its leaked secret.

    That is the command's argument. If the argument is `-`, read one line from stdin instead.
    """
    if argument != "-":
        return argument.strip()

    if sys.stdin.isatty():
        text = click.prompt("Leaked secret or Key ID", hide_input=True, err=True)
    else:
        text = stdin.read_piped_text()

    lines = stdin.filled_lines(text)
    if len(lines) != 1:
        raise KeyctlError(
            f"stdin needs one line, with a secret, a Key ID or KEYID:SECRET, but has {len(lines)}."
        )
    return lines[0]


class _TerminalDialogue:
    """Asks for approval on the terminal, and prints each message of a revocation at once."""

    def __init__(self, *, auto_approve: bool, has_read_stdin: bool) -> None:
        self._auto_approve = auto_approve
        self._has_read_stdin = has_read_stdin
        self.has_failed = False

    def confirm(self, key_descriptions: list[str]) -> None:
        """List the keys that are about to be disabled, and raise unless the user approves."""
        if self._auto_approve:
            return

        question = "\n".join([*key_descriptions, "Disable now?"])
        with ExitStack() as stack:
            if self._has_read_stdin:
                # The user named the key on stdin, perhaps a pipe, so ask on the terminal itself.
                stack.enter_context(stdin.reopened_on_terminal())
            is_approved = console.ask_for_approval(question, alternatives="--auto-approve")
        if not is_approved:
            raise Declined

    def report(self, line: str) -> None:
        """Print a line of the result. A closed pipe must not leave the remaining keys enabled."""
        with suppress(OSError):
            console.print_prose(line)

    def warn(self, message: str) -> None:
        console.print_diagnostics([warning(message)])

    def fail(self, message: str) -> None:
        self.has_failed = True
        console.print_error(message)
