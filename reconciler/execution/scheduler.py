"""Runs pieces of work concurrently, and saves the state whenever they ask for it.

A piece of work is a generator. When it yields a `SaveState`, the scheduler saves the state durably
and then resumes the generator. Generators that wait together share one save, so the number of
saves does not grow with the number of keys.
"""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from enum import Enum, auto
from queue import Empty, SimpleQueue

# Each piece of work that has started and not ended may have an unfinished create on record,
# which the next apply has to check after a kill.
MAX_IN_PROGRESS = 256
_WAVES = 24  # A large plan starts in about this many groups, each of which shares its saves.
_SHORTEST_SAVE_INTERVAL = 0.01  # In seconds.
# While there is other work, the interval after a save is this many times what the save took.
_SAVE_INTERVAL_FACTOR = 8
_POLL_INTERVAL = 0.5  # In seconds.


class SaveState(Enum):
    """What work yields to have the state saved before it goes on. The member says what is next.

    Each member has its own pool of threads, so that a secret that is only in memory never queues
    behind requests that wait for the API's rate limit.
    """

    THEN_CALL_API = auto()
    THEN_CONTINUE = auto()  # With work that need not queue for the API, such as a delivery.
    THEN_BIND_KEY = auto()  # Bindings to an endpoint share one write, so all of them wait at once.


_FIRST_STEP = SaveState.THEN_CALL_API  # New work starts on the threads for API calls.


class Postpone(Enum):
    """What work yields to be set aside, and resumed at the end of the run."""

    UNTIL_NEW_KEYS_ARE_BOUND = auto()


Pause = SaveState | Postpone
ResumableWork = Generator[Pause, None, None]
# A generator that has left its thread, with what it yielded (None if it ended) or raised.
_WorkAndResult = tuple[ResumableWork, Future[Pause | None]]


def limit_on_work_in_progress(work_count: int, parallelism: int) -> int:
    """Return how many pieces of work may be in progress at once.

    The limit can exceed the number of threads (`parallelism`), because a piece of work needs no
    thread while it waits for the state to be saved.
    """
    return min(MAX_IN_PROGRESS, parallelism * math.ceil(work_count / _WAVES))


class Scheduler:
    """Runs one group of generators on threads, and saves the state for them. It is used once."""

    def __init__(
        self,
        *,
        save: Callable[[], None],
        parallelism: int,
        max_in_progress: int,
        stop: threading.Event,
    ) -> None:
        """Prepare to run generators ("work") on threads, and to call `save` whenever they ask.

        `parallelism` sets the size of the thread pools. `max_in_progress` limits the generators
        that are running or waiting for a save. No new generator starts after `stop` is set.
        """
        self._save_state = save
        self._max_in_progress = max_in_progress
        self._stop = stop
        self._pools = _make_pools(parallelism)

        self._unstarted: deque[ResumableWork] = deque()
        self._running_count = 0
        # A thread puts its work here when that work has yielded, ended or raised an exception.
        self._result_queue: SimpleQueue[_WorkAndResult] = SimpleQueue()
        # Work that goes on as soon as the state has been saved.
        self._awaiting_save: list[tuple[ResumableWork, SaveState]] = []
        # Work that this scheduler does not resume, but hands back to its caller.
        self._postponed: list[ResumableWork] = []
        self._next_save_at = time.monotonic() + _SHORTEST_SAVE_INTERVAL

    def run(
        self, new_work: Sequence[ResumableWork], postponed_work: Sequence[ResumableWork]
    ) -> list[ResumableWork]:
        """Run generators ("work") concurrently, and return those that asked to be postponed.

        A generator yields whenever it needs the state to be saved. `postponed_work` has
        half-finished generators to resume. Any error stops all the work.
        """
        self._unstarted.extend(new_work)
        self._queue_for_resuming(postponed_work)

        try:
            while self._running_count or self._awaiting_save or self._may_start_work():
                self._start_new_work()
                now = time.monotonic()
                if self._is_time_to_save(now):
                    self._save_and_resume_work(save_started_at=now)
                else:
                    self._collect_one_result(now)
        except BaseException:
            self._stop.set()
            raise
        finally:
            for pool in self._pools.values():
                pool.shutdown(cancel_futures=True)
        return self._postponed

    def _queue_for_resuming(self, postponed_work: Sequence[ResumableWork]) -> None:
        """Queue postponed generators like any other paused work, to go on after the next save."""
        for work in postponed_work:
            # This work was postponed just before a request to the API, so that is its next step.
            self._awaiting_save.append((work, SaveState.THEN_CALL_API))

    def _may_start_work(self) -> bool:
        return bool(self._unstarted) and not self._stop.is_set()

    def _start_new_work(self) -> None:
        """Start as many of the unstarted generators as the limit on work in progress allows."""
        while self._may_start_work() and self._in_progress_count() < self._max_in_progress:
            work = self._unstarted.popleft()
            self._submit(work, next_step=_FIRST_STEP)

    def _in_progress_count(self) -> int:
        """Count the generators that are running, or are paused until the state has been saved."""
        return self._running_count + len(self._awaiting_save)

    def _is_time_to_save(self, now: float) -> bool:
        if not self._awaiting_save:
            return False
        return self._running_count == 0 or now >= self._next_save_at

    def _save_and_resume_work(self, save_started_at: float) -> None:
        """Save the state once, and resume all the work that was waiting for a save."""
        self._save_state()

        # The slower a save is, the longer the next one waits, so that saving never dominates.
        save_ended_at = time.monotonic()
        interval = _SAVE_INTERVAL_FACTOR * (save_ended_at - save_started_at)
        self._next_save_at = save_ended_at + max(_SHORTEST_SAVE_INTERVAL, interval)

        for work, next_step in self._awaiting_save:
            self._submit(work, next_step)
        self._awaiting_save.clear()

    def _collect_one_result(self, now: float) -> None:
        """Wait briefly for a running generator to yield or end, and note what it asks for.

        A generator yields `SaveState` to be resumed after the state's next save, or `Postpone` to
        be set aside until the end of the run.
        """
        timeout = _POLL_INTERVAL
        if self._awaiting_save:
            timeout = self._next_save_at - now  # Wake up in time for the next save.

        try:
            work, future = self._result_queue.get(timeout=timeout)
        except Empty:
            return

        self._running_count -= 1
        request = future.result()  # What the generator yielded, or None if it has ended.
        if isinstance(request, Postpone):
            self._postponed.append(work)
        elif isinstance(request, SaveState):
            self._awaiting_save.append((work, request))

    def _submit(self, work: ResumableWork, next_step: SaveState) -> None:
        """Run a generator up to its next `yield`, on the pool of threads for its next step."""
        self._running_count += 1
        future = self._pools[next_step].submit(_run_to_next_yield, work)
        future.add_done_callback(lambda _: self._result_queue.put((work, future)))


def _make_pools(parallelism: int) -> dict[SaveState, ThreadPoolExecutor]:
    """Make a pool of threads for each kind of step that can follow a save, such as an API call.

    With separate pools, slow API calls do not hold up the other steps.
    """
    return {
        SaveState.THEN_CALL_API: ThreadPoolExecutor(parallelism),
        SaveState.THEN_CONTINUE: ThreadPoolExecutor(parallelism),
        # Keys that are added to one endpoint share one write, so all must be able to wait at once.
        SaveState.THEN_BIND_KEY: ThreadPoolExecutor(MAX_IN_PROGRESS),
    }


def _run_to_next_yield(work: ResumableWork) -> Pause | None:
    """Resume a generator, and return what it yields next, or None if it ends."""
    return next(work, None)
