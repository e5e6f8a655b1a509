import click

from reconciler.cli import console
from reconciler.cli.options import Where, located


@click.command()
@located(shown=False)
def schema(where: Where) -> None:
    """Print the manifest's JSON Schema."""
    from reconciler.system.schema_files import schema_text

    console.out(schema_text("manifest").rstrip())
