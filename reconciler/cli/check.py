"""The `keyctl check` command."""

from pathlib import Path

import click

from reconciler.cli import console
from reconciler.cli.options import (
    CommonOptions,
    check_secrets_options,
    common_options,
    examples_epilog,
    format_option,
    unmanaged_option,
)


@click.command(epilog=examples_epilog("keyctl check --unmanaged fail"))
@common_options()
@format_option("text", "markdown", "json")
@unmanaged_option
@check_secrets_options
def check(
    common: CommonOptions,
    output_format: str,
    unmanaged: str,
    check_secrets: bool,
    secrets_dir: Path | None,
) -> int:
    """Check that the live keys match the manifest and need no attention.

    Run it on a schedule as your alarm. It reports changes that were made outside keyctl, edits of
    the manifest that are not applied, and the alarms of `keyctl status`. It changes nothing, and
    exits with 2 when someone must act.
    """
    from reconciler.operations.check import check_workspace
    from reconciler.operations.outdated_manifest import warning_if_outdated
    from reconciler.views import json, markdown, text

    with common.open_workspace() as workspace, warning_if_outdated(workspace.environment):
        report = check_workspace(
            workspace,
            unmanaged_policy=unmanaged,
            check_secrets=check_secrets,
            secrets_dir=secrets_dir,
        )

    console.print_report(
        report,
        output_format,
        sandbox=common.sandbox,
        text_view=text.check,
        markdown_view=markdown.check,
        json_view=json.check_json,
    )
    if report.needs_action:
        return console.EXIT_NEEDS_ACTION
    return console.EXIT_SUCCESS
