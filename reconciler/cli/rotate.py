import click

from reconciler.cli.apply import apply_options, carry_out
from reconciler.cli.options import Where, example, targeting
from reconciler.model.flags import ApplyFlags


@click.command(epilog=example("keyctl rotate --auto-approve"))
@apply_options()
@targeting
def rotate(
    where: Where, flags: ApplyFlags, form: str, auto_approve: bool, targets: tuple[str, ...]
) -> int:
    """Rotate the keys that are due, and delete expired old keys.

    Run it daily. It never undoes drift or applies an edit. It skips a due key that has drift, an
    unapplied edit or an error: it lists that key as held, rotates the others, and exits with 1.
    """
    from reconciler.plans.options import PlanOptions, RunKind

    options = PlanOptions(kind=RunKind.ROTATE, targets=frozenset(targets))
    return carry_out(where, options, flags, form, ask=not auto_approve)
