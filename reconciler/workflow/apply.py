"""An apply from end to end: lock, plan, check, ask, carry out."""

import os
import re
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from reconciler.core.errors import KeyctlError, LockLost, Refused, warning
from reconciler.destinations import Contexts
from reconciler.execution import preflight, upkeep
from reconciler.execution.endpoint_writer import EndpointWriter
from reconciler.execution.journal import Journal
from reconciler.execution.key_search import KeySearch
from reconciler.execution.run import Run
from reconciler.execution.runner import Runner
from reconciler.model.destination import Permit
from reconciler.model.flags import Flags
from reconciler.model.lifecycle import Keyring
from reconciler.model.plan import Options, Plan, Result, Rotations
from reconciler.planning import holds, review
from reconciler.planning.checks import consent, endpoints
from reconciler.planning.checks.consent import Consent
from reconciler.planning.ownership import Deliveries
from reconciler.planning.review import Reviewed
from reconciler.system import files
from reconciler.system.git import ignored
from reconciler.workflow import organization
from reconciler.workflow.plan import Planned, passed, plan_live
from reconciler.workflow.workspace import Workspace


class Request(NamedTuple):
    options: Options
    flags: Flags
    reviewed: Reviewed | None = None
    show: Callable[[Plan], None] = lambda plan: None
    confirm: Callable[[Plan], bool] | None = None


class Stale(KeyctlError):
    """The plan is no longer the one that was reviewed."""

    def __init__(self, causes: list[str]) -> None:
        listed = "".join(f"\n  - {cause}" for cause in causes[:50])
        super().__init__(
            f"the plan is stale, so nothing was applied. Plan and review again.{listed}"
        )


def apply_workspace(workspace: Workspace, request: Request) -> Result:
    try:
        return _apply(workspace, request)
    except Refused as refusal:
        is_whole = not (request.reviewed or request.options.targets)
        if is_whole and len(workspace.manifest.keys) > 1:
            hint = "Nothing was applied. To apply one key without the others, add --target HANDLE."
            refusal.diagnostics += (warning(hint),)
        raise


def _apply(workspace: Workspace, request: Request) -> Result:
    flags = request.flags
    if flags.expect is not None and not re.fullmatch("[0-9a-f]{64}", flags.expect):
        raise KeyctlError("--expect takes a plan's whole digest: 64 lower-case hex digits.")
    if request.reviewed and request.options != Options():
        raise KeyctlError("a plan already says what to do. Pass such options to `plan`.")
    secrets_dir = None if flags.secrets_dir is None else Path(flags.secrets_dir)
    contexts = workspace.environment.contexts(secrets_dir, flags.command_timeout)
    workspace.connection  # noqa: B018 (missing credentials are reported before a lock is taken)
    with workspace.store.locked(on_loss=workspace.stop.set):
        planned = _plan(workspace, request)
        plan = _cleared(planned, workspace, request, contexts)
        workspace.reporter.close()
        request.show(plan)
        if plan.has_changes and request.confirm:
            if not request.confirm(plan):
                raise KeyctlError("the apply was cancelled. Nothing was changed.")
            # The question may have stood open for hours.
            planned = _plan(workspace, request._replace(reviewed=Reviewed.of(planned.plan)))
            held, plan = plan.holds, _cleared(planned, workspace, request, contexts)
            if {hold.handle for hold in held} - {hold.handle for hold in plan.holds}:
                raise Stale(["a key that was held no longer is"])
        with _stopping_on_signals(workspace):
            return _execute(workspace, planned._replace(plan=plan), contexts, flags.parallelism)


def _cleared(planned: Planned, workspace: Workspace, request: Request, contexts: Contexts) -> Plan:
    """The plan, if it is the expected one, has the flags it needs, and its destinations work."""
    plan, expect, given = planned.plan, request.flags.expect, _consent(workspace, request.flags)
    if expect is not None and not plan.has_digest(expect):
        passed(plan)
        workspace.reporter.close()
        request.show(plan)
        cause = (
            f"its digest is {plan.digest}, not the one given to --expect: the manifest, the state "
            "or a live key has changed, or --replace, --target or --no-rotate is not as it was "
            "for the plan. The plan above is what is due now"
        )
        raise Stale([cause])
    reviewed = request.reviewed.digest if request.reviewed else plan.digest
    plan = replace(plan, reviewed_as=expect or reviewed)
    checks: list[holds.Check] = [
        planned.guards,
        lambda plan: consent.missing(plan, given),
        endpoints.unresolved,
        lambda plan: preflight.check(plan, contexts),
    ]
    for number, check in enumerate(checks, 1):
        plan = holds.checked(plan, check) if number > 1 else plan  # The guards have run.
        plan = passed(holds.despite_errors(plan, holds.all_of(checks[:number])))
    if plan.options.rotations is Rotations.ONLY:
        plan = upkeep.check_destinations(plan, workspace.manifest, contexts, given.permits)
    return plan


