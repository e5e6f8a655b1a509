"""Holding the lock of a shared state.

The run that holds the lock keeps renewing it. If that run dies, the lock lapses, and a later run
takes it over.
"""

import getpass
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable
from datetime import timedelta

from reconciler.core import clock
from reconciler.core.errors import KeyctlError, LockLost
from reconciler.core.reporting import Reporter
from reconciler.state import ActiveRun
from reconciler.state.lock import (
    LockSlot,
    StoredObject,
    describe_holder,
    is_in_force,
    lease_time_left,
    locked_error,
    time_taken,
)
from reconciler.system import terminal

LEASE = 300.0  # How many seconds a lock lasts after it was last written.
_RENEWALS_PER_LEASE = 10


def active_run_of(lock: StoredObject | None) -> ActiveRun | None:
    """Return the run that holds a lock, or None if the lock does not show that its run is alive."""
    if lock is None or not _is_being_renewed(lock):
        return None
    return ActiveRun(locked_at=time_taken(lock))


def _is_being_renewed(lock: StoredObject) -> bool:
    """Return whether the run that took a lock is still alive, going by the lock's lease.

    A live run keeps renewing its lease, so the lease of a dead run soon ends.
    """
    time_left = lease_time_left(lock)
    if time_left is None:
        return False  # A lock without a lease may be that of a run which died long ago.

    # keyctl never writes a lease much longer than LEASE, so a longer lease is not believed.
    longest_credible = timedelta(seconds=2 * LEASE)
    return timedelta(0) < time_left <= longest_credible


