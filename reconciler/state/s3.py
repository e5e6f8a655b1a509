"""The state in S3. The lock and every save are conditional writes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from reconciler.core.errors import KeyctlError
from reconciler.core.reporting import Reporter
from reconciler.state import ActiveRun, Store
from reconciler.state.bucket import S3Object
from reconciler.state.lease import Lease, active_run_of
from reconciler.state.lock import force_unlock
from reconciler.system import aws


class S3Store(Store):
    """Keeps the state in one S3 object, and its lock in a second object beside it."""

    def __init__(self, url: str, reporter: Reporter) -> None:
        """Prepare to keep the state at `s3://bucket/key`, and its lock at `key.lock`."""
        self.label = url
        self._reporter = reporter

        bucket, _, key = url.removeprefix("s3://").partition("/")
        client = aws.client("s3", "an s3:// backend")
        self._state_object = S3Object(client, bucket, key)
        self._lock_object = S3Object(client, bucket, f"{key}.lock")

        self._state_etag: str | None = None  # Of the state as it was last read or written.
        self._lease = Lease(self._lock_object, reporter)

    def read(self) -> bytes | None:
        """Read the state from S3, and remember its ETag as the condition for the next write."""
        stored = self._state_object.get()
        if stored is None:
            self._state_etag = None
            return None

        self._state_etag = stored.version
        return stored.data

    def write(self, data: bytes) -> None:
        """Save the state to S3, unless this run has lost the lock or someone changed the state."""
        self._lease.renew()
        new_etag = self._state_object.put(data, replacing=self._state_etag)
        if new_etag is None:
            raise KeyctlError(f"the state {self.label} was changed by someone else meanwhile.")
        self._state_etag = new_etag

    @contextmanager
    def locked(self, on_loss: Callable[[], None] = lambda: None) -> Iterator[None]:
        """Hold the state's lock for the length of a `with` block.

        The lock is an S3 object, which a `Lease` keeps renewing in the background. `on_loss` is
        called if the lock is lost before the block ends.
        """
        self._lease = Lease(self._lock_object, self._reporter)
        self._lease.take(self.label, on_loss)
        try:
            # Locking relies on conditional writes, which some S3-compatible services ignore. Test
            # for that by trying to rewrite the lock with its present content.
            lock_content = self._lease.ticket()
            self._lock_object.require_conditional_writes(lock_content)
            yield
        finally:
            self._lease.release()

    def confirm(self) -> None:
        self._lease.confirm()

    def find_active_run(self) -> ActiveRun | None:
        """Return the run that holds the state's lock, or None if no run is known to hold it."""
        try:
            return active_run_of(self._lock_object.get())
        except KeyctlError:  # A job that only reads may not be allowed to see the lock.
            return None

    def unlock(self) -> str:
        return force_unlock(self._lock_object, self.label)
