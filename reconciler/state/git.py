"""The state on a branch of its own. Each commit holds the state and, during a run, its lock.

A push is a conditional write, so one push takes or renews the lease and saves. The lease is taken
only at the first write, and only if the state is still the one that was read. So a run with
nothing to do pushes nothing.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

from reconciler.core.errors import KeyctlError, LockLost
from reconciler.core.reporting import Reporter
from reconciler.state import Store, lease
from reconciler.system.branch import Branch
from reconciler.system.git import Git, GitError

PREFIX = "keyctl-state/"
_STATE, _LOCK = "keys.state.json", "lock.json"


class GitStore(Store):
    """It is also the slot of its own lease, whose version is the commit."""

    def __init__(
        self, where: str, git: Git, now: Callable[[], datetime], reporter: Reporter
    ) -> None:
        self.where, self._now, self._reporter = where, now, reporter
        self._branch = Branch(git, PREFIX + where.removeprefix("git:"))
        self._tip: str | None = None
        self._saved: bytes | None = None  # As last read or written.
        self._saving: bytes | None = None  # What the next commit holds.
        self._lease: lease.Lease | None = None
        self._refusal: LockLost | None = None
        self._on_loss: Callable[[], None] = lambda: None
        self._taking = threading.Lock()

    @contextmanager
    def _trying_to(self, verb: str) -> Iterator[None]:
        try:
            yield
        except GitError as error:
            raise KeyctlError(
                f"cannot {verb} the state on the branch {self._branch.name} of origin: {error} "
                f"Git's credentials, and the branch's rules, must let this run {verb} it."
            ) from None

    def read(self) -> bytes | None:
        with self._trying_to("read"):
            self._tip = self._branch.tip()
            self._saved = self._saving = self._branch.read(self._tip, _STATE)
        return self._saved

    def write(self, data: bytes) -> None:
        self._saving = data
        try:
            if held := self._held():
                held.renew()
        finally:
            self._saving = self._saved

    def confirm(self) -> None:
        if held := self._held():
            held.confirm()

    def _held(self) -> lease.Lease | None:
        """The lease. None if it was taken just now, which has saved the state too."""
        with self._taking:
            if self._lease:
                return self._lease
            if self._refusal is None:
                try:
                    (taken := lease.Lease(self, self._reporter)).take(self.where, self._on_loss)
                except KeyctlError as error:
                    self._refusal = LockLost(f"{error} Nothing was changed.")
                else:
                    self._lease = taken
                    return None
            raise self._refusal

    @contextmanager
    def locked(self, on_loss: Callable[[], None] = lambda: None) -> Iterator[None]:
        self._lease, self._refusal, self._on_loss = None, None, on_loss
        if lease.is_live(held := self.get()):
            raise lease.refusal(self.where, held)
        try:
            yield
        finally:
            if self._lease:
                self._lease.release()

    def is_in_use(self) -> bool:
        return lease.is_running(self.get())

    def unlock(self) -> str:
        self.message = "keyctl: release the lock"
        return lease.unlock(self, self.where)

    def get(self) -> lease.Stored | None:
        with self._trying_to("read"):
            self._tip = tip = self._branch.tip()
            if not (tip and (data := self._branch.read(tip, _LOCK))):
                return None
            written = int(self._branch.git("log", "--no-show-signature", "-1", "--format=%ct", tip))
        return lease.Stored(data, tip, self._now() - datetime.fromtimestamp(written, UTC))

    def put(self, data: bytes, replacing: str | None) -> str | None:
        parent, state = replacing or self._tip, self._saving
        with self._trying_to("write"):
            if self._branch.read(parent, _STATE) not in (self._saved, state):
                raise KeyctlError(f"the state {self.where} was changed by someone else meanwhile.")
            subject, _, rest = self.message.partition("\n")
            message = f"{subject} (under way)\n{rest}"
            commit = self._branch.commit(
                [parent], {_STATE: state, _LOCK: data}, message, self._now()
            )
            if not self._branch.push(commit, parent):
                return None
        self._saved = state
        return commit

    def delete(self, version: str) -> bool:
        with self._trying_to("write"):
            commit = self._branch.commit([version], {_LOCK: None}, self.message, self._now())
            return self._branch.push(commit, version)
