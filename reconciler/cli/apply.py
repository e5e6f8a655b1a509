"""The `keyctl apply` command, and the steps that `rotate` and `destroy` share with it."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING

import click

from reconciler.cli import console
from reconciler.cli.options import (
    CommonOptions,
    Selection,
    apply_options,
    examples_epilog,
    selection_options,
)
from reconciler.core.errors import KeyctlError, Refused, warning
from reconciler.core.text import to_json
from reconciler.model.flags import ApplyFlags

if TYPE_CHECKING:
    from reconciler.plans.options import PlanOptions
    from reconciler.plans.plan import Plan
    from reconciler.plans.result import Result
    from reconciler.plans.saved import SavedPlan


@click.command(epilog=examples_epilog("keyctl apply", "keyctl apply --replace etl --target etl"))
@click.argument("planfile", required=False, type=click.Path(dir_okay=False))
@apply_options()
@selection_options
def apply(
    common: CommonOptions,
    planfile: str | None,
    flags: ApplyFlags,
    output_format: str,
    auto_approve: bool,
    selection: Selection,
) -> int:
    """Create, update and delete keys to match the manifest.

    Use it after you edit the manifest, or to undo a change that someone made in the console. After
    a leak, use it with --replace. keyctl shows the plan and asks before it changes anything.

    PLANFILE is a plan that `keyctl plan --out` saved. keyctl applies exactly that plan, and does
    not ask.
    """
    options = selection.to_plan_options()

    saved_plan = None
    if planfile is not None:
        saved_plan = _read_saved_plan(planfile, sandbox=common.sandbox)
        common = _with_paths_from_plan(common, saved_plan)
        _check_manifest_on_disk(common.manifest_path, saved_plan)

    return run_apply(
        common,
        options,
        flags=flags,
        output_format=output_format,
        auto_approve=auto_approve,
        saved_plan=saved_plan,
    )


def _read_saved_plan(plan_file: str, *, sandbox: bool) -> "SavedPlan":
    """Read a file from `plan --out`, and require that the plan and this run agree on --sandbox."""
    from reconciler.plans.saved import read_plan

    saved_plan = read_plan(Path(plan_file))
    if saved_plan.sandbox and not sandbox:
        raise KeyctlError(
            f"{plan_file} was made with --sandbox. Add --sandbox to apply it to the sandbox."
        )
    if sandbox and not saved_plan.sandbox:
        raise KeyctlError(
            f"{plan_file} was made without --sandbox, so it is a plan for your real keys. To try "
            "the changes in the sandbox, make a new plan with --sandbox."
        )
    return saved_plan


def _with_paths_from_plan(common: CommonOptions, saved_plan: "SavedPlan") -> CommonOptions:
    """Default `--file` and `--state` to the values that a saved plan was made with."""
    return common._replace(
        file=common.file or saved_plan.source.manifest_file,
        state=common.state or saved_plan.source.state_file,
    )


def _check_manifest_on_disk(manifest_path: Path, saved_plan: "SavedPlan") -> None:
    """Raise if the manifest file of a saved plan is missing, and warn if the file has changed."""
    if not manifest_path.exists():
        raise KeyctlError(
            f"the plan was made from {manifest_path}, which is not here. Run `keyctl apply` in "
            "the folder where you ran `keyctl plan`, or name the manifest with --file."
        )

    if saved_plan.manifest_differs_from(manifest_path):
        message = (
            f"{manifest_path} has changed since the plan was made. keyctl ignores those changes, "
            "and uses the copy of the manifest that is saved in the plan."
        )
        console.print_diagnostics([warning(message)])


def run_apply(
    common: CommonOptions,
    options: "PlanOptions",
    *,
    flags: ApplyFlags,
    output_format: str,
    auto_approve: bool,
    saved_plan: "SavedPlan | None" = None,
) -> int:
    """Run `apply`, `rotate` or `destroy`, print how it ended, and return the exit status."""
    try:
        result = _apply_in_workspace(
            common,
            options,
            flags=flags,
            output_format=output_format,
            auto_approve=auto_approve,
            saved_plan=saved_plan,
        )
    except Refused as refusal:
        from reconciler.plans.plan import PlanRejected

        # Show the plan that a check rejected. The caller prints the errors.
        if isinstance(refusal, PlanRejected):
            _print_plan(refusal.plan, output_format, sandbox=common.sandbox)
        raise

    _print_result(result, output_format, sandbox=common.sandbox)
    if result.ok:
        return console.EXIT_SUCCESS
    if result.interrupted:
        return console.EXIT_INTERRUPTED
    return console.EXIT_ERROR


def _apply_in_workspace(
    common: CommonOptions,
    options: "PlanOptions",
    *,
    flags: ApplyFlags,
    output_format: str,
    auto_approve: bool,
    saved_plan: "SavedPlan | None",
) -> "Result":
    """Make a plan, print it, ask the user unless it was approved in advance, and apply it."""
    manifest = None
    reviewed_plan = None
    if saved_plan is not None:
        manifest = saved_plan.source.manifest
        reviewed_plan = saved_plan.reviewed

    # A plan file, or a digest given to `--expect`, shows that the user has reviewed the plan.
    is_approved = auto_approve or saved_plan is not None or flags.expect is not None
    confirm = None if is_approved else _ask_to_apply
    show = functools.partial(
        _print_plan_and_warnings, output_format=output_format, sandbox=common.sandbox
    )

    with common.open_workspace(manifest) as workspace:
        # Start the first API requests now, so that they run while the slow import below loads.
        workspace.prefetch_keys(with_quota=not options.destroy)
        from reconciler.operations.apply import ApplyRequest, apply_workspace

        request = ApplyRequest(
            options=options, flags=flags, reviewed=reviewed_plan, show=show, confirm=confirm
        )
        return apply_workspace(workspace, request)


def _ask_to_apply(plan: "Plan") -> bool:
    """Ask the user whether to apply the plan, which has already been printed."""
    return console.ask_for_approval(
        "Apply this plan?", alternatives="--auto-approve, --expect DIGEST, or a plan file"
    )


def _print_plan(
    plan: "Plan", output_format: str, *, sandbox: bool, explain_holds: bool = True
) -> None:
    """Print a plan as text. With `--format json` it goes to stderr, so that stdout is only JSON."""
    from reconciler.views import text

    use_stderr = output_format == "json"
    console.print_prose(text.plan(plan, sandbox, explain_holds=explain_holds), err=use_stderr)


def _print_plan_and_warnings(plan: "Plan", output_format: str, *, sandbox: bool) -> None:
    # With nothing to approve, the errors follow at once, and say why each key is held back.
    _print_plan(plan, output_format, sandbox=sandbox, explain_holds=plan.has_changes)
    console.print_diagnostics(plan.diagnostics)


def _print_result(result: "Result", output_format: str, *, sandbox: bool) -> None:
    """Print the errors of an apply to stderr, and then its summary to stdout."""
    from reconciler.views import json, text

    for problem in result.problems:
        console.print_error(problem)
    if result.error:
        console.print_error(result.error)

    had_nothing_to_do = result.ok and not result.outcomes
    if output_format == "json":
        console.print_text(to_json(json.result_json(result, sandbox)))
    elif not had_nothing_to_do:
        console.print_prose(text.result(result, sandbox))
