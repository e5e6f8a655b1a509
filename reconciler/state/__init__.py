"""The state document, and the places where it is kept."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Protocol


class Store(Protocol):
    """Keeps one state document. Every failure is a KeyctlError."""

    where: str
    message: str = "keyctl: edit the state"  # For a store with a history: what the next save is.

    def read(self) -> bytes | None:
        """The whole document, or None if there has never been one. Takes no lock."""

    def locked(self, on_loss: Callable[[], None] = ...) -> AbstractContextManager[None]:
        """Keep other writers out, or fail at once. It may take the lock only at the first write.

        `on_loss` is called, from any thread, if the lock turns out to be another run's.
        """

    def write(self, data: bytes) -> None:
        """Durably replace the document last read or written, or fail. Needs the lock."""

    def confirm(self) -> None:
        """Raise LockLost unless this run still holds the lock. Any thread may call it."""

    def is_in_use(self) -> bool:
        """Whether a run holds the lock now."""

    def unlock(self) -> str:
        """Remove a lock that a dead process left behind, and say what was done."""
