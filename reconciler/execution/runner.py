"""Runs a plan's tasks, and accounts for how each one ended."""

import threading
import time
import traceback
from collections.abc import Generator, Sequence
from contextlib import suppress

from reconciler.core.errors import Interrupted, KeyctlError
from reconciler.core.masking import mask, quote_masked
from reconciler.execution import creation, edits, recovery
from reconciler.execution.run import Run
from reconciler.execution.scheduler import (
    Pause,
    ResumableWork,
    SaveState,
    Scheduler,
    limit_on_work_in_progress,
)
from reconciler.execution.tasks import Task, split_into_phases, tasks_in_order
from reconciler.model.changes import NewKey, OldKeyChange, Reason, Replace
from reconciler.model.lifecycle import Stage
from reconciler.plans.plan import Plan, Recovery
from reconciler.plans.result import Outcome
from reconciler.plans.waiting_deletes import handles_awaited_by

# Resumable work that ends by returning a task's outcome.
_ResumableWorkWithOutcome = Generator[Pause, None, Outcome]


def _request_to_save(*, another_task_follows: bool) -> SaveState:
    """Return the value that a finished task yields to ask the scheduler to save the state.

    The value also says what comes after the save, so that only work which needs the API has to
    queue for it.
    """
    if another_task_follows:
        return SaveState.THEN_CALL_API
    return SaveState.THEN_CONTINUE  # All that remains is to report the outcome.