def _plan(workspace: Workspace, request: Request) -> Planned:
    state, reviewed = workspace.read_state(), request.reviewed
    if reviewed is None:
        return plan_live(workspace, state, request.options)
    if causes := list(review.state_changes(reviewed.state, state)):
        raise Stale(causes)
    planned = plan_live(workspace, state, reviewed.options)
    if causes := review.plan_changes(reviewed, planned.plan):
        if planned.plan.faults:
            raise Refused(planned.plan.faults)
        raise Stale(causes)
    return planned


def _consent(workspace: Workspace, flags: Flags) -> Consent:
    permits = workspace.environment.permits()
    permits |= {Permit.RUN_COMMAND} if flags.allow_command else set()
    permits |= {Permit.KEEP_ON_THIS_MACHINE} if flags.secrets_dir is not None else set()
    return Consent(frozenset(flags.allow_reenable), permits)


@contextmanager
def _stopping_on_signals(workspace: Workspace) -> Iterator[None]:
    def ask_to_stop(number: int, _: object) -> None:
        workspace.stop.set()
        # A second one kills, which the next apply recovers from.
        signal.signal(number, signal.SIG_DFL)
        os.write(2, b"\nStopping: finishing the requests in flight, then saving.\n")

    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    previous = {number: signal.signal(number, ask_to_stop) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _execute(
    workspace: Workspace, planned: Planned, contexts: Contexts, parallelism: int
) -> Result:
    plan, cloud = planned.plan, planned.cloud
    reporter, stop = workspace.reporter, workspace.stop
    journal = Journal(workspace.store, plan.refreshed)
    if plan.has_changes or plan.refreshed != plan.stored or _renames_endpoints(plan):
        journal.claim(cloud.organization_id, _applying_key(workspace, plan))
    run = Run(
        cloud=cloud,
        journal=journal,
        contexts=contexts,
        search=KeySearch(cloud, journal, plan.imported),
        live=plan.live,
        reporter=reporter,
        stop=stop,
        deliveries=Deliveries(plan),
        connection=workspace.connection,
        endpoints=EndpointWriter(cloud, plan),
    )
    workspace.transport.before_write = journal.confirm_lock
    runner = Runner(run, plan, parallelism)
    failure = None
    try:
        runner.run()
        for handle, record in upkeep.fuller_receipts(
            journal.snapshot(), plan, workspace.manifest, contexts
        ):
            journal.claim(cloud.organization_id, None)
            journal.step(handle, Keyring.record, record)
        journal.save()
    except LockLost as error:  # A copy of this run's state would undo the other's work.
        failure = f"{error} Once that has ended, run this again, which finishes what it began."
    except KeyctlError as error:
        failure = f"{error} {_rescue(workspace, journal)}"
    for path in ignored(contexts.to_commit):
        reporter.note(f"warning: Git ignores {path}. Commit it with `git add --force`.")
    was_saved = journal.serial != plan.stored.serial
    return Result(
        plan,
        runner.outcomes,
        interrupted=stop.is_set() and not failure,
        error=failure,
        files=tuple(sorted(map(str, contexts.to_commit))),
        state_file=workspace.environment.committed_state() if was_saved else None,
    )


def _renames_endpoints(plan: Plan) -> bool:
    """A plan that cannot read the services finds their IDs by the recorded names."""
    was, now = (
        {h: record.bindings.shown() for h, record in state.current().items() if record.bindings}
        for state in (plan.stored, plan.refreshed)
    )
    return was != now


def _applying_key(workspace: Workspace, plan: Plan) -> str | None:
    """The managed key that this run uses, where that is known without another request."""
    own = plan.live.own or organization.matching_suffix(workspace, plan.live)
    managed = own & plan.own_ids
    return min(managed) if len(own) == len(managed) == 1 else None


def _rescue(workspace: Workspace, journal: Journal) -> str:
    """Keep the state that could not be saved, and say how to restore it."""
    name = f"{workspace.file.stem}.errored.state.json"
    rerun = "apply again, which recovers from the last state that was saved"
    for folder in (lambda: workspace.environment.local_state.parent, tempfile.mkdtemp):
        with suppress(OSError, KeyctlError):
            path = Path(folder(), name)
            files.write_atomically(path, journal.document())
            return (
                f"keyctl stopped, and kept a copy in {path}. Fix the cause, then restore it "
                f"with `keyctl state push {path}`, or else {rerun}."
            )
    return f"keyctl stopped, and could not keep a copy. Fix the cause, then {rerun}."
