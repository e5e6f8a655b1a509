from pathlib import Path
from typing import TYPE_CHECKING

import click

from reconciler.cli import console
from reconciler.cli.options import Selection, Where, example, formats, located, selecting
from reconciler.core.errors import Refused
from reconciler.core.text import to_json

if TYPE_CHECKING:
    from reconciler.plans.plan import Plan


@click.command(epilog=example("keyctl plan", "keyctl plan --no-rotate --out plan.json"))
@located()
@formats("text", "markdown", "json")
@click.option("--out", type=click.Path(dir_okay=False), help="Save the plan, for `apply PLANFILE`.")
@click.option("--detailed-exitcode", is_flag=True, help="Exit with 2 if changes are pending.")
@click.option(
    "--no-refresh", is_flag=True, help="Compare with the state alone, without credentials."
)
@selecting
@click.option("--destroy", is_flag=True, help="Plan to delete every managed key.")
def plan(
    where: Where,
    form: str,
    out: str | None,
    detailed_exitcode: bool,
    no_refresh: bool,
    selection: Selection,
    destroy: bool,
) -> int:
    """Show what apply would change.

    Use it to review an edit of the manifest. It changes nothing.
    """
    if out and no_refresh:
        raise click.UsageError("--out needs the live keys, so it cannot go with --no-refresh.")
    try:
        with where.open() as workspace:
            if not no_refresh:
                workspace.look_ahead()
            from reconciler.operations.plan import plan_workspace
            from reconciler.views import text  # noqa: F401 (loaded while the API answers)

            made = plan_workspace(workspace, selection.options(destroy), refresh=not no_refresh)
            if out:
                from reconciler.plans.saved import PlanSource, write_plan
                from reconciler.views.json import plan_json

                source = PlanSource(workspace.manifest, str(workspace.file), where.state)
                write_plan(
                    Path(out), made, plan_json=plan_json(made, where.sandbox), plan_source=source
                )
    except Refused as refused:
        from reconciler.plans.plan import PlanRejected

        if isinstance(refused, PlanRejected):
            console.out(render(refused.plan, form, where.sandbox))
        elif form == "markdown":
            from reconciler.views import markdown

            console.out(markdown.refusal(refused.diagnostics, where.sandbox))
        raise
    console.out(render(made, form, where.sandbox))
    console.diagnose(made.diagnostics)
    return 2 if detailed_exitcode and made.has_changes else 0


def render(plan: "Plan", form: str, sandbox: bool) -> str:
    from reconciler.views import json, markdown, text

    if form == "json":
        return to_json(json.plan_json(plan, sandbox))
    return markdown.plan(plan, sandbox) if form == "markdown" else text.plan(plan, sandbox)
