from pathlib import Path

import click

from reconciler.cli import console
from reconciler.cli.options import (
    Where,
    checking_secrets,
    example,
    formats,
    located,
    unmanaged_keys,
)
from reconciler.core.text import to_json


@click.command(epilog=example("keyctl check --unmanaged fail"))
@located()
@formats("text", "markdown", "json")
@unmanaged_keys
@checking_secrets
def check(
    where: Where, form: str, unmanaged: str, check_secrets: bool, secrets_dir: Path | None
) -> int:
    """Check that the manifest is in force.

    Run it on a schedule. It covers drift, the alarms of `status` and edits that are not applied,
    changes nothing, and exits with 2 when someone must act.
    """
    from reconciler.operations.check import check_workspace
    from reconciler.views import json, markdown, text

    with where.open() as workspace:
        report = check_workspace(workspace, unmanaged, check_secrets, secrets_dir)
    if form == "json":
        console.out(to_json(json.check_json(report, where.sandbox)))
    else:
        console.out((markdown.check if form == "markdown" else text.check)(report, where.sandbox))
    return 2 if report.needs_action else 0
