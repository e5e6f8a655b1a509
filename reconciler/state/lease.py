"""The S3 lock. A live run renews it, and a later run takes it over once it has lapsed."""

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

from reconciler.core import clock
from reconciler.core.errors import KeyctlError, LockLost
from reconciler.core.masking import cite
from reconciler.core.reporting import Reporter
from reconciler.state.bucket import Bucket, S3Object

LEASE = 300.0  # Seconds.
_RENEWALS_PER_LEASE = 10


class Lease:
    def __init__(self, bucket: Bucket, key: str, reporter: Reporter) -> None:
        self._bucket, self._key, self._reporter = bucket, key, reporter
        self._id, self._taken = str(uuid.uuid4()), clock.format_time(clock.now())
        self._renewals = 0
        self._etag: str | None = None
        self._renewed = time.time()  # By the wall clock, which goes on while a machine sleeps.
        self._turn = threading.Lock()
        self._ended = threading.Event()

    def take(self, where: str, on_loss: Callable[[], None]) -> None:
        held = self._bucket.get(self._key)
        left = _time_left(held)
        is_free = held is None or (left is not None and left <= timedelta())
        if not (is_free and self._write(held.etag if held else None)):
            held = self._bucket.get(self._key) if is_free else held
            advice = _advice(_time_left(held)) if held else "It has just ended, so run this again."
            raise KeyctlError(f"the state {where} is locked by {describe(held)}. {advice}")
        try:
            self._bucket.check_conditions(self._key, self._ticket())
        except KeyctlError:
            with suppress(KeyctlError):
                self.release()
            raise
        if held:
            self._reporter.note(f"warning: took over the lapsed lock of {describe(held)}.")
        threading.Thread(target=self._keep_alive, args=(on_loss,), daemon=True).start()

    def renew(self) -> None:
        """Succeeds only if no other run has taken the lock, however long ago the last one was."""
        with self._turn:
            if self._ended.is_set():
                raise LockLost
            if self._write(self._etag):
                return
            # A renewal can arrive without its reply, which leaves another ETag on the same lock.
            held = self._bucket.get(self._key)
            if not (held and self._is_mine(held) and self._write(held.etag)):
                raise LockLost

    @property
    def _is_at_risk(self) -> bool:
        return time.time() - self._renewed > LEASE / 2

    def confirm(self) -> None:
        """Where the store does not answer, a lease that is fresh is believed."""
        try:
            if self._is_at_risk:
                self.renew()
            held = self._bucket.get(self._key)
        except KeyctlError:
            if self._is_at_risk:
                raise LockLost from None
        else:
            if not (held and self._is_mine(held)):
                raise LockLost

    def release(self) -> None:
        with self._turn:
            self._ended.set()
            if (held := self._bucket.get(self._key)) and self._is_mine(held):
                self._bucket.delete(self._key, held.etag)

    def _is_mine(self, lock: S3Object) -> bool:
        return self._id.encode() in lock.data

    def _ticket(self) -> bytes:
        ticket = {"id": self._id, "holder": _holder(), "at": self._taken}
        return json.dumps({**ticket, "leaseSeconds": LEASE, "renewal": self._renewals}).encode()

    def _write(self, replacing: str | None) -> bool:
        self._renewals += 1  # New content gives a new ETag, which defeats a takeover under way.
        began = time.time()
        if etag := self._bucket.put(self._key, self._ticket(), replacing):
            self._etag, self._renewed = etag, began
        return etag is not None

    def _keep_alive(self, on_loss: Callable[[], None]) -> None:
        while not self._ended.wait(LEASE / _RENEWALS_PER_LEASE):
            try:
                self.renew()
            except KeyctlError as error:
                if (isinstance(error, LockLost) or self._is_at_risk) and not self._ended.is_set():
                    self._reporter.note(f"warning: stopping, since {error}")
                    on_loss()
                    return


def _time_left(lock: S3Object | None) -> timedelta | None:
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


def describe(lock: S3Object | None) -> str:
    with suppress(AttributeError, KeyError, TypeError, ValueError):
        ticket = json.loads(lock.data if lock else b"")
        age = clock.format_age(clock.now() - clock.parse_time(ticket["at"]))
        return f"{cite(ticket['holder'])}, taken {age} ago"
    return "an unknown holder"
