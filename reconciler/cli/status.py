"""The `keyctl status` command."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from reconciler.cli import console
from reconciler.cli.options import (
    CommonOptions,
    check_secrets_options,
    common_options,
    examples_epilog,
    format_option,
)

if TYPE_CHECKING:
    from reconciler.reports.status import StatusReport


@click.command(epilog=examples_epilog("keyctl status --check-secrets"))
@common_options()
@format_option("text", "markdown", "json")
@check_secrets_options
def status(
    common: CommonOptions, output_format: str, check_secrets: bool, secrets_dir: Path | None
) -> int:
    """Show each key's last use, next rotation and expiry.

    Use it for an overview of the managed keys. If a key needs attention, for example because it
    expires soon, the command says what to do and exits with 2. It does not look for changes that
    were made outside keyctl. `keyctl check` does.
    """
    from reconciler.operations import reports
    from reconciler.operations.outdated_manifest import warning_if_outdated
    from reconciler.views import json, markdown

    manifest = common.read_manifest_for_report()
    with common.open_workspace(manifest) as workspace, warning_if_outdated(workspace.environment):
        report = reports.status(workspace, check_secrets, secrets_dir)

    console.print_report(
        report,
        output_format,
        sandbox=common.sandbox,
        text_view=_draw_table,
        markdown_view=markdown.status,
        json_view=json.status_json,
    )
    if report.needs_action:
        return console.EXIT_NEEDS_ACTION
    return console.EXIT_SUCCESS


def _draw_table(report: "StatusReport", sandbox: bool) -> str:
    """Draw a status report as a table, which fits the terminal if stdout is a terminal."""
    # This view loads rich, which is slow, and which the other formats do not need.
    from reconciler.views.status import draw

    return draw(report, sandbox, console.terminal_width())
