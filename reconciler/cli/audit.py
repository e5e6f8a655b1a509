from datetime import timedelta

import click

from reconciler.cli import console
from reconciler.cli.options import Where, formats, located
from reconciler.core import clock
from reconciler.core.text import to_json


def _duration(context: click.Context, parameter: click.Parameter, value: str) -> timedelta:
    try:
        return clock.parse_duration(value)
    except ValueError as error:
        raise click.BadParameter(f"{error}.") from None


@click.command()
@located()
@formats("text", "markdown", "json")
@click.option(
    "--unused-for",
    metavar="DURATION",
    default="90d",
    show_default=True,
    callback=_duration,
    help="Report keys that have not been used for this long.",
)
@click.option(
    "--expiring-within",
    metavar="DURATION",
    default="30d",
    show_default=True,
    callback=_duration,
    help="Report keys that expire this soon.",
)
def audit(where: Where, form: str, unused_for: timedelta, expiring_within: timedelta) -> int:
    """Judge every key in the organization. Exits with 2 on findings."""
    from reconciler.views import json, markdown, text
    from reconciler.workflow import inspecting

    with where.open(where.manifest_if_any()) as workspace:
        report = inspecting.audit(workspace, unused_for, expiring_within)
    if form == "json":
        console.out(to_json(json.audit_json(report, where.sandbox)))
    else:
        console.out((markdown.audit if form == "markdown" else text.audit)(report, where.sandbox))
    return 2 if report.findings else 0
