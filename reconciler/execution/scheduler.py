"""Runs chains of work concurrently, and groups their saves of the state.

A chain is a generator. Each `yield` means: save the state durably, then resume the chain in the
lane that it yielded. Chains that wait together share one save, so the number of saves does not
grow with the number of keys.
"""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from enum import Enum
from queue import Empty, SimpleQueue

# A chain is open from its start to its end. An open chain may have an unfinished create on
# record, which the next apply has to check after a kill.
MAX_OPEN_CHAINS = 256
_WAVES = 24  # Many chains are opened in about this many groups, each of which shares its saves.
_SHORTEST_SAVE_INTERVAL = 0.01  # In seconds.
# While there is other work, the interval after a save is this many times what the save took.
_SAVE_INTERVAL_FACTOR = 8
_POLL_INTERVAL = 0.5  # In seconds.


class Lane(Enum):
    """Where a chain resumes once the state is saved. Each lane has its own pool of threads.

    The lanes keep a secret that is only in memory from queueing behind requests that wait for
    the rate limit.
    """

    API = "api"
    LOCAL = "local"
    BINDING = "binding"  # Bindings to an endpoint share one write, so all of them wait at once.
    LATER = "later"  # The chain is handed back, to be resumed once every key has been created.


Chain = Generator[Lane, None, None]


def open_chain_limit(chain_count: int, parallelism: int) -> int:
    """Return how many chains may be open at once."""
    return min(MAX_OPEN_CHAINS, parallelism * math.ceil(chain_count / _WAVES))


class Scheduler:
    """Runs one group of chains. It is used once."""

    def __init__(
        self, *, save: Callable[[], None], parallelism: int, max_open: int, stop: threading.Event
    ) -> None:
        """Set up empty queues of chains, and a pool of threads for each lane."""
        self._save_state = save
        self._max_open = max_open
        self._stop = stop
        self._pools = {lane: _make_pool(lane, parallelism) for lane in Lane}

        self._unstarted: deque[Chain] = deque()
        self._running_count = 0
        # Worker threads put a chain here when it has yielded, ended or raised an exception.
        self._returned: SimpleQueue[tuple[Chain, Future[Lane | None]]] = SimpleQueue()
        self._awaiting_save: list[tuple[Chain, Lane]] = []
        self._postponed: list[Chain] = []
        self._next_save_at = time.monotonic() + _SHORTEST_SAVE_INTERVAL

    def run(self, new_chains: Sequence[Chain], resumed_chains: Sequence[Chain]) -> list[Chain]:
        """Run the chains concurrently, and return those that asked to be resumed later.

        No new chain starts once a stop is requested. If a save fails, no chain is resumed.
        """
        self._unstarted.extend(new_chains)
        self._awaiting_save.extend((chain, Lane.API) for chain in resumed_chains)

        try:
            while self._running_count or self._awaiting_save or self._may_start_chain():
                self._start_chains()
                now = time.monotonic()
                if self._is_time_to_save(now):
                    self._save_and_resume_chains(now)
                else:
                    self._collect_returned_chain(now)
        except BaseException:
            self._stop.set()
            raise
        finally:
            for pool in self._pools.values():
                pool.shutdown(cancel_futures=True)
        return self._postponed

    def _may_start_chain(self) -> bool:
        return bool(self._unstarted) and not self._stop.is_set()

    def _start_chains(self) -> None:
        """Start new chains until the limit on open chains is reached."""
        while self._may_start_chain():
            open_count = self._running_count + len(self._awaiting_save)
            if open_count >= self._max_open:
                return
            self._submit(self._unstarted.popleft(), Lane.API)

    def _is_time_to_save(self, now: float) -> bool:
        if not self._awaiting_save:
            return False
        return self._running_count == 0 or now >= self._next_save_at

    def _save_and_resume_chains(self, started_at: float) -> None:
        """Save the state once, and resume every chain that was waiting for a save."""
        self._save_state()

        # The slower a save is, the longer the next one waits, so that saving never dominates.
        ended_at = time.monotonic()
        interval = _SAVE_INTERVAL_FACTOR * (ended_at - started_at)
        self._next_save_at = ended_at + max(_SHORTEST_SAVE_INTERVAL, interval)

        for chain, lane in self._awaiting_save:
            self._submit(chain, lane)
        self._awaiting_save.clear()

    def _collect_returned_chain(self, now: float) -> None:
        """Wait briefly for a running chain to yield or end, and queue it if it has more to do."""
        timeout = self._next_save_at - now if self._awaiting_save else _POLL_INTERVAL
        try:
            chain, future = self._returned.get(timeout=timeout)
        except Empty:
            return

        self._running_count -= 1
        next_lane = future.result()  # None if the chain has ended.
        if next_lane is Lane.LATER:
            self._postponed.append(chain)
        elif next_lane is not None:
            self._awaiting_save.append((chain, next_lane))

    def _submit(self, chain: Chain, lane: Lane) -> None:
        """Have one of the lane's threads run the chain up to its next `yield`."""
        self._running_count += 1
        future = self._pools[lane].submit(_run_to_next_yield, chain)
        future.add_done_callback(lambda _: self._returned.put((chain, future)))


def _make_pool(lane: Lane, parallelism: int) -> ThreadPoolExecutor:
    if lane is Lane.BINDING:
        return ThreadPoolExecutor(MAX_OPEN_CHAINS)
    return ThreadPoolExecutor(parallelism)


def _run_to_next_yield(chain: Chain) -> Lane | None:
    """Return the lane that the chain yields next, or None if the chain ends."""
    return next(chain, None)
