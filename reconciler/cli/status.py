import shutil
import sys
from pathlib import Path

import click

from reconciler.cli import console
from reconciler.cli.options import Where, checking_secrets, example, formats, located
from reconciler.core.text import to_json


@click.command(epilog=example("keyctl status --check-secrets"))
@located()
@formats("text", "markdown", "json")
@checking_secrets
def status(where: Where, form: str, check_secrets: bool, secrets_dir: Path | None) -> int:
    """Show each key's last use, next rotation and expiry.

    Run it on a schedule as an alarm: it exits with 2, and says what to do, when someone must act.
    """
    from reconciler.operations import reports
    from reconciler.views import json, markdown

    with where.open(where.manifest_if_any() if where.state else None) as workspace:
        report = reports.status(workspace, check_secrets, secrets_dir)
    if form == "json":
        console.out(to_json(json.status_json(report, where.sandbox)))
    elif form == "markdown":
        console.out(markdown.status(report, where.sandbox))
    else:
        from reconciler.views.status import draw

        width = shutil.get_terminal_size().columns if sys.stdout.isatty() else None
        console.out(draw(report, where.sandbox, width))
    return 2 if report.needs_action else 0
