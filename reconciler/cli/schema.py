"""The `keyctl schema` command."""

import click

from reconciler.cli import console
from reconciler.cli.options import (
    ALL_COMMON_OPTIONS,
    CommonOptions,
    common_options,
    examples_epilog,
)


@click.command(epilog=examples_epilog("keyctl schema > keys.schema.json"))
@common_options(hide=ALL_COMMON_OPTIONS)
def schema(common: CommonOptions) -> None:
    """Print the manifest's JSON Schema.

    Use it to let your editor complete and check the fields of a manifest.
    """
    from reconciler.system.schema_files import schema_text

    console.print_text(schema_text("manifest").rstrip())
