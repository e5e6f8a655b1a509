"""The `keyctl plan` command."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from reconciler.cli import console
from reconciler.cli.options import (
    CommonOptions,
    Selection,
    common_options,
    examples_epilog,
    format_option,
    selection_options,
)
from reconciler.core.errors import Refused

if TYPE_CHECKING:
    from reconciler.operations.workspace import Workspace
    from reconciler.plans.plan import Plan


@click.command(epilog=examples_epilog("keyctl plan", "keyctl plan --no-rotate --out plan.json"))
@common_options()
@format_option("text", "markdown", "json")
@click.option(
    "--out",
    "plan_file",
    type=click.Path(dir_okay=False),
    help="Save the plan to this file, which you can pass to `keyctl apply`.",
)
@click.option("--detailed-exitcode", is_flag=True, help="Exit with 2 if the plan has changes.")
@click.option(
    "--no-refresh",
    is_flag=True,
    help="Compare the manifest with the state, and do not read the live keys. This needs no "
    "ClickHouse credentials.",
)
@selection_options
@click.option("--destroy", is_flag=True, help="Plan to delete every managed key.")
def plan(
    common: CommonOptions,
    output_format: str,
    plan_file: str | None,
    detailed_exitcode: bool,
    no_refresh: bool,
    selection: Selection,
    destroy: bool,
) -> int:
    """Show what `keyctl apply` would change.

    Use it to review an edit of the manifest. It changes nothing.
    """
    if plan_file and no_refresh:
        raise click.UsageError(
            "a saved plan must be made from the live keys, so --out cannot go with --no-refresh."
        )

    from reconciler.operations.outdated_manifest import warning_if_outdated

    try:
        with common.open_workspace() as workspace:
            # While planning, check in the background whether Git has a newer manifest.
            with warning_if_outdated(workspace.environment) as manifest_check:
                new_plan = _make_plan(workspace, selection, destroy=destroy, refresh=not no_refresh)
            if plan_file:
                _save_plan(new_plan, Path(plan_file), workspace=workspace, common=common)
    except Refused as refusal:
        _print_refusal(refusal, output_format, sandbox=common.sandbox)
        raise

    # Warnings that the manifest is outdated, or that the state's repository may be a fork, have
    # gone to stderr already. Repeat them in the plan, whose reader may never see stderr.
    earlier_warnings = manifest_check.result().warnings + workspace.state_warnings
    plan_to_print = new_plan.with_diagnostics(earlier_warnings)
    _print_plan(plan_to_print, output_format, sandbox=common.sandbox)
    console.print_diagnostics(new_plan.diagnostics)
    if detailed_exitcode and new_plan.has_changes:
        return console.EXIT_NEEDS_ACTION
    return console.EXIT_SUCCESS


def _make_plan(
    workspace: "Workspace", selection: Selection, *, destroy: bool, refresh: bool
) -> "Plan":
    """Make a plan. With `refresh`, read the keys from the API; without it, trust the state."""
    if refresh:
        # Start the first API requests now, so that they run while the slow imports below load.
        workspace.prefetch_keys()

    from reconciler.operations.plan import plan_workspace

    # This module prints the plan later. Load it now, while the API requests are still running.
    from reconciler.views import text  # noqa: F401

    return plan_workspace(workspace, selection.to_plan_options(destroy), refresh=refresh)


def _save_plan(plan: "Plan", path: Path, *, workspace: "Workspace", common: CommonOptions) -> None:
    """Write a plan to a file for `keyctl apply`, with the manifest that it was made from."""
    from reconciler.plans.saved import PlanSource, write_plan
    from reconciler.views.json import plan_json

    source = PlanSource(
        manifest=workspace.manifest, manifest_file=str(workspace.file), state_file=common.state
    )
    write_plan(path, plan, plan_json=plan_json(plan, common.sandbox), plan_source=source)


def _print_plan(plan: "Plan", output_format: str, *, sandbox: bool) -> None:
    """Print a plan in the format that `--format` chose."""
    from reconciler.views import json, markdown, text

    console.print_report(
        plan,
        output_format,
        sandbox=sandbox,
        text_view=text.plan,
        markdown_view=markdown.plan,
        json_view=json.plan_json,
    )


def _print_refusal(refusal: Refused, output_format: str, *, sandbox: bool) -> None:
    """Print what belongs on stdout when planning fails. The errors go to stderr separately.

    If a plan was made and a check rejected it, print that plan. If there is no plan, only the
    Markdown format has output: the errors, for a comment on a pull request.
    """
    from reconciler.plans.plan import PlanRejected

    if isinstance(refusal, PlanRejected):
        _print_plan(refusal.plan, output_format, sandbox=sandbox)
    elif output_format == "markdown":
        from reconciler.views import markdown

        console.print_text(markdown.refusal(refusal.diagnostics, sandbox).render())
