"""The state while an apply changes it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from reconciler.model.state import State
from reconciler.state import Store
from reconciler.state.document import Encoder


class Journal:
    """Any thread may edit. One thread saves, and each save covers every edit before it."""

    def __init__(self, store: Store, state: State) -> None:
        self._store = store
        self._state = state.copy()
        self._saved_serial = state.serial
        self._encoder = Encoder()
        self._lock = threading.Lock()
        self._edits = 0
        self._saved_edits = 0

    @contextmanager
    def read(self) -> Iterator[State]:
        with self._lock:
            yield self._state

    @contextmanager
    def edit(self) -> Iterator[State]:
        with self._lock:
            self._edits += 1
            yield self._state

    def document(self) -> bytes:
        """What the next save would write."""
        with self._lock:
            state = self._state.copy()
        state.serial = self._saved_serial + 1
        return self._encoder.encode(state)

    def save(self) -> None:
        edits = self._edits
        if edits != self._saved_edits:
            self._store.write(self.document())
            self._saved_edits = edits
            self._saved_serial += 1
