"""Carries out a plan that is cleared, under the lock, and keeps the record of it."""

import os
import signal
import tempfile
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from reconciler.core.errors import KeyctlError, LockLost
from reconciler.destinations import DeliveryContexts
from reconciler.execution import upkeep
from reconciler.execution.endpoint_writer import EndpointWriter
from reconciler.execution.journal import Journal
from reconciler.execution.key_search import KeySearch
from reconciler.execution.run import Run
from reconciler.execution.runner import Runner
from reconciler.model.changes import Move, NewKey
from reconciler.model.lifecycle import Keyring
from reconciler.operations import organization
from reconciler.operations.plan import Planned
from reconciler.operations.workspace import Workspace
from reconciler.planning.ownership import DeliveryHistory
from reconciler.plans.plan import Plan
from reconciler.plans.result import Result
from reconciler.system import files
from reconciler.system.git import ignored
from reconciler.views import commit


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


def execute(
    workspace: Workspace, planned: Planned, contexts: DeliveryContexts, parallelism: int
) -> Result:
    plan, cloud = planned.plan, planned.cloud
    reporter, stop = workspace.reporter, workspace.stop
    journal, pipeline = Journal(workspace.store, plan.state_to_save), workspace.environment.pipeline
    trailers = pipeline.trailers if pipeline else {}
    workspace.store.message = commit.message(plan, (), trailers)
    if plan.has_changes or plan.state_to_save != plan.stored_state or _renames_endpoints(plan):
        journal.bind_to_organization(cloud.organization_id, _applying_key(workspace, plan))
        if pipeline and (
            workspace.environment.committed_state_file() or _writes_files(plan, contexts)
        ):
            pipeline.begin(workspace.store.message)
    run = Run(
        cloud=cloud,
        journal=journal,
        contexts=contexts,
        search=KeySearch(cloud, journal, plan.imported_key_ids),
        live=plan.live,
        reporter=reporter,
        stop=stop,
        deliveries=DeliveryHistory(plan),
        connection=workspace.connection,
        endpoints=EndpointWriter(cloud, plan),
        publish=lambda files: _publish(workspace, files),
    )
    workspace.transport.before_write = journal.confirm_lock
    runner = Runner(run, plan, parallelism)
    failure = None
    try:
        with _stopping_on_signals(workspace):
            runner.run()
        for handle, record in upkeep.completed_receipts(
            journal.snapshot(), plan, workspace.manifest, contexts
        ):
            journal.bind_to_organization(cloud.organization_id, None)
            journal.transition(handle, Keyring.set_current, record)
        left = {outcome.handle for outcome in runner.outcomes if outcome.status != "done"}
        if plan.state_to_save.approvals:
            journal.spend_approvals(
                plan.all_review_steps.difference(*(plan.review_steps.get(h, ()) for h in left))
            )
        journal.save()
    except LockLost as error:  # A copy of this run's state would undo the other's work.
        failure = str(error)
    except KeyctlError as error:
        failure = f"{error} {_rescue(workspace, journal)}"
    workspace.store.message = commit.message(plan, runner.outcomes, trailers)
    for path in () if pipeline else ignored(contexts.files_to_commit):
        reporter.note(f"warning: Git ignores {path}. Commit it with `git add --force`.")
    was_saved = journal.serial != plan.stored_state.serial
    return Result(
        plan,
        runner.outcomes,
        interrupted=stop.is_set() and not failure,
        error=failure,
        files=tuple(sorted(map(str, contexts.files_to_commit))),
        state_file=workspace.environment.committed_state_file() if was_saved else None,
    )


def _writes_files(plan: Plan, contexts: DeliveryContexts) -> bool:
    records = (change.after for change in plan.changes if isinstance(change, NewKey | Move))
    return any(
        each.committed_file(contexts.for_handle("")) for r in records for each in r.destinations
    )


def _publish(workspace: Workspace, files: Collection[Path]) -> str | None:
    """Outside a pipeline the user commits. Only with the state on a branch does keyctl wait."""
    environment = workspace.environment
    if environment.pipeline:
        workspace.store.confirm()
        return environment.pipeline.publish(files)
    named = " and ".join(file.name for file in files)
    return (
        f"a commit with {named}, from where it was applied"
        if environment.keeps_state_on_branch
        else None
    )


def _renames_endpoints(plan: Plan) -> bool:
    """A plan that cannot read the services finds their IDs by the recorded names."""
    was, now = (
        {
            h: record.bindings.for_display()
            for h, record in state.current_keys().items()
            if record.bindings
        }
        for state in (plan.stored_state, plan.state_to_save)
    )
    return was != now


def _applying_key(workspace: Workspace, plan: Plan) -> str | None:
    """The managed key that this run uses, where that is known without another request."""
    own = plan.live.running_key_ids or organization.keys_with_running_suffix(workspace, plan.live)
    managed = own & plan.managed_key_ids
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
