"""The `keyctl revoke` command."""

import functools

import click

from reconciler.cli import console
from reconciler.cli.options import (
    CommonOptions,
    auto_approve_option,
    common_options,
    examples_epilog,
)
from reconciler.core.errors import KeyctlError


@click.command(epilog=examples_epilog("keyctl revoke etl"))
@click.argument("key")
@common_options()
@auto_approve_option
def revoke(common: CommonOptions, key: str, auto_approve: bool) -> int:
    """Disable a leaked key now.

    Run it first after a leak. KEY is the Key ID, the resource UUID or the handle, and never the
    secret. It then says whom to tell, and how to give the key a new credential.
    """
    from reconciler.operations.revoke import revoke as revoke_key

    confirm = functools.partial(_confirm_revocation, auto_approve=auto_approve)
    with common.open_workspace() as workspace:
        revocation = revoke_key(workspace, key.strip(), confirm)

    summary = "\n".join(revocation.lines)
    if common.sandbox:
        summary += " (sandbox)"
    console.print_text(summary)

    for error_message in revocation.errors:
        console.print_error(error_message)
    if revocation.errors:
        return console.EXIT_ERROR
    return console.EXIT_SUCCESS


def _confirm_revocation(key_descriptions: list[str], *, auto_approve: bool) -> None:
    """List the keys that are about to be disabled, and raise unless the user approves."""
    if auto_approve:
        return

    question = "\n".join([*key_descriptions, "Disable now?"])
    if not console.ask_for_approval(question, alternatives="--auto-approve"):
        raise KeyctlError("the revocation was cancelled. Nothing was changed.")
