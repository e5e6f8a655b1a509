"""Carries out a plan that has passed its checks, under the state's lock, and saves the result."""

import os
import signal
import tempfile
import threading
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from reconciler.cloud.client import Cloud
from reconciler.core import paths
from reconciler.core.errors import KeyctlError, LockLost
from reconciler.destinations import DeliveryContexts
from reconciler.destinations.encrypted import EncryptedFile
from reconciler.execution import upkeep
from reconciler.execution.endpoint_writer import EndpointWriter
from reconciler.execution.journal import Journal
from reconciler.execution.key_search import KeySearch
from reconciler.execution.run import Run
from reconciler.execution.runner import Runner
from reconciler.model.changes import Move, NewKey
from reconciler.model.lifecycle import Keyring
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.operations import organization
from reconciler.operations.plan import Planned
from reconciler.operations.workspace import Workspace
from reconciler.planning.ownership import DeliveryHistory
from reconciler.plans.plan import Plan
from reconciler.plans.result import Outcome, Result
from reconciler.system import files
from reconciler.system.ci import is_in_ci
from reconciler.system.git import ignored_files
from reconciler.views import commit

_STDERR = 2  # The file descriptor.


def execute(
    workspace: Workspace, planned: Planned, contexts: DeliveryContexts, parallelism: int
) -> Result:
    """Carry out a plan, save the state as the work goes on, and return how each change ended.

    `contexts` has the settings for storing each new key's secret.
    """
    plan = planned.plan
    journal = _prepare_to_save(workspace, planned, contexts)  # The working copy of the state.
    run = _make_run(workspace, plan, cloud=planned.cloud, journal=journal, contexts=contexts)
    # A run that has lost the state's lock to another run must not write to the API any more.
    workspace.transport.before_write = journal.confirm_lock

    runner = Runner(run, plan, parallelism)
    fatal_error = _run_and_save(workspace, plan, run=run, runner=runner)

    _set_commit_message(workspace, plan, runner.outcomes)  # The last commit gives the outcomes.
    _warn_about_ignored_files(workspace, contexts)
    return _build_result(
        workspace, plan, run=run, outcomes=runner.outcomes, fatal_error=fatal_error
    )


def _prepare_to_save(workspace: Workspace, planned: Planned, contexts: DeliveryContexts) -> Journal:
    """Return the working copy (journal) of keyctl's state, ready to be saved during an apply.

    First set the Git commit message. Then, only if the run will have something to save, note in the
    state which organization and API key the run uses. In that case a CI job also raises now, before
    any key changes, if the repository would reject its commits.
    """
    plan = planned.plan
    journal = Journal(workspace.store, plan.state_to_save)
    # The message describes only the plan for now. The results are added after the run.
    _set_commit_message(workspace, plan, outcomes=())
    if _will_write_state(plan):
        login_key_id = _managed_running_key_id(workspace, plan)
        journal.bind_to_organization(planned.cloud.organization_id, login_key_id)
        _check_that_pipeline_can_push(workspace, plan, contexts)
    return journal


def _build_result(
    workspace: Workspace,
    plan: Plan,
    *,
    run: Run,
    outcomes: tuple[Outcome, ...],
    fatal_error: str | None,
) -> Result:
    """Sum up an apply: how each change ended, and which files the user has to commit."""
    # The serial is a number that rises with each save of the state.
    state_was_saved = run.journal.saved_serial != plan.stored_state.serial
    return Result(
        plan,
        outcomes,
        interrupted=workspace.stop.is_set() and not fatal_error,
        error=fatal_error,
        files=tuple(sorted(paths.with_slashes(path) for path in run.contexts.files_to_commit)),
        state_file=workspace.environment.committed_state_file() if state_was_saved else None,
        # The user is told to print these keys' new credentials with `keyctl output`.
        handles_to_output=_handles_to_output(plan, outcomes, run.contexts),
    )


def _handles_to_output(
    plan: Plan, outcomes: Iterable[Outcome], contexts: DeliveryContexts
) -> tuple[str, ...]:
    """Return the handles whose new credentials the user should print with `keyctl output`.

    Each of these got a new, enabled key whose secret went to the default destination, which is the
    secrets folder on this machine.
    """
    if is_in_ci():
        return ()  # `keyctl output` refuses to run here.

    unfinished_handles = {outcome.handle for outcome in outcomes if outcome.status != "done"}
    handles = []
    for change in plan.changes:
        if not isinstance(change, NewKey) or change.handle in unfinished_handles:
            continue
        destinations = contexts.effective_destinations(change.after.destinations)
        went_to_folder = any(destination.is_default for destination in destinations)
        if went_to_folder and change.after.settings.enabled:
            handles.append(change.handle)
    return tuple(handles)


