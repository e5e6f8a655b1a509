import click

from reconciler.cli import console
from reconciler.cli.options import Where, example, formats, located, unmanaged_keys
from reconciler.core.text import to_json


@click.command(epilog=example("keyctl drift --unmanaged fail"))
@located()
@formats("text", "markdown", "json")
@unmanaged_keys
def drift(where: Where, form: str, unmanaged: str) -> int:
    """Show what changed outside keyctl, and who did it.

    Run it on a schedule to catch edits in the console. It exits with 2 on drift.
    """
    from reconciler.operations import reports
    from reconciler.views import json, markdown, text

    with where.open(where.manifest_if_any() if where.state else None) as workspace:
        report = reports.drift(workspace, unmanaged)
    if form == "json":
        console.out(to_json(json.drift_json(report, where.sandbox)))
    else:
        console.out((markdown.drift if form == "markdown" else text.drift)(report, where.sandbox))
    return 2 if report.failing else 0
