"""The `keyctl rotate` command."""

import click

from reconciler.cli.apply import run_apply
from reconciler.cli.options import CommonOptions, apply_options, examples_epilog, target_option
from reconciler.model.flags import ApplyFlags


@click.command(epilog=examples_epilog("keyctl rotate --auto-approve"))
@apply_options(hide=["--allow-reenable"])
@target_option
def rotate(
    common: CommonOptions,
    flags: ApplyFlags,
    output_format: str,
    auto_approve: bool,
    targets: tuple[str, ...],
) -> int:
    """Rotate the keys that are due, and delete expired old keys.

    Run it daily. It never undoes drift or applies an edit. It skips a due key that has drift, an
    unapplied edit or an error: it lists that key as held, rotates the others, and exits with 1.
    """
    from reconciler.plans.options import PlanOptions, RunKind

    options = PlanOptions(kind=RunKind.ROTATE, targets=frozenset(targets))
    return run_apply(
        common, options, flags=flags, output_format=output_format, auto_approve=auto_approve
    )
