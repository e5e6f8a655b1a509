"""The `keyctl destroy` command."""

import click

from reconciler.cli.apply import run_apply
from reconciler.cli.options import CommonOptions, apply_options, examples_epilog, target_option
from reconciler.model.flags import ApplyFlags


@click.command(epilog=examples_epilog("keyctl destroy -f staging.yaml"))
@apply_options(hide=["--allow-reenable", "--allow-command", "--command-timeout"])
@target_option
def destroy(
    common: CommonOptions,
    flags: ApplyFlags,
    output_format: str,
    auto_approve: bool,
    targets: tuple[str, ...],
) -> int:
    """Delete every key that keyctl manages for this manifest.

    Use it to take down an environment. keyctl shows the plan and asks before it deletes anything.
    To delete one key, remove that key from the manifest and run `keyctl apply`.
    """
    from reconciler.plans.options import PlanOptions

    options = PlanOptions(destroy=True, targets=frozenset(targets))
    return run_apply(
        common, options, flags=flags, output_format=output_format, auto_approve=auto_approve
    )
