"""The Python API: load, plan, apply."""

from collections.abc import Iterable
from os import PathLike, fspath
from pathlib import Path

from reconciler.core.errors import KeyctlError
from reconciler.core.reporting import Reporter
from reconciler.manifest import read_manifest
from reconciler.model.flags import ApplyFlags
from reconciler.operations.environments import Environment, SandboxEnvironment
from reconciler.operations.outdated_manifest import warning_if_outdated
from reconciler.operations.plan import plan_workspace
from reconciler.operations.workspace import Workspace
from reconciler.plans.options import PlanOptions
from reconciler.plans.plan import Plan
from reconciler.plans.result import Result
from reconciler.plans.reviewed import ReviewedPlan

__all__ = ["ApplyFailed", "KeyctlError", "Plan", "Result", "Workspace", "apply", "load", "plan"]


class ApplyFailed(KeyctlError):
    """An apply began and did not finish. `result` says what is and is not done."""

    def __init__(self, result: Result) -> None:
        """Keep the result of a failed apply, and use the reason for the failure as the message."""
        self.result = result
        if result.error:
            message = result.error
        elif result.problems:
            message = "\n".join(result.problems)
        else:
            message = "the apply was interrupted."
        super().__init__(message)


def load(
    file: str | PathLike[str] = "keys.yaml",
    *,
    state: str | PathLike[str] | None = None,
    api_url: str | None = None,
    sandbox: bool = False,
) -> Workspace:
    """Read and validate a manifest, and return the workspace to pass to `plan` and `apply`.

    `state` says where the state is stored, in place of the manifest's `backend`. `sandbox` selects
    a local imitation of the API. Credentials are read from the environment when first needed.
    """
    path = Path(file)
    manifest = read_manifest(path)
    state_address = None if state is None else fspath(state)
    environment_class = SandboxEnvironment if sandbox else Environment
    return Workspace(environment_class(path, manifest, state_address, api_url, Reporter()))


def plan(
    workspace: Workspace,
    *,
    refresh: bool = True,
    replace: Iterable[str] = (),
    destroy: bool = False,
) -> Plan:
    """Return the changes that `apply` would make, without making them.

    Raises KeyctlError if a check rejects the plan. The plan includes a warning if the team's Git
    branch has a newer manifest than this checkout, or if the state comes from a fork of the team's
    repository.
    """
    options = PlanOptions(replace=_as_handles(replace), destroy=destroy)
    # While planning, look for a newer manifest in the background.
    with warning_if_outdated(workspace.environment) as background_check:
        new_plan = plan_workspace(workspace, options, refresh=refresh)
    manifest_warnings = background_check.result().warnings
    return new_plan.with_diagnostics(manifest_warnings + workspace.state_warnings)


def apply(
    workspace: Workspace,
    plan: Plan | None = None,
    *,
    replace: Iterable[str] = (),
    destroy: bool = False,
    expect: str | None = None,
    allow_reenable: Iterable[str] = (),
    allow_command: bool = False,
    secrets_dir: str | PathLike[str] | None = None,
    parallelism: int = 20,
    command_timeout: float = 60,
) -> Result:
    """Create, update, rotate and delete keys to match the manifest, without asking first.

    If you pass a `plan`, keyctl applies exactly that plan or nothing, and you cannot also pass
    `replace` or `destroy`. The keyword arguments are the flags of `keyctl apply`.

    Unless you pass `plan` or `expect` (the hash of a reviewed plan), keyctl refuses to apply a
    manifest that is older than the one on your team's Git branch.

    Raises ApplyFailed if the apply began and did not finish. Any other KeyctlError means that
    nothing was changed.
    """
    from reconciler.operations.apply import ApplyRequest, apply_workspace

    if plan and plan.live.is_offline:
        raise KeyctlError(
            "a plan made with `refresh=False` cannot be applied. Make a new plan with "
            "`refresh=True`."
        )
    if not 1 <= parallelism <= 64:
        raise KeyctlError("the parallelism must be between 1 and 64.")

    flags = ApplyFlags(
        expect=expect,
        allow_reenable=_as_handles(allow_reenable),
        allow_command=allow_command,
        secrets_dir=None if secrets_dir is None else fspath(secrets_dir),
        parallelism=parallelism,
        command_timeout=command_timeout,
    )
    options = PlanOptions(replace=_as_handles(replace), destroy=destroy)
    reviewed = ReviewedPlan.from_plan(plan) if plan else None

    try:
        result = apply_workspace(workspace, ApplyRequest(options, flags, reviewed))
    finally:
        # An interrupt sets this event. Clear it, so that the caller can use the workspace again.
        workspace.stop.clear()
    if not result.ok:
        raise ApplyFailed(result)
    return result


def _as_handles(handles: Iterable[str]) -> frozenset[str]:
    """Return the key names as a set. A plain string counts as one name, not as its letters."""
    if isinstance(handles, str):
        return frozenset([handles])
    return frozenset(handles)
