"""drift, import and audit."""

from datetime import timedelta

import click

from reconciler import clock
from reconciler.cli import console
from reconciler.cli.options import Target, formats, targeted
from reconciler.text import count, to_json


def _duration(context: click.Context, parameter: click.Parameter, value: str) -> timedelta:
    try:
        return clock.parse_duration(value)
    except ValueError as error:
        raise click.BadParameter(f"{error}.") from None


@click.command()
@targeted()
@formats("text", "markdown", "json")
@click.option(
    "--unmanaged",
    type=click.Choice(("warn", "fail", "ignore")),
    default="warn",
    show_default=True,
    help="What to do about live keys that are not in the state.",
)
def drift(target: Target, form: str, unmanaged: str) -> int:
    """Show what changed outside keyctl, and who did it. Exits with 2 on drift."""
    from reconciler.views import json, markdown, text
    from reconciler.workflow import inspecting

    with target.open(target.manifest_if_any() if target.state else None) as workspace:
        report = inspecting.drift(workspace, unmanaged)
    if form == "json":
        console.out(to_json(json.drift_json(report, target.sandbox)))
    else:
        console.out((markdown.drift if form == "markdown" else text.drift)(report, target.sandbox))
    return 2 if report.failing else 0


@click.command("import")
@targeted()
def import_(target: Target) -> None:
    """Print a manifest for the live keys that are not yet managed."""
    from reconciler.views import manifest
    from reconciler.workflow import inspecting

    with target.open(target.manifest_if_any(may_be_new=True)) as workspace:
        live, keys, taken = inspecting.importable(workspace)
    console.out(manifest.imported(live, keys, taken, target.sandbox))
    console.out(
        f"Found {count(len(keys), 'unmanaged key')}. Nothing is adopted until you apply.", True
    )


@click.command()
@targeted()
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
def audit(target: Target, form: str, unused_for: timedelta, expiring_within: timedelta) -> int:
    """Judge every key in the organization. Exits with 2 on findings."""
    from reconciler.views import json, markdown, text
    from reconciler.workflow import inspecting

    with target.open(target.manifest_if_any()) as workspace:
        report = inspecting.audit(workspace, unused_for, expiring_within)
    if form == "json":
        console.out(to_json(json.audit_json(report, target.sandbox)))
    else:
        console.out((markdown.audit if form == "markdown" else text.audit)(report, target.sandbox))
    return 2 if report.findings else 0
