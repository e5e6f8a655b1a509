import click

from reconciler.cli.apply import apply_options, carry_out
from reconciler.cli.options import Where
from reconciler.model.flags import Flags


@click.command()
@apply_options
def destroy(where: Where, flags: Flags, form: str, auto_approve: bool) -> int:
    """Delete every managed key."""
    from reconciler.model.plan import Options

    return carry_out(where, Options(destroy=True), flags, form, ask=not auto_approve)