class Lease:
    """One run's claim on the lock of a shared state, which a background thread keeps renewing."""

    def __init__(self, slot: LockSlot, reporter: Reporter) -> None:
        """Prepare a lease: a lock on the state that expires unless this run keeps renewing it.

        `slot` is where the lock is stored. Nothing is written there until `take` is called.
        """
        self._lock_store = slot
        self._reporter = reporter

        # These three values are written into the lock.
        self._lease_id = str(uuid.uuid4())
        self._taken_at = clock.format_time(clock.now())
        self._write_count = 0

        self._lock_version: str | None = None  # The store's ID for this run's last write.
        # This uses the wall clock, because the lease also runs out while the machine sleeps.
        self._renewed_at = time.time()
        # The `time.monotonic()` at which this run last knew that it held the lock.
        self._confirmed_at = 0.0

        self._mutex = threading.RLock()
        self._released = threading.Event()

    def take(self, state_label: str, on_loss: Callable[[], None]) -> None:
        """Take the state's lock and start renewing it, or raise if another run holds it.

        `state_label` names the state in error messages. `on_loss` is called if the lock is lost
        later.
        """
        existing_lock = self._lock_store.get()
        if is_in_force(existing_lock):
            raise locked_error(state_label, existing_lock)

        lapsed_version = existing_lock.version if existing_lock else None
        if not self._write_lock(replacing=lapsed_version):
            # Another run has taken the lock since it was read above.
            raise locked_error(state_label, self._lock_store.get())

        if existing_lock:
            holder = describe_holder(existing_lock)
            self._reporter.note(
                "warning: keyctl took over the state's lock, which had expired. It belonged to "
                f"{holder}."
            )
        threading.Thread(target=self._keep_renewing, args=(on_loss,), daemon=True).start()

    def renew(self) -> None:
        """Extend this run's lease on the lock, or raise LockLost if the lock is not this run's.

        Even a lapsed lease can be renewed, as long as no other run has taken the lock.
        """
        with self._mutex:
            if self._released.is_set():
                raise LockLost
            if self._write_lock(replacing=self._lock_version):
                return

            # An earlier renewal may have been stored although its reply was lost. The lock is then
            # still this run's, under a version that this run has not seen.
            lock = self._read_lock_if_ours()
            if lock is None:
                raise LockLost
            if not self._write_lock(replacing=lock.version):
                raise LockLost

    def confirm(self) -> None:
        """Raise LockLost unless this run still holds the state's lock.

        The lock expires (lapses) unless it is renewed, so renew it if little time is left.
        """
        asked_at = time.monotonic()
        with self._mutex:
            try:
                if self._is_close_to_lapsing():
                    self.renew()
                else:
                    self._confirm_by_reading(asked_at)
            except LockLost:  # This is a KeyctlError too, but must not be tolerated below.
                raise LockLost from None
            except KeyctlError:
                # The store could not be reached. Assume that this run still holds the lock, unless
                # the lock may expire soon.
                if self._is_close_to_lapsing():
                    raise LockLost from None

    def release(self) -> None:
        """Stop renewing the lock, and delete it if it is still this run's.

        A failure is only a warning, because the lock lapses by itself.
        """
        with self._mutex:
            self._released.set()
            try:
                lock = self._read_lock_if_ours()
                if lock is not None:
                    self._lock_store.delete(lock.version)
            except KeyctlError as error:
                self._reporter.note(
                    f"warning: {error} If the state is still locked, the lock will expire by "
                    "itself."
                )

    def ticket(self) -> bytes:
        """Return the lock's content, which says who holds it and for how long."""
        ticket = {
            "id": self._lease_id,
            "holder": _describe_this_process(),
            "at": self._taken_at,
            "leaseSeconds": LEASE,
            "renewal": self._write_count,
        }
        return json.dumps(ticket).encode()

    def _seconds_since_renewal(self) -> float:
        return time.time() - self._renewed_at

    def _is_close_to_lapsing(self) -> bool:
        """Return whether more than half of the lease has passed without a renewal."""
        return self._seconds_since_renewal() > LEASE / 2

    def _confirm_by_reading(self, asked_at: float) -> None:
        """Read the stored lock, and raise LockLost if this run no longer holds it.

        `asked_at` is the `time.monotonic()` at which the caller asked for this check. The caller
        may have waited for other threads since then.
        """
        if self._confirmed_at >= asked_at:
            return  # Another thread has confirmed the lock since then, so skip the read.

        read_started_at = time.monotonic()
        if self._read_lock_if_ours() is None:
            raise LockLost
        self._confirmed_at = read_started_at

    def _read_lock_if_ours(self) -> StoredObject | None:
        """Return the stored lock, or None if there is none or another run holds it."""
        lock = self._lock_store.get()
        # This run's lock contains its random lease ID.
        if lock is not None and self._lease_id.encode() in lock.data:
            return lock
        return None

    def _write_lock(self, replacing: str | None) -> bool:
        """Take or renew the lock by writing it to the store, and return whether that succeeded.

        The write succeeds only if the stored lock still has the version `replacing`. None means
        that no lock is expected.
        """
        # The count goes into the lock's content, so every write makes a new version. Another run
        # that read the previous version then fails to overwrite the lock.
        self._write_count += 1

        wall_clock_start = time.time()  # The lock ages even while this machine sleeps.
        monotonic_start = time.monotonic()  # Threads need a clock that never jumps.
        lock_content = self.ticket()
        new_version = self._lock_store.put(lock_content, replacing)
        if new_version:
            self._lock_version = new_version
            self._renewed_at = wall_clock_start
            self._confirmed_at = monotonic_start
        return new_version is not None

    def _keep_renewing(self, on_loss: Callable[[], None]) -> None:
        """Renew the state's lock at intervals, so that it does not expire while this run works.

        Stop when the lock is released. If the lock is lost, call `on_loss` and stop.
        """
        interval = LEASE / _RENEWALS_PER_LEASE
        while not self._released.wait(interval):
            if self._seconds_since_renewal() <= interval / 2:
                continue  # Saving the state has just renewed the lease.

            try:
                with terminal.as_background_work():  # Git must not ask the user anything.
                    self.renew()
            except KeyctlError as error:
                # After a failure such as a network error, try again at the next interval, unless
                # the lock is about to expire.
                is_lost = isinstance(error, LockLost) or self._is_close_to_lapsing()
                if is_lost and not self._released.is_set():
                    self._reporter.note(f"warning: keyctl is stopping, because {error}")
                    on_loss()
                    return


def _describe_this_process() -> str:
    """Name this process's user, host, process ID and CI run, for whoever finds its lock."""
    try:
        user = getpass.getuser()
    except (ImportError, KeyError, OSError):  # Windows has no module of user accounts to import.
        user = "unknown"

    description = f"{user}@{socket.gethostname()}, pid {os.getpid()}"
    ci_run_id = os.environ.get("GITHUB_RUN_ID") or os.environ.get("CI_JOB_ID")
    if ci_run_id:
        description += f", CI run {ci_run_id}"
    return description
