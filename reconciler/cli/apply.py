import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from reconciler.cli import console
from reconciler.cli.options import (
    Decorator,
    Selection,
    Where,
    example,
    formats,
    gathered,
    located,
    selecting,
    stack,
)
from reconciler.cli.plan import render
from reconciler.core.errors import KeyctlError, Refused, warning
from reconciler.core.text import to_json
from reconciler.model.flags import ApplyFlags

if TYPE_CHECKING:
    from reconciler.plans.options import PlanOptions
    from reconciler.plans.plan import Plan
    from reconciler.plans.result import Result
    from reconciler.plans.saved import SavedPlan


def apply_options(may_reenable: bool = False, delivers: bool = True) -> Decorator:
    flags = gathered(
        "flags",
        ApplyFlags,
        click.option(
            "--expect",
            metavar="DIGEST",
            help="Do not ask, and go on only if the plan has this digest.",
        ),
        click.option(
            "--allow-reenable",
            metavar="HANDLE",
            multiple=True,
            hidden=not may_reenable,
            help="Bring this key back although it was cut off outside keyctl. Repeatable.",
        ),
        click.option(
            "--allow-command", is_flag=True, hidden=not delivers, help="Run `command` destinations."
        ),
        click.option(
            "--command-timeout",
            metavar="SECONDS",
            type=click.FloatRange(0, 3600, min_open=True),
            default=60,
            hidden=not delivers,
            show_default=True,
            help="How long a `command` destination may take.",
        ),
        click.option(
            "--secrets-dir",
            type=click.Path(file_okay=False),
            help="The folder for secrets with no other destination.  [default: .keyctl/secrets]",
        ),
        click.option(
            "--parallelism",
            metavar="N",
            type=click.IntRange(1, 64),
            default=20,
            show_default=True,
            help="How many requests to make at once.",
        ),
    )
    approve = click.option("--auto-approve", is_flag=True, help="Do not ask for approval.")
    return stack(located(), approve, flags, formats("text", "json"))


@click.command(epilog=example("keyctl apply", "keyctl apply --replace etl --target etl"))
@click.argument("planfile", required=False, type=click.Path(dir_okay=False))
@apply_options(may_reenable=True)
@selecting
def apply(
    where: Where,
    planfile: str | None,
    flags: ApplyFlags,
    form: str,
    auto_approve: bool,
    selection: Selection,
) -> int:
    """Create, update and delete keys to match the manifest.

    Use it after an edit, to undo drift, or with --replace after a leak. It shows the plan and asks
    first. With PLANFILE, from `plan --out`, it applies exactly that plan and does not ask.
    """
    options = selection.options()
    if planfile is None:
        return carry_out(where, options, flags, form, ask=not auto_approve)
    from reconciler.plans.saved import read_plan

    saved = read_plan(Path(planfile))
    if saved.sandbox != where.sandbox:
        raise KeyctlError(f"{planfile} was made with{'' if saved.sandbox else 'out'} --sandbox.")
    where = where._replace(
        file=where.file or saved.source.manifest_file, state=where.state or saved.source.state_file
    )
    if not where.path.exists():
        raise KeyctlError(
            f"the plan was made from {where.path}, which is not here. Run apply in the same "
            "folder as plan, or name the manifest with --file."
        )
    if saved.manifest_differs_from(where.path):
        message = f"{where.path} has changed since the plan was made. The plan's own copy is used."
        console.diagnose([warning(message)])
    return carry_out(where, options, flags, form, ask=False, saved=saved)


def carry_out(
    where: Where,
    options: "PlanOptions",
    flags: ApplyFlags,
    form: str,
    *,
    ask: bool,
    saved: "SavedPlan | None" = None,
) -> int:
    def show(plan: "Plan") -> None:
        console.out(render(plan, "text", where.sandbox), err=form == "json")

    def show_with_warnings(plan: "Plan") -> None:
        show(plan)
        console.diagnose(plan.diagnostics)

    confirm = _confirm if ask and flags.expect is None else None
    reviewed, manifest = (saved.reviewed, saved.source.manifest) if saved else (None, None)
    try:
        with where.open(manifest) as workspace:
            workspace.look_ahead(with_quota=not options.destroy)
            from reconciler.operations.apply import ApplyRequest, apply_workspace

            request = ApplyRequest(options, flags, reviewed, show_with_warnings, confirm)
            result = apply_workspace(workspace, request)
    except Refused as refused:
        from reconciler.plans.plan import PlanRejected

        if isinstance(refused, PlanRejected):
            show(refused.plan)
        raise
    _report(result, form, where.sandbox)
    return 0 if result.ok else console.INTERRUPTED if result.interrupted else 1


def is_approved(question: str, ways_round: str) -> bool:
    if not (sys.stdin and sys.stdin.isatty()):
        raise KeyctlError(
            f"there is no terminal to ask for approval, so nothing was changed. Pass {ways_round}."
        )
    prompt = f"\n{question} Only 'yes' is accepted"
    return bool(click.prompt(prompt, default="", show_default=False, err=True).strip() == "yes")


def _confirm(plan: "Plan") -> bool:
    return is_approved("Apply this plan?", "--auto-approve, --expect DIGEST, or a plan file")


def _report(result: "Result", form: str, sandbox: bool) -> None:
    from reconciler.views import json, text

    for trouble in result.problems:
        console.error(trouble)
    if result.error:
        console.error(result.error)
    if form == "json":
        console.out(to_json(json.result_json(result, sandbox)))
    elif result.outcomes or not result.ok:
        console.out(text.result(result, sandbox))
