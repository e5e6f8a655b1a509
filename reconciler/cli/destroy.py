import click

from reconciler.cli.apply import apply_options, carry_out
from reconciler.cli.options import Where, example, targeting
from reconciler.model.flags import ApplyFlags


@click.command(epilog=example("keyctl destroy -f staging.yaml"))
@apply_options(delivers=False)
@targeting
def destroy(
    where: Where, flags: ApplyFlags, form: str, auto_approve: bool, targets: tuple[str, ...]
) -> int:
    """Delete every managed key.

    Use it to take down an environment. To delete one key, remove it from the manifest and apply.
    """
    from reconciler.plans.options import PlanOptions

    options = PlanOptions(destroy=True, targets=frozenset(targets))
    return carry_out(where, options, flags, form, ask=not auto_approve)
