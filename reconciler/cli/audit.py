from datetime import timedelta

import click

from reconciler.cli import console
from reconciler.cli.options import Where, example, formats, located
from reconciler.core import clock
from reconciler.core.errors import warning
from reconciler.core.text import to_json

_CODES = (
    *("expired", "expiring", "unused", "never-expires"),
    *("open-access", "admin-role", "unmanaged", "rotation-overdue"),
)


def _duration(context: click.Context, parameter: click.Parameter, value: str) -> timedelta:
    if hint := clock.months_hint(value):
        console.diagnose([warning(f"{parameter.opts[0]}: {hint}")])
    try:
        return clock.parse_duration(value)
    except ValueError as error:
        raise click.BadParameter(f"{error}.") from None


@click.command(epilog=example("keyctl audit --fail-on open-access --fail-on unmanaged"))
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
@click.option(
    "--fail-on",
    metavar="CODE",
    type=click.Choice(_CODES),
    multiple=True,
    help=f"Exit with 2 only for this finding: {', '.join(_CODES)}. Repeatable.",
)
def audit(
    where: Where,
    form: str,
    fail_on: tuple[str, ...],
    unused_for: timedelta,
    expiring_within: timedelta,
) -> int:
    """Find unused, expiring and overly powerful keys.

    Use it for a security review. It looks at every key in the organization, managed or not, and
    exits with 2 on findings.
    """
    from reconciler.operations import reports
    from reconciler.views import json, markdown, text

    with where.open(where.manifest_if_any()) as workspace:
        report = reports.audit(workspace, unused_for, expiring_within)
    if form == "json":
        console.out(to_json(json.audit_json(report, where.sandbox)))
    else:
        console.out((markdown.audit if form == "markdown" else text.audit)(report, where.sandbox))
    return 2 if any(finding.code in (fail_on or _CODES) for finding in report.findings) else 0
