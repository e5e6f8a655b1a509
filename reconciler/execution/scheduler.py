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


class Postpone(Enum):
    """What work yields to be set aside, and resumed at the end of the run."""

    UNTIL_NEW_KEYS_ARE_BOUND = auto()


Pause = SaveState | Postpone
ResumableWork = Generator[Pause, None, None]


def limit_on_work_in_progress(work_count: int, parallelism: int) -> int:
    """Return how many pieces of work may be in progress at once."""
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
        """Prepare to run pieces of work on threads, and to save keyctl's state whenever they ask.

        Each piece is a generator, which yields when it needs `save` to be called before it goes on.
        At most `max_in_progress` pieces are under way at once, and none starts after `stop` is set.
        """
        self._save_state = save
        self._max_in_progress = max_in_progress
        self._stop = stop
        # Each `SaveState` member stands for a kind of step that can follow a save, such as an API
        # call. Each kind has its own threads, so that slow API calls do not hold up other steps.
        self._pools = {next_step: _make_pool(next_step, parallelism) for next_step in SaveState}

        self._unstarted: deque[ResumableWork] = deque()
        self._running_count = 0
        # Worker threads put work here when it has yielded, ended or raised an exception.
        self._back_from_threads: SimpleQueue[tuple[ResumableWork, Future[Pause | None]]] = (
            SimpleQueue()
        )
        # Work that goes on as soon as the state has been saved.
        self._awaiting_save: list[tuple[ResumableWork, SaveState]] = []
        # Work that this scheduler does not resume, but hands back to its caller.
        self._postponed: list[ResumableWork] = []
        self._next_save_at = time.monotonic() + _SHORTEST_SAVE_INTERVAL

    def run(
        self, new_work: Sequence[ResumableWork], postponed_work: Sequence[ResumableWork]
    ) -> list[ResumableWork]:
        """Run pieces of work concurrently, and return those that asked to be put off until later.

        Each piece is a generator, which yields to have the state saved or to be put off.
        `postponed_work` is what an earlier scheduler put off. Any error stops all the work.
        """
        self._unstarted.extend(new_work)
        # Resume postponed work after the next save, on the threads for API calls.
        self._awaiting_save.extend((work, SaveState.THEN_CALL_API) for work in postponed_work)

        try:
            while self._running_count or self._awaiting_save or self._may_start_work():
                self._start_new_work()
                now = time.monotonic()
                if self._is_time_to_save(now):
                    self._save_and_resume_work(save_started_at=now)
                else:
                    self._wait_for_work_to_pause(now)
        except BaseException:
            self._stop.set()
            raise
        finally:
            for pool in self._pools.values():
                pool.shutdown(cancel_futures=True)
        return self._postponed

    def _may_start_work(self) -> bool:
        return bool(self._unstarted) and not self._stop.is_set()

    def _start_new_work(self) -> None:
        """Start waiting pieces of work, until the limit on work in progress is reached."""
        while self._may_start_work():
            in_progress_count = self._running_count + len(self._awaiting_save)
            if in_progress_count >= self._max_in_progress:
                return
            # The second argument picks the thread pool. New work starts in the one for API calls.
            self._submit(self._unstarted.popleft(), SaveState.THEN_CALL_API)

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

    def _wait_for_work_to_pause(self, now: float) -> None:
        """Wait briefly for a piece of running work to pause or end, and queue it if it paused.

        A piece of work is a generator. It yields `SaveState` to be resumed after the state's next
        save, or `Postpone` to be set aside until the end of the run.
        """
        timeout = _POLL_INTERVAL
        if self._awaiting_save:
            timeout = self._next_save_at - now  # Wake up in time for the next save.

        try:
            work, future = self._back_from_threads.get(timeout=timeout)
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
        future.add_done_callback(lambda _: self._back_from_threads.put((work, future)))


def _make_pool(next_step: SaveState, parallelism: int) -> ThreadPoolExecutor:
    if next_step is SaveState.THEN_BIND_KEY:
        return ThreadPoolExecutor(MAX_IN_PROGRESS)
    return ThreadPoolExecutor(parallelism)


def _run_to_next_yield(work: ResumableWork) -> Pause | None:
    """Resume a generator, and return what it yields next, or None if it ends."""
    return next(work, None)
