"""The state in S3. The lock and every save are conditional writes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from reconciler.core.errors import KeyctlError
from reconciler.core.reporting import Reporter
from reconciler.state.bucket import Bucket
from reconciler.state.lease import Lease, describe


class S3Store:
    def __init__(self, url: str, reporter: Reporter) -> None:
        self.where = url
        name, _, self._key = url.removeprefix("s3://").partition("/")
        self._bucket, self._lock_key = Bucket(name), f"{self._key}.lock"
        self._reporter = reporter
        self._etag: str | None = None
        self._lease: Lease | None = None

    def read(self) -> bytes | None:
        found = self._bucket.get(self._key)
        self._etag = found.etag if found else None
        return found.data if found else None

    def write(self, data: bytes) -> None:
        assert self._lease, "a write needs the lock"
        self._lease.renew()
        etag = self._bucket.put(self._key, data, self._etag)
        if etag is None:
            raise KeyctlError(f"the state {self.where} was changed by someone else meanwhile.")
        self._etag = etag

    @contextmanager
    def locked(self, on_loss: Callable[[], None] = lambda: None) -> Iterator[None]:
        self._lease = lease = Lease(self._bucket, self._lock_key, self._reporter)
        lease.take(self.where, on_loss)
        try:
            yield
        finally:
            try:
                lease.release()
            except KeyctlError as error:
                self._reporter.note(
                    f"warning: {error} If the lock is still there, it lapses by itself."
                )

    def confirm(self) -> None:
        assert self._lease, "a write needs the lock"
        self._lease.confirm()

    def unlock(self) -> str:
        held = self._bucket.get(self._lock_key)
        if held is None:
            return f"The state {self.where} is not locked."
        if not self._bucket.delete(self._lock_key, held.etag):
            return (
                f"A live run has just taken or renewed the lock of {self.where}. It was left alone."
            )
        return f"Released the lock of {describe(held)}."