def _set_commit_message(workspace: Workspace, plan: Plan, outcomes: tuple[Outcome, ...]) -> None:
    """Set the message with which this run's state and files are committed to Git."""
    pipeline = workspace.environment.pipeline
    trailers = pipeline.trailers if pipeline else {}
    workspace.store.message = commit.message(plan, outcomes, trailers)


def _will_write_state(plan: Plan) -> bool:
    """Return whether applying the plan gives keyctl anything to save."""
    if plan.has_changes or plan.state_to_save != plan.stored_state:
        return True
    # States compare equal even if an endpoint was renamed. The new name must still be saved,
    # because a plan that cannot read the services finds their IDs by the recorded names.
    return _endpoint_names(plan.stored_state) != _endpoint_names(plan.state_to_save)


def _endpoint_names(state: State) -> dict[str, object]:
    """Return the recorded names of each handle's Query API endpoints."""
    return {
        handle: record.bindings.for_display()
        for handle, record in state.current_keys().items()
        if record.bindings
    }


def _managed_running_key_id(workspace: Workspace, plan: Plan) -> str | None:
    """Return the ID of the key that keyctl authenticates with, if keyctl also manages that key.

    Return None if the key is unmanaged, or cannot be identified for certain.
    """
    candidate_ids = plan.live.running_key_ids
    if not candidate_ids:
        # Planning did not identify the key. The API lists the last characters of each key's Key ID,
        # so look for keys that end like the Key ID that keyctl authenticates with.
        candidate_ids = organization.keys_with_running_suffix(workspace, plan.live)
    if len(candidate_ids) != 1:
        return None

    [key_id] = candidate_ids
    return key_id if key_id in plan.managed_key_ids else None


def _check_that_pipeline_can_push(
    workspace: Workspace, plan: Plan, contexts: DeliveryContexts
) -> None:
    """Raise if this CI job will have files to commit, and the repository would reject them.

    This runs before any key changes, since a file that cannot be pushed is lost with the runner.
    """
    pipeline = workspace.environment.pipeline
    if not pipeline:
        return

    commits_state_file = bool(workspace.environment.committed_state_file())
    if commits_state_file or _writes_files_in_git(plan):
        pipeline.begin(workspace.store.message)  # Makes a test push, and raises if that fails.


def _writes_files_in_git(plan: Plan) -> bool:
    """Return whether the plan writes or renames an encrypted secret file that must be committed."""
    for change in plan.changes:
        if not isinstance(change, NewKey | Move):
            continue
        for destination in change.after.destinations:
            if isinstance(destination, EncryptedFile):
                return True
    return False


def _make_run(
    workspace: Workspace, plan: Plan, *, cloud: Cloud, journal: Journal, contexts: DeliveryContexts
) -> Run:
    """Gather the objects that all the work of one apply shares."""
    return Run(
        cloud=cloud,
        journal=journal,
        contexts=contexts,
        key_search=KeySearch(
            cloud, journal, excluded_key_ids=plan.imported_key_ids, advisor=plan.advisor
        ),
        changes=plan.changes,
        live=plan.live,
        reporter=workspace.reporter,
        stop=workspace.stop,
        delivery_history=DeliveryHistory(plan),
        advisor=plan.advisor,
        connection=workspace.connection,
        endpoints=EndpointWriter(cloud, plan),
        publish_files=lambda paths: _publish_files(workspace, paths),
    )


def _publish_files(workspace: Workspace, paths: Collection[Path]) -> str | None:
    """Push new secret files if this is a CI job, and describe what must still be merged.

    The result is a phrase for messages that names a pull request or a commit. It is None if there
    is no merge to wait for.
    """
    environment = workspace.environment
    if environment.pipeline:
        workspace.store.confirm()  # This raises if another run has taken over the state's lock.
        return environment.pipeline.publish(paths)

    if environment.keeps_state_on_branch:
        return _describe_commit_to_make(paths)
    return None


def _describe_commit_to_make(paths: Collection[Path]) -> str:
    """Return a phrase for the commit that a user must make after applying on their own machine.

    The new secret files exist only on that machine, so the phrase tells teammates that the commit
    has to come from where the manifest was applied.
    """
    file_names = " and ".join(path.name for path in paths)
    return f"a commit with {file_names}, from where it was applied"


