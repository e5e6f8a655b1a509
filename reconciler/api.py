"""The Python API: load, plan, apply."""

import re
from collections.abc import Callable, Iterable
from os import PathLike, fspath
from pathlib import Path

from reconciler.errors import KeyctlError
from reconciler.manifest import read_manifest
from reconciler.model.plan import Options, Plan, Result
from reconciler.planning.review import Reviewed
from reconciler.reporting import Reporter
from reconciler.workflow import planning
from reconciler.workflow.workspace import Workspace

__all__ = ["ApplyFailed", "KeyctlError", "Plan", "Result", "Workspace", "apply", "load", "plan"]


class ApplyFailed(KeyctlError):
    """An apply began and did not finish. `result` says what is and is not done."""

    def __init__(self, result: Result) -> None:
        self.result = result
        failures = [f"{o.handle}: {o.detail}" for o in result.outcomes if o.status == "failed"]
        super().__init__(result.error or "\n".join(failures) or "the apply was interrupted.")


def load(
    file: str | PathLike[str] = "keys.yaml",
    *,
    state: str | PathLike[str] | None = None,
    api_url: str | None = None,
    sandbox: bool = False,
    _reporter: Reporter | None = None,
) -> Workspace:
    """Read and validate a manifest. Credentials are read from the environment when first needed."""
    path, where = Path(file), None if state is None else fspath(state)
    return Workspace(path, read_manifest(path), where, api_url, sandbox, _reporter or Reporter())


def plan(
    workspace: Workspace,
    *,
    refresh: bool = True,
    replace: Iterable[str] = (),
    destroy: bool = False,
) -> Plan:
    """What `apply` would do. Writes nothing, and raises KeyctlError if a guard forbids it."""
    return planning.plan(workspace, _options(replace, destroy), refresh)


def apply(
    workspace: Workspace,
    plan: Plan | Reviewed | None = None,
    *,
    replace: Iterable[str] = (),
    destroy: bool = False,
    expect: str | None = None,
    allow_reenable: Iterable[str] = (),
    allow_command: bool = False,
    secrets_dir: str | PathLike[str] | None = None,
    parallelism: int = 8,
    command_timeout: float = 60,
    _show: Callable[[Plan], None] = lambda plan: None,
    _confirm: Callable[[Plan], bool] | None = None,
) -> Result:
    """Carry out exactly `plan`, or without one, whatever is due. It does not ask.

    Raises ApplyFailed if it began and did not finish, and KeyctlError if it changed nothing.
    """
    from reconciler.workflow import applying

    options = _options(replace, destroy)
    if plan and options != Options():
        raise KeyctlError("a plan already says what to replace or destroy. Pass that to `plan`.")
    if isinstance(plan, Plan) and plan.live.assumed:
        raise KeyctlError("a plan made without a refresh cannot be applied.")
    if expect is not None and not re.fullmatch("[0-9a-f]{64}", expect):
        raise KeyctlError("--expect takes a plan's whole digest: 64 lower-case hex digits.")
    if not 1 <= parallelism <= 64:
        raise KeyctlError("the parallelism must be between 1 and 64.")
    reviewed = Reviewed.of(plan) if isinstance(plan, Plan) else plan
    request = applying.Request(
        reviewed.options if reviewed else options,
        reviewed,
        expect,
        _handles(allow_reenable),
        allow_command,
        None if secrets_dir is None else Path(secrets_dir),
        parallelism,
        command_timeout,
        _show,
        _confirm,
    )
    try:
        result = applying.apply(workspace, request)
    finally:
        workspace.stop.clear()
    if not result.ok:
        raise ApplyFailed(result)
    return result


def _handles(given: Iterable[str]) -> frozenset[str]:
    return frozenset((given,) if isinstance(given, str) else given)


def _options(replace: Iterable[str], destroy: bool) -> Options:
    options = Options(_handles(replace), destroy)
    if options.replace and destroy:
        raise KeyctlError("--replace cannot go with a destroy.")
    return options
