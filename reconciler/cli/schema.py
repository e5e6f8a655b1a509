import click

from reconciler.cli import console
from reconciler.cli.options import FILE_ONLY, Where, example, located


@click.command(epilog=example("keyctl schema > keys.schema.json"))
@located(hide=(*FILE_ONLY, "--file"))
def schema(where: Where) -> None:
    """Print the manifest's JSON Schema.

    Use it for completion and checks in your editor.
    """
    from reconciler.system.schema_files import schema_text

    console.out(schema_text("manifest").rstrip())
