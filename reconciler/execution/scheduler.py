"""Runs chains of steps concurrently, with their state writes grouped.

A chain is a generator. Each `yield` means: save the state, then go on in this lane. Chains that
wait together share one save, so the number of saves does not follow the number of keys.
"""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from enum import Enum
from queue import Empty, SimpleQueue

MAX_OPEN = 256  # Open chains have intents on record, which a kill leaves to be checked.
_WAVES = 24
_SHORTEST_REST = 0.01
_REST_PER_SAVE = 8  # While there is other work, saving takes at most one part in this many.


class Lane(Enum):
    """A secret in hand must not queue behind requests that wait for the rate limit."""

    API = "api"
    LOCAL = "local"
    BINDING = "binding"  # These share one write, so all of them wait at once.
    LATER = "later"  # The chain is handed back, to go on once every key has been made.


Steps = Generator[Lane, None, None]


def window(chains: int, parallelism: int) -> int:
    """How many chains may be open at once."""
    return min(MAX_OPEN, parallelism * math.ceil(chains / _WAVES))


def run_chains(
    chains: Sequence[Steps],
    save: Callable[[], None],
    parallelism: int,
    most_open: int,
    stop: threading.Event,
    begun: Sequence[Steps] = (),
) -> list[Steps]:
    """No chain starts once `stop` is set. If a save fails, no chain takes another step.

    Returns the chains that go on later, which a further call takes as `begun`.
    """
    waiting, later = deque(chains), []
    parked = [(chain, Lane.API) for chain in begun]
    ended: SimpleQueue[tuple[Steps, Future[Lane | None]]] = SimpleQueue()
    pools = {
        lane: ThreadPoolExecutor(MAX_OPEN if lane is Lane.BINDING else parallelism) for lane in Lane
    }
    running, next_save = 0, time.monotonic() + _SHORTEST_REST

    def advance(chain: Steps, lane: Lane) -> None:
        nonlocal running
        running += 1
        step: Future[Lane | None] = pools[lane].submit(lambda: next(chain, None))
        step.add_done_callback(lambda done: ended.put((chain, done)))

    try:
        while running or parked or (waiting and not stop.is_set()):
            while waiting and running + len(parked) < most_open and not stop.is_set():
                advance(waiting.popleft(), Lane.API)
            began = time.monotonic()
            if parked and (not running or began >= next_save):
                save()
                now = time.monotonic()
                next_save = now + max(_SHORTEST_REST, _REST_PER_SAVE * (now - began))
                for chain, lane in parked:
                    advance(chain, lane)
                parked.clear()
                continue
            try:
                chain, step = ended.get(timeout=next_save - began if parked else 0.5)
            except Empty:
                continue
            running -= 1
            if (next_lane := step.result()) is Lane.LATER:
                later.append(chain)
            elif next_lane:
                parked.append((chain, next_lane))
    except BaseException:
        stop.set()
        raise
    finally:
        for pool in pools.values():
            pool.shutdown(cancel_futures=True)
    return later
