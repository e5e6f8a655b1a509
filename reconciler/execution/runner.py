"""Orders a plan's steps, runs them, and accounts for each."""

import threading
import time
import traceback
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from reconciler.core.errors import Interrupted, KeyctlError
from reconciler.core.masking import mask, quote_masked
from reconciler.execution import creation, edits, recovery
from reconciler.execution.run import Run
from reconciler.execution.scheduler import Lane, Steps, run_chains, window
from reconciler.model.changes import Action, Change, NewKey, OldKeyChange, Replace
from reconciler.model.lifecycle import Stage
from reconciler.planning.checks import quota
from reconciler.plans.plan import Plan, Recovery
from reconciler.plans.result import Outcome


@dataclass
class _Task:
    work: Change | Recovery
    outcome: Outcome

    @classmethod
    def of(cls, work: Change | Recovery) -> "_Task":
        if isinstance(work, Recovery):
            return cls(work, Outcome(work.create.handle, "recover", "skipped", work.key_id))
        key_id = work.before.id if work.before else None
        return cls(work, Outcome(work.handle, work.action, "skipped", key_id))

    @property
    def vital(self) -> bool:
        """Whether the handle's later tasks depend on it."""
        return self.outcome.action not in (Action.UPDATE, Action.DELETE)


class Runner:
    def __init__(self, run: Run, plan: Plan, parallelism: int) -> None:
        self._run, self._plan, self._parallelism = run, plan, parallelism
        self._own = {
            c.handle for c in plan.changes if c.before and c.before.id in plan.live.running_key_ids
        }
        self._making = {change.handle: change for change in plan.new_keys}
        self._tasks = [_Task.of(work) for work in _in_order(plan)]
        self._blocked: set[str] = set()
        self._began = time.monotonic()
        self._ended = 0
        self._counting = threading.Lock()

    @property
    def outcomes(self) -> tuple[Outcome, ...]:
        return (
            *(task.outcome for task in self._tasks),
            *(Outcome.from_hold(h) for h in self._plan.holds),
        )

    def run(self) -> None:
        """Raises only if the state cannot be saved."""
        if replaced := self._plan.options.replace & self._making.keys():
            for handle in replaced:  # From here on, any later run finishes it.
                self._run.journal.revoke(self._plan.prior.moves.get(handle, handle))
            self._run.journal.save()
        first, making, last = self._phases()
        later = self._run_phase(first)
        later += self._run_phase(making, 1 if self._plan.one_at_a_time else None)
        self._tidy()
        later += self._run_phase(last)
        while later:
            later = self._run_phase([], begun=later)
        self._run.journal.save()

    def _phases(self) -> tuple[list[list[_Task]], ...]:
        """Creates wait for the deletes that make room. What may lock keyctl out comes last."""
        first: dict[str, list[_Task]] = {}
        making: dict[str, list[_Task]] = {}
        last: dict[str, list[_Task]] = {}
        names = {handle: c.after.settings.name for handle, c in self._making.items()}
        # Replacements that free their old key at once go before the keys that stay.
        for handle in sorted(names, key=lambda handle: quota.adds_a_key(self._making[handle])):
            making.setdefault(names[handle], [])
        started = set()
        for task in self._tasks:
            handle = task.outcome.handle
            if task.work is self._making.get(handle):
                started.add(handle)
            if handle in started:
                # Recovery tells keys apart by name, so two with one name are never made at once.
                making[names[handle]].append(task)
            else:
                phase = last if handle in self._own and handle not in names else first
                phase.setdefault(handle, []).append(task)
        return tuple(list(phase.values()) for phase in (first, making, last))

    def _run_phase(
        self, chains: list[list[_Task]], most_open: int | None = None, begun: Sequence[Steps] = ()
    ) -> list[Steps]:
        return run_chains(
            [self._chain(tasks) for tasks in chains],
            self._run.journal.save,
            self._parallelism,
            most_open or window(len(chains), self._parallelism),
            self._run.stop,
            begun,
        )

    def _chain(self, tasks: list[_Task]) -> Steps:
        for task in tasks:
            handle = task.outcome.handle
            if self._run.stop.is_set() or handle in self._blocked:
                continue
            task.outcome = task.outcome._replace(status="failed", detail="its result was not saved")
            try:
                yield from self._steps(task)
                outcome = self._done(task)
            except Interrupted:
                outcome = task.outcome._replace(status="skipped", detail="interrupted")
            except KeyctlError as error:
                outcome = task.outcome._replace(detail=mask(str(error)))
            except Exception as error:
                self._run.reporter.debug(mask(traceback.format_exc()))
                outcome = task.outcome._replace(
                    detail=f"unexpected error: {quote_masked(repr(error))}"
                )
            if outcome.status != "done" and task.vital:
                self._blocked.add(handle)
            yield Lane.LOCAL if task is tasks[-1] else Lane.API
            task.outcome = outcome
            self._report(outcome)

    def _steps(self, task: _Task) -> Steps:
        work = task.work
        if isinstance(work, Recovery):
            making = self._making.get(work.create.handle)
            note = recovery.settle(self._run, work.create, making, self._began)
            task.work = work._replace(message=note)
        elif isinstance(work, NewKey):
            yield from creation.create(self._run, work)
        else:
            yield from edits.carry_out(self._run, work)

    def _done(self, task: _Task) -> Outcome:
        work, done = task.work, task.outcome._replace(status="done")
        if isinstance(work, Recovery):
            return done._replace(detail=work.message)
        if not isinstance(work, NewKey):
            which = "old key" if isinstance(work, OldKeyChange) else "key"
            return done._replace(detail=f"{work.action.past_tense} {which} {done.key_id}")
        key_id = (self._run.journal[work.handle].current or work.after).id
        detail = f"created key {key_id}"
        context = self._run.contexts.for_handle(work.handle)
        if places := [
            each.describe(context)
            for each in self._run.contexts.effective_destinations(work.after.destinations)
        ]:
            detail += f"; secret in {' and '.join(places)}"
        if (made := self._run.journal[work.handle].current) and made.pending_merge:
            detail += f"; its users get it once you merge {made.pending_merge}"
        if isinstance(work, Replace) and not (made and made.pending_merge and work.overlap):
            detail += f"; the old key {work.describe_old_key_end(self._plan.live)}"
        return done._replace(key_id=key_id, detail=detail)

    def _report(self, outcome: Outcome) -> None:
        said = outcome.detail if outcome.status == "done" else f"{outcome.action} {outcome.status}"
        with self._counting:
            self._ended += 1
            self._run.reporter.advance(self._ended, len(self._tasks), f"{outcome.handle}: {said}")

    def _tidy(self) -> None:
        stages = {intent.stage for intent in self._run.journal.snapshot().unfinished_creates()}
        if self._tasks and Stage.UNANSWERED in stages:
            with suppress(KeyctlError):  # They stay on record, for the next apply to look again.
                recovery.sweep(self._run, {task.outcome.handle for task in self._tasks})


def _in_order(plan: Plan) -> list[Change | Recovery]:
    """For each handle: its move or import, what disables a key, its recoveries, then the rest."""
    first: list[Change] = []
    rest: list[Change] = []
    for change in plan.changes:
        urgent = change.action in (Action.MOVE, Action.IMPORT) or change.disables
        (first if urgent else rest).append(change)
    works: list[Change | Recovery] = [*first, *plan.recoveries, *rest]
    return sorted(works, key=lambda w: w.create.handle if isinstance(w, Recovery) else w.handle)
