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
from reconciler.execution.scheduler import Chain, Lane, Scheduler, open_chain_limit
from reconciler.execution.tasks import Task, split_into_phases, tasks_in_order
from reconciler.model.changes import NewKey, OldKeyChange, Replace
from reconciler.model.lifecycle import Stage
from reconciler.plans.plan import Plan, Recovery
from reconciler.plans.result import Outcome

# A part of a chain that ends by returning a task's outcome.
_ChainWithOutcome = Generator[Lane, None, Outcome]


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
        """The outcome of each task so far, followed by one for each of the plan's holds."""
        task_outcomes = [task.outcome for task in self._tasks]
        hold_outcomes = [Outcome.from_hold(hold) for hold in self._plan.holds]
        return tuple(task_outcomes + hold_outcomes)

    def run(self) -> None:
        """Run all of the plan's tasks, phase by phase, and save the state.

        A task's failure becomes its outcome. This raises only if the state cannot be saved.
        """
        self._save_revocations()
        phases = split_into_phases(self._plan, self._tasks)

        # A task that unbinds a key may postpone itself until the other keys have been bound.
        postponed = self._run_phase(phases.before_new_keys)
        postponed += self._run_phase(phases.new_keys, one_at_a_time=self._plan.one_at_a_time)
        self._sweep_unanswered_creates()
        postponed += self._run_phase(phases.running_key)
        while postponed:
            postponed = self._run_phase([], resumed_chains=postponed)

        self._run.journal.save()

    def _save_revocations(self) -> None:
        """Save which handles `--replace` revokes, so that any later run finishes the job."""
        revoked_handles = self._plan.options.replace & self._new_keys_by_handle.keys()
        if not revoked_handles:
            return

        for handle in revoked_handles:
            # A key that has yet to move is still recorded under its old handle.
            recorded_handle = self._plan.prior.moves.get(handle, handle)
            self._run.journal.mark_revoked(recorded_handle)
        self._run.journal.save()

    def _run_phase(
        self,
        task_groups: list[list[Task]],
        *,
        one_at_a_time: bool = False,
        resumed_chains: Sequence[Chain] = (),
    ) -> list[Chain]:
        """Run groups of tasks concurrently, and return the chains that postponed themselves."""
        max_open = 1 if one_at_a_time else open_chain_limit(len(task_groups), self._parallelism)
        new_chains = [self._run_in_order(tasks) for tasks in task_groups]
        scheduler = Scheduler(
            save=self._run.journal.save,
            parallelism=self._parallelism,
            max_open=max_open,
            stop=self._run.stop,
        )
        return scheduler.run(new_chains, resumed_chains)

    def _run_in_order(self, tasks: list[Task]) -> Chain:
        """Run tasks one after another, and report each outcome once the state has been saved."""
        for task in tasks:
            if self._run.stop.is_set() or task.handle in self._blocked_handles:
                continue

            # This provisional outcome stands if a failed save keeps the task from being resumed.
            task.outcome = task.outcome._replace(status="failed", detail="its result was not saved")
            outcome = yield from self._run_catching_errors(task)
            if outcome.status != "done" and task.is_needed_by_later_tasks:
                self._blocked_handles.add(task.handle)

            # Yielding saves the state. After the last task no request follows, so the chain need
            # not queue for a thread that may call the API.
            is_last_task = task is tasks[-1]
            yield Lane.LOCAL if is_last_task else Lane.API
            task.outcome = outcome
            self._report_progress(outcome)

    def _run_catching_errors(self, task: Task) -> _ChainWithOutcome:
        """Carry out a task and return its outcome, which is a failure or a skip if it raises."""
        try:
            return (yield from self._carry_out(task))
        except Interrupted:
            return task.outcome._replace(status="skipped", detail="interrupted")
        except KeyctlError as error:
            return task.outcome._replace(status="failed", detail=mask(str(error)))
        except Exception as error:
            self._run.reporter.debug(mask(traceback.format_exc()))
            detail = f"unexpected error: {quote_masked(repr(error))}"
            return task.outcome._replace(status="failed", detail=detail)

    def _carry_out(self, task: Task) -> _ChainWithOutcome:
        """Carry out a task's recovery or change, and return an outcome that says what was done."""
        work = task.work
        success = task.outcome._replace(status="done")

        if isinstance(work, Recovery):
            planned_key = self._new_keys_by_handle.get(task.handle)
            summary = recovery.settle(self._run, work.create, planned_key, since=self._started_at)
            return success._replace(detail=summary)

        if isinstance(work, NewKey):
            yield from creation.create_key(self._run, work)
            new_key = self._run.journal[task.handle].current or work.after
            return success._replace(key_id=new_key.id, detail=self._describe_new_key(work))

        yield from edits.carry_out(self._run, work)
        noun = "old key" if isinstance(work, OldKeyChange) else "key"
        return success._replace(detail=f"{work.action.past_tense} {noun} {success.key_id}")

    def _describe_new_key(self, change: NewKey) -> str:
        """Tell the user which key was created, where its secret is, and when the old key ends."""
        current = self._run.journal[change.handle].current
        key_id = current.id if current else change.after.id
        clauses = [f"created key {key_id}"]

        context = self._run.contexts.for_handle(change.handle)
        destinations = self._run.contexts.effective_destinations(change.after.destinations)
        destination_names = [destination.describe(context) for destination in destinations]
        if destination_names:
            clauses.append(f"secret in {' and '.join(destination_names)}")

        pending_merge = current.pending_merge if current else None
        if pending_merge:
            clauses.append(f"its users get it once you merge {pending_merge}")

        # An overlap starts only after the merge, so until then the old key's end is not known.
        overlap_awaits_merge = bool(pending_merge and change.overlap)
        if isinstance(change, Replace) and not overlap_awaits_merge:
            clauses.append(f"the old key {change.describe_old_key_end(self._plan.live)}")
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

    def _sweep_unanswered_creates(self) -> None:
        """Look once more for the keys of unanswered creates, unless this run has no tasks."""
        creates = self._run.journal.snapshot().unfinished_creates()
        has_unanswered_create = any(create.stage is Stage.UNANSWERED for create in creates)
        if not self._tasks or not has_unanswered_create:
            return

        handles = {task.handle for task in self._tasks}
        # After an error the creates stay on record, so the next apply looks again.
        with suppress(KeyctlError):
            recovery.sweep_unanswered_creates(self._run, handles)
