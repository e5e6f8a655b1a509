"""The `keyctl schema` command."""

import click

from reconciler.cli import console
from reconciler.cli.options import ALL_COMMON_OPTIONS, Where, example, located


@click.command(epilog=example("keyctl schema > keys.schema.json"))
@located(hide=ALL_COMMON_OPTIONS)
def schema(where: Where) -> None:
    """Print the manifest's JSON Schema.

    Use it for completion and checks in your editor.
    """
    from reconciler.system.schema_files import schema_text

    console.out(schema_text("manifest").rstrip())
