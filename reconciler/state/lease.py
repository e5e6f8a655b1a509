"""The lock of a shared state. A live run renews it, and a later one takes it once it has lapsed."""

import getpass
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from typing import NamedTuple, Protocol

from reconciler.core import clock
from reconciler.core.errors import KeyctlError, LockLost
from reconciler.core.masking import quote_masked
from reconciler.core.reporting import Reporter

LEASE = 300.0  # Seconds.
_RENEWALS_PER_LEASE = 10


class Stored(NamedTuple):
    data: bytes
    version: str
    age: timedelta  # Since it was written, by a clock that every machine shares.


class Slot(Protocol):
    """Where a lock is kept. Each write is conditional."""

    def get(self) -> Stored | None: ...

    def put(self, data: bytes, replacing: str | None) -> str | None:
        """The new version, or None if it is not the one expected."""

    def delete(self, version: str) -> bool:
        """False if another version has taken its place, which stays."""


def is_live(lock: Stored | None) -> bool:
    left = _time_left(lock)
    return lock is not None and (left is None or left > timedelta())


def is_running(lock: Stored | None) -> bool:
    """A lock without a lease may be that of a run which died long ago."""
    return timedelta() < (_time_left(lock) or timedelta()) <= timedelta(seconds=2 * LEASE)


def refusal(where: str, held: Stored | None) -> KeyctlError:
    advice = _advice(_time_left(held)) if held else "It has just ended, so run this again."
    return KeyctlError(f"the state {where} is locked by {describe(held)}. {advice}")


def unlock(slot: Slot, where: str) -> str:
    if (held := slot.get()) is None:
        return f"The state {where} is not locked."
    if not slot.delete(held.version):
        return f"A live run has just taken or renewed the lock of {where}. It was left alone."
    return f"Released the lock of {describe(held)}."


class Lease:
    def __init__(self, slot: Slot, reporter: Reporter) -> None:
        self._slot, self._reporter = slot, reporter
        self._id, self._taken = str(uuid.uuid4()), clock.format_time(clock.now())
        self._renewals = 0
        self._version: str | None = None
        self._renewed = time.time()  # By the wall clock, which goes on while a machine sleeps.
        self._confirmed = 0.0  # When the last request began that showed the lock to be this run's.
        self._turn = threading.RLock()
        self._ended = threading.Event()

    def take(self, where: str, on_loss: Callable[[], None]) -> None:
        held = self._slot.get()
        if is_live(held):
            raise refusal(where, held)
        if not self._write(held.version if held else None):
            raise refusal(where, self._slot.get())
        if held:
            self._reporter.note(f"warning: took over the lapsed lock of {describe(held)}.")
        threading.Thread(target=self._keep_alive, args=(on_loss,), daemon=True).start()

    def renew(self) -> None:
        """Succeeds only if no other run has taken the lock, however long ago the last one was."""
        with self._turn:
            if self._ended.is_set():
                raise LockLost
            if self._write(self._version):
                return
            # A renewal can arrive without its reply, which leaves another version on the same lock.
            held = self._slot.get()
            if not (held and self._is_mine(held) and self._write(held.version)):
                raise LockLost

    @property
    def _is_at_risk(self) -> bool:
        return time.time() - self._renewed > LEASE / 2

    def confirm(self) -> None:
        """Threads that wait together share one look. With no answer, a fresh lease is believed."""
        asked = time.monotonic()
        with self._turn:
            try:
                if self._is_at_risk:
                    self.renew()
                elif self._confirmed < asked:
                    began, held = time.monotonic(), self._slot.get()
                    if not (held and self._is_mine(held)):
                        raise LockLost
                    self._confirmed = began
            except KeyctlError as error:
                if isinstance(error, LockLost) or self._is_at_risk:
                    raise LockLost from None

    def release(self) -> None:
        with self._turn:
            self._ended.set()
            try:
                if (held := self._slot.get()) and self._is_mine(held):
                    self._slot.delete(held.version)
            except KeyctlError as error:
                self._reporter.note(
                    f"warning: {error} If the lock is still there, it lapses by itself."
                )

    def _is_mine(self, lock: Stored) -> bool:
        return self._id.encode() in lock.data

    def ticket(self) -> bytes:
        ticket = {"id": self._id, "holder": _holder(), "at": self._taken}
        return json.dumps({**ticket, "leaseSeconds": LEASE, "renewal": self._renewals}).encode()

    def _write(self, replacing: str | None) -> bool:
        self._renewals += 1  # New content gives a new version, which defeats a takeover under way.
        began, asked = time.time(), time.monotonic()
        if version := self._slot.put(self.ticket(), replacing):
            self._version, self._renewed, self._confirmed = version, began, asked
        return version is not None

    def _keep_alive(self, on_loss: Callable[[], None]) -> None:
        while not self._ended.wait(LEASE / _RENEWALS_PER_LEASE):
            try:
                if (
                    time.time() - self._renewed > LEASE / _RENEWALS_PER_LEASE / 2
                ):  # A save renews it.
                    self.renew()
            except KeyctlError as error:
                if (isinstance(error, LockLost) or self._is_at_risk) and not self._ended.is_set():
                    self._reporter.note(f"warning: stopping, since {error}")
                    on_loss()
                    return


def _time_left(lock: Stored | None) -> timedelta | None:
    """None for a lock without a lease, as version 1 wrote them. It never lapses."""
    with suppress(KeyError, TypeError, ValueError, OverflowError):
        return lock and timedelta(seconds=json.loads(lock.data)["leaseSeconds"]) - lock.age
    return None


def _advice(left: timedelta | None) -> str:
    if left is None:
        return "It has no lease. If that run has ended, release it with `keyctl state unlock`."
    return (
        f"If that run has died, its lock lapses in {clock.format_age(left)}, or you can release it "
        "with `keyctl state unlock`."
    )


def _holder() -> str:
    user = "unknown"
    with suppress(KeyError, OSError):
        user = getpass.getuser()
    job = os.environ.get("GITHUB_RUN_ID") or os.environ.get("CI_JOB_ID")
    return f"{user}@{socket.gethostname()}, pid {os.getpid()}" + (f", CI run {job}" if job else "")


def describe(lock: Stored | None) -> str:
    with suppress(AttributeError, KeyError, TypeError, ValueError):
        ticket = json.loads(lock.data if lock else b"")
        age = clock.format_age(clock.now() - clock.parse_time(ticket["at"]))
        return f"{quote_masked(ticket['holder'])}, taken {age} ago"
    return "an unknown holder"
