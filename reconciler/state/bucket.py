"""Conditional reads and writes of S3 objects."""

import time
from contextlib import suppress
from datetime import datetime, timedelta
from email.utils import parsedate_to_datetime
from typing import TYPE_CHECKING, Any, NamedTuple

from reconciler.core import clock
from reconciler.core.errors import KeyctlError
from reconciler.core.masking import cite
from reconciler.system import aws

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

_UNEXPECTED = ("PreconditionFailed", "NoSuchKey")
_RACE = "ConditionalRequestConflict"  # Another request for the object was under way.
_UNSUPPORTED = ("NotImplemented", "InvalidArgument", "InvalidRequest", "BadRequest")
RACE_PAUSES: tuple[float, ...] = (0.1, 0.3, 1.0, 2.0)


class S3Object(NamedTuple):
    data: bytes
    etag: str
    age: timedelta  # Since it was written, by the store's clock alone.


def _server_time(reply: Any) -> datetime:
    with suppress(KeyError, TypeError, ValueError):
        return parsedate_to_datetime(reply["ResponseMetadata"]["HTTPHeaders"]["date"])
    return clock.now()


class Bucket:
    def __init__(self, name: str) -> None:
        self._bucket = name
        self._client: S3Client = aws.client("s3", "an s3:// backend")

    def _failure(self, verb: str, key: str, error: Exception) -> KeyctlError:
        return KeyctlError(f"cannot {verb} s3://{self._bucket}/{key}: {cite(error)}.")

    def get(self, key: str) -> S3Object | None:
        try:
            reply = self._client.get_object(Bucket=self._bucket, Key=key)
            return S3Object(
                reply["Body"].read(), reply["ETag"], _server_time(reply) - reply["LastModified"]
            )
        except aws.failures() as error:
            if aws.code(error) == "NoSuchKey":
                return None
            raise self._failure("read", key, error) from None

    def _put(self, key: str, data: bytes, replacing: str | None) -> str:
        condition: dict[str, Any] = {"IfMatch": replacing} if replacing else {"IfNoneMatch": "*"}
        pauses = list(RACE_PAUSES)
        while True:
            try:
                return self._client.put_object(
                    Bucket=self._bucket,
                    Key=key,
                    Body=data,
                    ContentType="application/json",
                    **condition,
                )["ETag"]
            except aws.failures() as error:
                if aws.code(error) != _RACE or not pauses:
                    raise
            time.sleep(pauses.pop(0))

    def put(self, key: str, data: bytes, replacing: str | None) -> str | None:
        """The new ETag, or None if the object is not the one expected."""
        try:
            return self._put(key, data, replacing)
        except aws.failures() as error:
            # When a reply is lost, the retry trips over the write that went through.
            with suppress(KeyctlError):
                if (stored := self.get(key)) and stored.data == data:
                    return stored.etag
            if aws.code(error) in _UNEXPECTED:
                return None
            raise self._failure("write", key, error) from None

    def check_conditions(self, key: str, data: bytes) -> None:
        """Write what the object holds already, under conditions that are false."""
        for header, replacing in (("If-None-Match", None), ("If-Match", f'"{"0" * 32}"')):
            try:
                self._put(key, data, replacing)
            except aws.failures() as error:
                if aws.code(error) not in _UNEXPECTED:
                    raise self._failure("write", key, error) from None
            else:
                raise KeyctlError(
                    f"the store of s3://{self._bucket} ignores {header} on a write, so two runs "
                    "could overwrite each other's state. Use a store that has conditional writes."
                )

    def delete(self, key: str, etag: str) -> bool:
        """False if another version has taken its place, which stays."""
        condition: dict[str, Any] = {"IfMatch": etag}
        pauses = list(RACE_PAUSES)
        while True:
            try:
                self._client.delete_object(Bucket=self._bucket, Key=key, **condition)
            except aws.failures() as error:
                # When a reply is lost, the retry can meet the next run's object.
                if (stored := self.get(key)) is None or stored.etag != etag:
                    return stored is None
                if aws.code(error) == _RACE and pauses:
                    time.sleep(pauses.pop(0))
                elif aws.code(error) in _UNSUPPORTED and condition:
                    condition = {}  # The read above has to stand in for the condition.
                else:
                    raise self._failure("delete", key, error) from None
            else:
                return True
