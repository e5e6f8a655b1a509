"""Runs reads beside other work.

These use daemon threads. Unlike the threads of a pool, they do not hold up an exit after Ctrl-C.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from functools import partial
from typing import Generic, TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")

_MAX_AT_ONCE = 16


def in_background(work: Callable[[], Value]) -> Future[Value]:
    """Start `work` in a new thread, and return the future of its result."""
    future: Future[Value] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def map_concurrently(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """Call `function` on each item, several at once, and return the results in order.

    If calls fail, this raises the error of the earliest item, and starts no more calls.
    """
    remaining_items = deque(items)
    running: deque[Future[Value]] = deque()
    results = []
    while remaining_items or running:
        if remaining_items and len(running) < _MAX_AT_ONCE:
            running.append(in_background(partial(function, remaining_items.popleft())))
        else:
            results.append(running.popleft().result())
    return results


class Prefetch(Generic[Value]):
    """A read that can be started early, once it is clear that its result will be needed."""

    def __init__(self, read: Callable[[], Value]) -> None:
        self._read = read
        self._future: Future[Value] | None = None

    def start_fetching(self) -> None:
        """Start the read in the background, unless it has been started already."""
        if self._future is None:
            self._future = in_background(self._read)

    def result(self) -> Value:
        """Return the value that `start_fetching` is reading in the background, once it is ready.

        If no read was started, read the value now. The value is not cached, so a second call reads
        it again.
        """
        future = self._future
        self._future = None
        if future is None:
            return self._read()
        return future.result()
