"""The `keyctl drift` command."""

import click

from reconciler.cli import console
from reconciler.cli.options import (
    CommonOptions,
    common_options,
    examples_epilog,
    format_option,
    unmanaged_option,
)


@click.command(epilog=examples_epilog("keyctl drift --unmanaged fail"))
@common_options()
@format_option("text", "markdown", "json")
@unmanaged_option
def drift(common: CommonOptions, output_format: str, unmanaged: str) -> int:
    """Show what changed since the last apply, and who changed it.

    Use it to investigate drift, which is a difference between a live key and what keyctl last
    applied. An edit in the console is the usual cause. The command exits with 2 if it finds drift.
    """
    from reconciler.operations import reports
    from reconciler.operations.outdated_manifest import warning_if_outdated
    from reconciler.views import json, markdown, text

    manifest = common.read_manifest_for_report()
    with common.open_workspace(manifest) as workspace, warning_if_outdated(workspace.environment):
        report = reports.drift(workspace, unmanaged)

    console.print_report(
        report,
        output_format,
        sandbox=common.sandbox,
        text_view=text.drift,
        markdown_view=markdown.drift,
        json_view=json.drift_json,
    )
    if report.failing:
        return console.EXIT_NEEDS_ACTION
    return console.EXIT_SUCCESS
