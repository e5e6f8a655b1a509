import click

from reconciler.cli.apply import apply_options, carry_out
from reconciler.cli.options import Where, targeting
from reconciler.model.flags import Flags


@click.command()
@apply_options()
@targeting
def destroy(
    where: Where, flags: Flags, form: str, auto_approve: bool, targets: tuple[str, ...]
) -> int:
    """Delete every managed key."""
    from reconciler.model.plan import Options

    options = Options(destroy=True, targets=frozenset(targets))
    return carry_out(where, options, flags, form, ask=not auto_approve)
