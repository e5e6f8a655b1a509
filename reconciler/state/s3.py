"""The state in S3. The lock and every save are conditional writes."""

import getpass
import json
import os
import socket
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, NamedTuple

from reconciler.core import clock
from reconciler.core.errors import KeyctlError
from reconciler.core.masking import cite
from reconciler.core.reporting import Reporter
from reconciler.system import aws

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

_CONFLICTS = ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey")


class _Object(NamedTuple):
    data: bytes
    etag: str


class S3Store:
    def __init__(self, url: str, reporter: Reporter) -> None:
        self.where = url
        self._bucket, _, self._key = url.removeprefix("s3://").partition("/")
        self._lock_key = f"{self._key}.lock"
        self._client: S3Client = aws.client("s3", "an s3:// backend")
        self._reporter = reporter
        self._etag: str | None = None

    def read(self) -> bytes | None:
        found = self._get(self._key)
        self._etag = found.etag if found else None
        return found.data if found else None

    def write(self, data: bytes) -> None:
        etag = self._put(self._key, data, self._etag)
        if etag is None:
            raise KeyctlError(f"the state {self.where} was changed by someone else meanwhile.")
        self._etag = etag

    @contextmanager
    def locked(self) -> Iterator[None]:
        ticket = {
            "id": str(uuid.uuid4()),
            "holder": _holder(),
            "at": clock.format_time(clock.now()),
        }
        mine = json.dumps(ticket).encode()
        if self._put(self._lock_key, mine, None) is None:
            raise KeyctlError(
                f"the state {self.where} is locked by {_describe(self._get(self._lock_key))}. If "
                "that run has ended, release the lock with `keyctl state unlock`."
            )
        try:
            yield
        finally:
            try:
                # After a forced unlock, the lock that stands there is someone else's.
                if (held := self._get(self._lock_key)) and held.data == mine:
                    self._delete(held)
            except KeyctlError as error:
                self._reporter.note(f"warning: {error} Run `keyctl state unlock`.")

    def unlock(self) -> str:
        held = self._get(self._lock_key)
        if held is None:
            return f"The state {self.where} is not locked."
        self._delete(held)
        return f"Released the lock of {_describe(held)}."

    def _failure(self, verb: str, key: str, error: Exception) -> KeyctlError:
        return KeyctlError(f"cannot {verb} s3://{self._bucket}/{key}: {cite(error)}.")

    def _get(self, key: str) -> _Object | None:
        try:
            reply = self._client.get_object(Bucket=self._bucket, Key=key)
            return _Object(reply["Body"].read(), reply["ETag"])
        except aws.failures() as error:
            if aws.code(error) == "NoSuchKey":
                return None
            raise self._failure("read", key, error) from None

    def _put(self, key: str, data: bytes, replacing: str | None) -> str | None:
        """The new ETag, or None if the object is not the one expected."""
        condition: dict[str, Any] = {"IfMatch": replacing} if replacing else {"IfNoneMatch": "*"}
        try:
            return self._client.put_object(
                Bucket=self._bucket, Key=key, Body=data, ContentType="application/json", **condition
            )["ETag"]
        except aws.failures() as error:
            # When a reply is lost, the retry trips over the write that went through.
            with suppress(KeyctlError):
                if (stored := self._get(key)) and stored.data == data:
                    return stored.etag
            if aws.code(error) in _CONFLICTS:
                return None
            raise self._failure("write", key, error) from None

    def _delete(self, lock: _Object) -> None:
        try:
            self._client.delete_object(Bucket=self._bucket, Key=self._lock_key, IfMatch=lock.etag)
        except aws.failures() as error:
            if aws.code(error) != "NoSuchKey":
                raise self._failure("delete", self._lock_key, error) from None


def _holder() -> str:
    user = "unknown"
    with suppress(KeyError, OSError):
        user = getpass.getuser()
    job = os.environ.get("GITHUB_RUN_ID") or os.environ.get("CI_JOB_ID")
    return f"{user}@{socket.gethostname()}, pid {os.getpid()}" + (f", CI run {job}" if job else "")


def _describe(lock: _Object | None) -> str:
    with suppress(AttributeError, KeyError, TypeError, ValueError):
        ticket = json.loads(lock.data if lock else b"")
        age = clock.format_age(clock.now() - clock.parse_time(ticket["at"]))
        return f"{cite(ticket['holder'])}, taken {age} ago"
    return "an unknown holder"
