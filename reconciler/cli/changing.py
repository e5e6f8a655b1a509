"""plan, apply and destroy."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from reconciler.cli import console
from reconciler.cli.options import Target, formats, stack, targeted
from reconciler.errors import KeyctlError, Refused, warning
from reconciler.text import to_json

if TYPE_CHECKING:
    from reconciler.model.plan import Plan, Result

_replace = click.option(
    "--replace",
    metavar="HANDLE",
    multiple=True,
    help="Give this key a new credential, and delete the old one at once. Repeatable.",
)
_apply_options = stack(
    targeted(),
    click.option("--auto-approve", is_flag=True, help="Do not ask."),
    click.option(
        "--expect", metavar="DIGEST", help="Apply, unasked, only the plan with this digest."
    ),
    click.option(
        "--allow-reenable",
        metavar="HANDLE",
        multiple=True,
        help="Enable this key although it was disabled outside keyctl. Repeatable.",
    ),
    click.option("--allow-command", is_flag=True, help="Run `command` destinations."),
    click.option(
        "--command-timeout",
        metavar="SECONDS",
        type=click.FloatRange(0, 3600, min_open=True),
        default=60,
        show_default=True,
        help="How long a `command` destination may take.",
    ),
    click.option(
        "--secrets-dir",
        type=click.Path(file_okay=False),
        help="For secrets with no other destination.  [default: .keyctl/secrets]",
    ),
    click.option(
        "--parallelism",
        metavar="N",
        type=click.IntRange(1, 64),
        default=8,
        show_default=True,
        help="How many requests may be in flight.",
    ),
    formats("text", "json"),
)


def _render(plan: "Plan", form: str, sandbox: bool) -> str:
    from reconciler.views import json, markdown, text

    if form == "json":
        return to_json(json.plan_json(plan, sandbox))
    return markdown.plan(plan, sandbox) if form == "markdown" else text.plan(plan, sandbox)


@click.command()
@targeted()
@formats("text", "markdown", "json")
@click.option("--out", type=click.Path(dir_okay=False), help="Save the plan, for `apply PLANFILE`.")
@click.option("--detailed-exitcode", is_flag=True, help="Exit with 2 if changes are pending.")
@click.option(
    "--no-refresh", is_flag=True, help="Compare with the state alone, without credentials."
)
@_replace
@click.option("--destroy", is_flag=True, help="Plan to delete every managed key.")
def plan(
    target: Target,
    form: str,
    out: str | None,
    detailed_exitcode: bool,
    no_refresh: bool,
    **asked: Any,
) -> int:
    """Show what apply would do. Changes nothing."""
    from reconciler import api
    from reconciler.workflow.planning import Guarded

    if out and no_refresh:
        raise click.UsageError("--out needs the live keys, so it cannot go with --no-refresh.")
    try:
        with target.open() as workspace:
            made = api.plan(workspace, refresh=not no_refresh, **asked)
            if out:
                from reconciler.workflow import plan_file

                plan_file.write(Path(out), made, workspace, target.state)
    except Guarded as guarded:
        console.out(_render(guarded.plan, form, target.sandbox))
        raise
    except Refused as refused:
        if form == "markdown":
            from reconciler.views import markdown

            console.out(markdown.refusal(refused.diagnostics, target.sandbox))
        raise
    console.out(_render(made, form, target.sandbox))
    console.diagnose(made.diagnostics)
    return 2 if detailed_exitcode and made.has_changes else 0


@click.command()
@click.argument("planfile", required=False, type=click.Path(dir_okay=False))
@_apply_options
@_replace
def apply(target: Target, planfile: str | None, **given: Any) -> int:
    """Plan, ask, carry out and record.

    With PLANFILE, from `plan --out`, it applies exactly that plan and does not ask.
    """
    if planfile is None:
        return _apply(target, **given)
    from reconciler.workflow import plan_file

    saved = plan_file.read(Path(planfile))
    if saved.sandbox != target.sandbox:
        raise KeyctlError(f"{planfile} was made with{'' if saved.sandbox else 'out'} --sandbox.")
    target = target._replace(file=target.file or saved.file, state=target.state or saved.state_file)
    if not target.path.exists():
        raise KeyctlError(
            f"the plan was made from {target.path}, which is not here. Run apply in the same "
            "folder as plan, or name the manifest with --file."
        )
    if plan_file.manifest_differs(saved, target.path):
        message = f"{target.path} has changed since the plan was made. The plan's own copy is used."
        console.diagnose([warning(message)])
    return _apply(target, saved.manifest, plan=saved.reviewed, **{**given, "auto_approve": True})


@click.command()
@_apply_options
def destroy(target: Target, **given: Any) -> int:
    """Delete every managed key."""
    return _apply(target, destroy=True, **given)


def _apply(
    target: Target, manifest: Any = None, *, form: str, auto_approve: bool, **given: Any
) -> int:
    from reconciler import api
    from reconciler.workflow.planning import Guarded

    def show(plan: "Plan") -> None:
        console.out(_render(plan, "text", target.sandbox), err=form == "json")

    def show_with_warnings(plan: "Plan") -> None:
        show(plan)
        console.diagnose(plan.diagnostics)

    confirm = None if auto_approve or given["expect"] is not None else _confirm
    try:
        with target.open(manifest) as workspace:
            result = api.apply(workspace, _show=show_with_warnings, _confirm=confirm, **given)
    except Guarded as guarded:
        show(guarded.plan)
        raise
    except api.ApplyFailed as failure:
        result = failure.result
    _report(result, form, target.sandbox)
    return 0 if result.ok else 130 if result.interrupted else 1


def _confirm(plan: "Plan") -> bool:
    if not (sys.stdin and sys.stdin.isatty()):
        raise KeyctlError(
            "there is no terminal to ask for approval, so nothing was changed. Pass "
            "--auto-approve, --expect DIGEST, or a plan file."
        )
    question = "\nApply this plan? Only 'yes' is accepted"
    return bool(click.prompt(question, default="", show_default=False, err=True).strip() == "yes")


def _report(result: "Result", form: str, sandbox: bool) -> None:
    from reconciler.views import json, text

    for outcome in result.outcomes:
        if outcome.status == "failed":
            console.error(f"{outcome.handle}: {outcome.detail}")
    if result.error:
        console.error(result.error)
    if form == "json":
        console.out(to_json(json.result_json(result, sandbox)))
    elif result.outcomes or not result.ok:
        console.out(text.result(result, sandbox))
