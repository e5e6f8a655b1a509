"""The `keyctl rotate` command."""

import click

from reconciler.cli.apply import run_apply
from reconciler.cli.options import CommonOptions, apply_options, examples_epilog, target_option
from reconciler.model.flags import ApplyFlags


@click.command(epilog=examples_epilog("keyctl rotate etl", "keyctl rotate --auto-approve"))
@click.argument("handles", metavar="[HANDLE]...", nargs=-1)
@apply_options(hide=["--allow-reenable"])
@target_option
def rotate(
    common: CommonOptions,
    handles: tuple[str, ...],
    flags: ApplyFlags,
    output_format: str,
    auto_approve: bool,
    targets: tuple[str, ...],
) -> int:
    """Rotate the named keys now, or else the keys that are due.

    Use it with a HANDLE when someone leaves the team. The key gets a new credential, and the old
    credential keeps working for the key's `rotation.overlap`. Run it daily without a HANDLE, and it
    also deletes the old keys that have expired.

    It never applies an edit of the manifest, or undoes drift, which is a change made outside
    keyctl. It skips a key that has drift, an unapplied edit or an error: it lists that key as held,
    rotates the others, and exits with 1.
    """
    from reconciler.plans.options import PlanOptions, RunKind

    if handles and targets:
        raise click.UsageError(
            "Give HANDLE or --target, but not both. HANDLE rotates a key now, and --target rotates "
            "a key only if it is due."
        )

    if handles:
        options = PlanOptions.to_rotate_now(handles)
    else:
        options = PlanOptions(kind=RunKind.ROTATE, targets=frozenset(targets))
    return run_apply(
        common, options, flags=flags, output_format=output_format, auto_approve=auto_approve
    )
