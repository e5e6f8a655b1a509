"""The state in S3. The lock and every save are conditional writes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from reconciler.core.errors import KeyctlError
from reconciler.core.reporting import Reporter
from reconciler.state import Store, lease
from reconciler.state.bucket import S3Object
from reconciler.system import aws


class S3Store(Store):
    def __init__(self, url: str, reporter: Reporter) -> None:
        self.where, self._reporter = url, reporter
        bucket, _, key = url.removeprefix("s3://").partition("/")
        client = aws.client("s3", "an s3:// backend")
        self._state, self._lock = (S3Object(client, bucket, name) for name in (key, f"{key}.lock"))
        self._etag: str | None = None
        self._lease = lease.Lease(self._lock, reporter)

    def read(self) -> bytes | None:
        found = self._state.get()
        self._etag = found.version if found else None
        return found.data if found else None

    def write(self, data: bytes) -> None:
        self._lease.renew()
        etag = self._state.put(data, self._etag)
        if etag is None:
            raise KeyctlError(f"the state {self.where} was changed by someone else meanwhile.")
        self._etag = etag

    @contextmanager
    def locked(self, on_loss: Callable[[], None] = lambda: None) -> Iterator[None]:
        self._lease = lease.Lease(self._lock, self._reporter)
        self._lease.take(self.where, on_loss)
        try:
            self._lock.check_conditions(self._lease.ticket())
            yield
        finally:
            self._lease.release()

    def confirm(self) -> None:
        self._lease.confirm()

    def is_in_use(self) -> bool:
        try:
            return lease.is_running(self._lock.get())
        except KeyctlError:  # A job that only reads may not be allowed to see the lock.
            return False

    def unlock(self) -> str:
        return lease.unlock(self._lock, self.where)
