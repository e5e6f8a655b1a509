import shutil
import sys

import click

from reconciler.cli import console
from reconciler.cli.options import Where, formats, located
from reconciler.core.text import to_json


@click.command()
@located()
@formats("text", "markdown", "json")
def status(where: Where, form: str) -> int:
    """Show each managed key's use, rotation and expiry. Exits with 2 when someone must act."""
    from reconciler.views import json, markdown
    from reconciler.workflow import inspecting

    with where.open(where.manifest_if_any() if where.state else None) as workspace:
        report = inspecting.status(workspace)
    if form == "json":
        console.out(to_json(json.status_json(report, where.sandbox)))
    elif form == "markdown":
        console.out(markdown.status(report, where.sandbox))
    else:
        from reconciler.views.status import draw

        width = shutil.get_terminal_size().columns if sys.stdout.isatty() else None
        console.out(draw(report, where.sandbox, width))
    return 2 if report.needs_action else 0
