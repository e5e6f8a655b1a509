"""The `keyctl audit` command."""

from datetime import timedelta

import click

from reconciler.cli import console
from reconciler.cli.options import CommonOptions, common_options, examples_epilog, format_option
from reconciler.core import clock
from reconciler.core.errors import warning
from reconciler.reports.codes import Command, codes_reported_by

_FINDING_CODES = codes_reported_by(Command.AUDIT)


def _parse_duration_option(context: click.Context, option: click.Parameter, text: str) -> timedelta:
    """Convert an option's value, such as `90d`, to a duration. This is a click callback.

    It warns about a value such as `6m`, which means minutes but may have been meant as months.
    """
    months_hint = clock.months_hint(text)
    if months_hint:
        option_name = option.opts[0]
        console.print_diagnostics([warning(f"{option_name}: {months_hint}")])

    try:
        return clock.parse_duration(text)
    except ValueError as error:
        raise click.BadParameter(f"{error}.") from None


@click.command(epilog=examples_epilog("keyctl audit --fail-on open-access --fail-on unmanaged"))
@common_options()
@format_option("text", "markdown", "json")
@click.option(
    "--unused-for",
    metavar="DURATION",
    default="90d",
    show_default=True,
    callback=_parse_duration_option,
    help="Report keys that have not been used for this long.",
)
@click.option(
    "--expiring-within",
    metavar="DURATION",
    default="30d",
    show_default=True,
    callback=_parse_duration_option,
    help="Report keys that expire within this time.",
)
@click.option(
    "--fail-on",
    metavar="CODE",
    type=click.Choice(_FINDING_CODES),
    multiple=True,
    help="Exit with 2 only for findings with this code. You can repeat this option. "
    f"The codes are: {', '.join(_FINDING_CODES)}.",
)
def audit(
    common: CommonOptions,
    output_format: str,
    fail_on: tuple[str, ...],
    unused_for: timedelta,
    expiring_within: timedelta,
) -> int:
    """Find unused, expiring and overly powerful keys.

    Use it for a security review. It looks at every key in the organization, managed or not, and
    exits with 2 if it has any findings.
    """
    from reconciler.operations import reports
    from reconciler.views import json, markdown, text

    with common.open_workspace(common.read_optional_manifest()) as workspace:
        report = reports.audit(workspace, unused_for, expiring_within)

    console.print_report(
        report,
        output_format,
        sandbox=common.sandbox,
        text_view=text.audit,
        markdown_view=markdown.audit,
        json_view=json.audit_json,
    )

    failing_codes = fail_on or _FINDING_CODES  # Without `--fail-on`, every finding fails.
    if any(finding.code in failing_codes for finding in report.findings):
        return console.EXIT_NEEDS_ACTION
    return console.EXIT_SUCCESS