class Runner:
    """Carries out one plan. A task that fails does not stop the tasks of other handles."""

    def __init__(self, run: Run, plan: Plan, parallelism: int) -> None:
        """Turn the plan into tasks, none of which has run yet."""
        self._run = run
        self._plan = plan
        self._parallelism = parallelism
        self._started_at = time.monotonic()

        self._tasks = tasks_in_order(plan)
        self._new_keys_by_handle = {change.handle: change for change in plan.new_keys}
        # The handles whose remaining tasks are skipped, because a task that they need has failed.
        self._blocked_handles: set[str] = set()

        self._finished_count = 0
        self._progress_lock = threading.Lock()

    @property
    def outcomes(self) -> tuple[Outcome, ...]:
        """The outcome of each task so far, then one for each change left out of this run."""
        task_outcomes = [task.outcome for task in self._tasks]
        hold_outcomes = [Outcome.from_hold(hold) for hold in self._plan.holds]
        return tuple(task_outcomes + hold_outcomes)

    def run(self) -> None:
        """Run all of the plan's tasks, phase by phase, and save the state.

        A task's failure becomes its outcome. This raises only if the state cannot be saved.
        """
        # Save the command line's requests first, so that the next run can finish a killed one.
        self._save_replace_requests()  # From `--replace NAME`.
        self._save_named_rotations()  # From `keyctl rotate NAME`.

        phases = split_into_phases(self._plan, self._tasks)
        postponed = self._run_phase(phases.before_new_keys)
        postponed += self._run_phase(phases.making_room)  # Deletes that free up the key quota.
        postponed += self._run_phase(phases.new_keys, one_at_a_time=self._plan.one_at_a_time)
        self._clean_up_unanswered_creates()  # A create that got no reply may have left a stray key.
        # Changing keyctl's own login key could lock keyctl out, so do that after the rest.
        postponed += self._run_phase(phases.keyctl_login_key)
        self._finish_postponed_work(postponed)

        # These deletes depend on a successful create, and every create has ended by now.
        self._run_deletes_that_waited(phases.waiting_deletes)
        self._run.journal.save()

    def _finish_postponed_work(self, postponed: list[ResumableWork]) -> None:
        """Resume the tasks that asked to be postponed, until all of them have ended.

        A task asks for that so as not to take a key off a Query API endpoint before the endpoint's
        new keys are added.
        """
        while postponed:
            postponed = self._run_phase([], postponed_work=postponed)

    def _run_deletes_that_waited(self, task_groups: list[list[Task]]) -> None:
        """Delete the keys of renamed manifest entries, if their replacements have been created.

        Renaming `etl` to `loader` without `movedFrom` means: create a key for `loader` (the
        successor), and delete the key of `etl`. If the create did not succeed, skip the delete, so
        that the key's users still have a key that works.
        """
        handles_with_new_key = {
            task.handle
            for task in self._tasks
            if isinstance(task.work, NewKey) and task.outcome.status == "done"
        }
        ready_groups = []
        for tasks in task_groups:
            # A group has the tasks of one handle, which all wait for the same successors.
            successors = set(handles_awaited_by(tasks[0].work, self._plan))
            failed_successors = sorted(successors - handles_with_new_key)
            if failed_successors:
                self._skip(
                    tasks, f"the key is not deleted until {failed_successors[0]} has its new key"
                )
            else:
                ready_groups.append(tasks)

        if ready_groups:
            self._run_phase(ready_groups)

    def _skip(self, tasks: list[Task], reason: str) -> None:
        """Record why one handle's tasks do not run, and tell the user."""
        for task in tasks:
            task.outcome = task.outcome._replace(status="skipped", detail=reason)
        self._run.reporter.note(f"{tasks[0].handle}: {reason}")

    def _save_replace_requests(self) -> None:
        """Mark as revoked, in the saved state, the keys that this run will replace for `--replace`.

        If this run is killed, the next run sees the marks and replaces those keys without being
        given the option again.
        """
        # A handle is a key's name in the manifest.
        handles_to_replace = self._plan.options.replace & self._new_keys_by_handle.keys()
        if not handles_to_replace:
            return

        for handle in handles_to_replace:
            self._run.journal.mark_revoked(self._handle_in_state(handle))
        self._run.journal.save()

    def _handle_in_state(self, handle: str) -> str:
        """Return the name that the state has for a key, which the manifest may have renamed."""
        old_names_by_new_name = self._plan.prior.moves
        return old_names_by_new_name.get(handle, handle)

    def _save_named_rotations(self) -> None:
        """Save in the state which keys the user named in `keyctl rotate NAME...`, before rotating.

        Only the command line asks for these rotations. If this run is killed halfway, the saved
        notes let the next run rotate the remaining keys.
        """
        # NAMED means that the user named the key on the command line.
        rotations = [change for change in self._plan.new_keys if change.reason is Reason.NAMED]
        if not rotations:
            return

        for change in rotations:
            # Record a placeholder for the create request, which is sent later.
            creation.announce_create(self._run, change)
        self._run.journal.save()

    def _run_phase(
        self,
        task_groups: list[list[Task]],
        *,
        one_at_a_time: bool = False,
        postponed_work: Sequence[ResumableWork] = (),
    ) -> list[ResumableWork]:
        """Run groups of tasks concurrently, and return the work that asked to be postponed.

        The tasks within a group run in order. `postponed_work` is the result of an earlier call,
        and is resumed by this call.
        """
        max_in_progress = limit_on_work_in_progress(len(task_groups), self._parallelism)
        if one_at_a_time:
            max_in_progress = 1

        new_work = [self._run_in_order(tasks) for tasks in task_groups]
        scheduler = Scheduler(
            save=self._run.journal.save,
            parallelism=self._parallelism,
            max_in_progress=max_in_progress,
            stop=self._run.stop,
        )
        return scheduler.run(new_work, postponed_work)

    def _run_in_order(self, tasks: list[Task]) -> ResumableWork:
        """Run tasks one after another, skipping those that are blocked or follow an interruption.

        This is a generator so that a task can pause, for example while the state is saved.
        """
        for task in tasks:
            if self._run.stop.is_set() or self._is_blocked(task):
                continue
            yield from self._run_and_report(task, is_last=task is tasks[-1])

    def _run_and_report(self, task: Task, *, is_last: bool) -> ResumableWork:
        """Run one task, wait until its result is saved in the state, and only then report it.

        A scheduler runs this generator, and never resumes it if a save fails. So the task counts as
        failed until the last save has succeeded.
        """
        task.outcome = task.outcome._replace(
            status="failed", detail="the result of this change was not saved in the state"
        )

        outcome = yield from self._run_catching_errors(task)
        if outcome.status != "done" and task.is_needed_by_later_tasks:
            self._blocked_handles.add(task.handle)  # Skips this manifest entry's later tasks.

        yield _request_to_save(another_task_follows=not is_last)

        task.outcome = outcome
        self._report_progress(outcome)

    def _is_blocked(self, task: Task) -> bool:
        """Return whether a task must be skipped, because an earlier task of its handle failed."""
        if task.only_makes_room:
            return False  # Another handle's new key may depend on this delete.
        return task.handle in self._blocked_handles

    def _run_catching_errors(self, task: Task) -> _ResumableWorkWithOutcome:
        """Carry out a task and return its outcome, turning any exception into an outcome too.

        The task's pauses, such as to have the state saved, are yielded on to the scheduler.
        """
        try:
            return (yield from self._carry_out(task))
        except Interrupted:
            return task.outcome._replace(status="skipped", detail="interrupted")
        except KeyctlError as error:
            return task.outcome._replace(status="failed", detail=mask(str(error)))
        except Exception as error:
            # A bug in one task must not stop the other tasks. `mask` hides any secrets.
            self._run.reporter.debug(mask(traceback.format_exc()))
            detail = f"unexpected error: {quote_masked(repr(error))}"
            return task.outcome._replace(status="failed", detail=detail)

    def _carry_out(self, task: Task) -> _ResumableWorkWithOutcome:
        """Carry out a task, and return an outcome that says what was done.

        This is a generator so that the task can pause, for example while the state is saved.
        """
        work = task.work
        # From the start, a task has a provisional outcome that names its key and its action.
        success = task.outcome._replace(status="done")

        if isinstance(work, Recovery):
            return success._replace(detail=self._recover(work))

        if isinstance(work, NewKey):
            yield from creation.create_key(self._run, work)
            detail = self._describe_new_key(work)
            return success._replace(key_id=self._id_of_new_key(work), detail=detail)

        yield from edits.carry_out(self._run, work)
        noun = "old key" if isinstance(work, OldKeyChange) else "key"
        return success._replace(detail=f"{work.action.past_tense} {noun} {success.key_id}")

    def _recover(self, work: Recovery) -> str:
        """Keep or delete the key that an interrupted run created, and say what was done."""
        planned_key = self._new_keys_by_handle.get(work.create.handle)
        # Search for the key only in a list of keys that was fetched since this run started.
        return recovery.settle(self._run, work.create, planned_key, search_start=self._started_at)

    def _id_of_new_key(self, change: NewKey) -> str:
        """Return the ID of a key that was just created, from the state or else from the plan."""
        recorded_key = self._run.journal[change.handle].current
        return recorded_key.id if recorded_key else change.after.id

    def _describe_new_key(self, change: NewKey) -> str:
        """Tell the user which key was created, where its secret is, and when the old key ends."""
        current = self._run.journal[change.handle].current
        clauses = [f"created key {self._id_of_new_key(change)}"]

        context = self._run.contexts.for_handle(change.handle)
        destinations = self._run.contexts.effective_destinations(change.after.destinations)
        destination_names = [destination.describe(context) for destination in destinations]
        if destination_names:
            clauses.append(f"secret in {' and '.join(destination_names)}")

        # A secret file in Git reaches its users only once it is merged into the main branch.
        pending_merge = current.pending_merge if current else None
        if pending_merge:
            clauses.append(f"the key's users get the secret once you merge {pending_merge}")

        # The old key's remaining time (the overlap) starts at that merge, so its end is unknown.
        overlap_awaits_merge = bool(pending_merge and change.overlap)
        if isinstance(change, Replace) and not overlap_awaits_merge:
            clauses.append(f"the old key {change.describe_old_key_end(self._plan.live)}")

        if isinstance(change, Replace):
            # Warn if the new key has inherited an expiry date that is near.
            expiry_warning = change.describe_kept_expiry(self._plan.live.now)
            if expiry_warning:
                clauses.append(expiry_warning)
        return "; ".join(clauses)

    def _report_progress(self, outcome: Outcome) -> None:
        """Count one more task as finished, and show the user how it ended."""
        if outcome.status == "done":
            message = f"{outcome.handle}: {outcome.detail}"
        else:
            message = f"{outcome.handle}: {outcome.action} {outcome.status}"

        with self._progress_lock:
            self._finished_count += 1
            self._run.reporter.advance(self._finished_count, len(self._tasks), message)

    def _clean_up_unanswered_creates(self) -> None:
        """Delete any key that the API created although its reply to the request never arrived.

        Such a key can show up late, so this looks once more. It covers only the manifest entries
        (handles) that this run has tasks for.
        """
        creates = self._run.journal.snapshot().unfinished_creates()
        has_unanswered_create = any(create.stage is Stage.UNANSWERED for create in creates)
        if not self._tasks or not has_unanswered_create:
            return

        handles = {task.handle for task in self._tasks}
        # After an error the creates stay on record, so the next apply looks again.
        with suppress(KeyctlError):
            recovery.clean_up_unanswered_creates(self._run, handles)
