"""The `keyctl roles` command."""

import click

from reconciler.cli import console
from reconciler.cli.options import CommonOptions, common_options, examples_epilog, format_option
from reconciler.core.text import to_json


@click.command(epilog=examples_epilog("keyctl roles"))
@common_options(hide=("--state",))
@format_option("text", "json")
def roles(common: CommonOptions, output_format: str) -> None:
    """List the organization's role names.

    Use it to choose a key's `roles`. Each name is spelled as a manifest must spell it, and the
    roles that can manage keys are marked. It needs no manifest.
    """
    from reconciler.manifest.partial import read_organization_settings
    from reconciler.operations.roles import list_roles
    from reconciler.views.roles import roles_json, roles_text

    manifest = read_organization_settings(common.manifest_path, must_exist=common.file is not None)
    with common.open_workspace(manifest) as workspace:
        report = list_roles(workspace)

    if output_format == "json":
        console.print_text(to_json(roles_json(report, common.sandbox)))
    else:
        console.print_text(roles_text(report))