def _run_and_save(workspace: Workspace, plan: Plan, *, run: Run, runner: Runner) -> str | None:
    """Run the plan's tasks and save the final state. Return a fatal error's message, or None."""
    try:
        with _stopping_on_signals(workspace):
            runner.run()
        _complete_old_receipts(workspace, plan, run)
        _remove_used_approvals(run.journal, plan, runner.outcomes)
        run.journal.save()
    except LockLost as error:
        # Another run has taken over the state's lock. Make no backup of this run's state, because
        # restoring that backup would undo the other run's work.
        return str(error)
    except KeyctlError as error:
        advice = _rescue_unsaved_state(workspace, run.journal)
        return f"{error} {advice}"
    return None


@contextmanager
def _stopping_on_signals(workspace: Workspace) -> Iterator[None]:
    """Within the block, make SIGINT and SIGTERM ask the run to stop rather than kill it."""

    def ask_to_stop(signal_number: int, _frame: object) -> None:
        workspace.stop.set()
        # A second signal kills the process, which the next apply recovers from.
        signal.signal(signal_number, signal.SIG_DFL)
        os.write(_STDERR, b"\nStopping: finishing the requests in flight, then saving.\n")

    previous_handlers = {}
    # Python lets only the main thread set signal handlers.
    if threading.current_thread() is threading.main_thread():
        for signal_number in (signal.SIGINT, signal.SIGTERM):
            previous_handlers[signal_number] = signal.signal(signal_number, ask_to_stop)

    try:
        yield
    finally:
        for signal_number, handler in previous_handlers.items():
            signal.signal(signal_number, handler)


def _complete_old_receipts(workspace: Workspace, plan: Plan, run: Run) -> None:
    """Fill in the details that older keyctl releases left out of the state's receipts.

    A receipt says where a key's secret was stored, for example in which AWS region.
    """
    state = run.journal.snapshot()
    completed_records = upkeep.completed_receipts(state, plan, workspace.manifest, run.contexts)
    for handle, record in completed_records:
        _update_current_key(run, handle, record)


def _update_current_key(run: Run, handle: str, record: KeyRecord) -> None:
    """Make `record` the state's entry for the current key of the manifest entry `handle`."""
    # A saved state must name its organization, and this may be the run's only edit of the state.
    # Passing None leaves the recorded ID of keyctl's own API key as it is.
    run.journal.bind_to_organization(run.cloud.organization_id, running_key_id=None)
    run.journal.transition(handle, Keyring.set_current, record)  # Calls `set_current(record)`.


def _remove_used_approvals(journal: Journal, plan: Plan, outcomes: Iterable[Outcome]) -> None:
    """Delete from the state the reviewers' approvals of the changes that were just applied.

    Otherwise an old pull request's approval could allow the same change a second time.
    """
    if not plan.state_to_save.approvals:
        return

    # Reviewers approve a plan in "steps", such as the edit of one field of one key.
    used_steps = set(plan.all_review_steps)
    for outcome in outcomes:
        if outcome.status != "done":
            # Keep all of this key's approvals, so that the next run can retry the unfinished work.
            used_steps.difference_update(plan.review_steps.get(outcome.handle, ()))
    journal.spend_approvals(used_steps)


def _rescue_unsaved_state(workspace: Workspace, journal: Journal) -> str:
    """Write a local copy of the state that could not be saved, and say how to restore it."""
    path = _write_state_copy(workspace, journal)
    rerun_advice = "apply again, which recovers from the last state that was saved"
    if path is None:
        return (
            "keyctl stopped, and could not keep a copy of the unsaved state. Fix the cause, then "
            f"{rerun_advice}."
        )
    push_command = workspace.advisor.command("state", "push", str(path))
    return (
        f"keyctl stopped, and kept a copy of the unsaved state in {path}. Fix the cause, then "
        f"restore that copy with {push_command}, or else {rerun_advice}."
    )


def _write_state_copy(workspace: Workspace, journal: Journal) -> Path | None:
    """Write the unsaved state beside the local state file, or else in a temporary folder.

    Return the path of the copy, or None if neither write succeeds.
    """
    file_name = f"{workspace.file.stem}.errored.state.json"

    with suppress(OSError, KeyctlError):
        path = workspace.environment.local_state.parent / file_name
        files.write_atomically(path, journal.next_document())
        return path

    with suppress(OSError, KeyctlError):
        path = Path(tempfile.mkdtemp(), file_name)
        files.write_atomically(path, journal.next_document())
        return path

    return None


def _warn_about_ignored_files(workspace: Workspace, contexts: DeliveryContexts) -> None:
    """Warn about each file that the user has to commit, but that Git ignores."""
    if workspace.environment.pipeline:
        return  # A pipeline commits the files itself.
    for path in ignored_files(contexts.files_to_commit):
        workspace.reporter.note(f"warning: Git ignores {path}. Commit it with `git add --force`.")
