"""Conditional reads and writes of S3 objects."""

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

_CONFLICTS = ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey")


class Stored(NamedTuple):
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

    def get(self, key: str) -> Stored | None:
        try:
            reply = self._client.get_object(Bucket=self._bucket, Key=key)
            return Stored(
                reply["Body"].read(), reply["ETag"], _server_time(reply) - reply["LastModified"]
            )
        except aws.failures() as error:
            if aws.code(error) == "NoSuchKey":
                return None
            raise self._failure("read", key, error) from None

    def put(self, key: str, data: bytes, replacing: str | None) -> str | None:
        """The new ETag, or None if the object is not the one expected."""
        condition: dict[str, Any] = {"IfMatch": replacing} if replacing else {"IfNoneMatch": "*"}
        try:
            return self._client.put_object(
                Bucket=self._bucket, Key=key, Body=data, ContentType="application/json", **condition
            )["ETag"]
        except aws.failures() as error:
            # When a reply is lost, the retry trips over the write that went through.
            with suppress(KeyctlError):
                if (stored := self.get(key)) and stored.data == data:
                    return stored.etag
            if aws.code(error) in _CONFLICTS:
                return None
            raise self._failure("write", key, error) from None

    def delete(self, key: str, etag: str) -> None:
        try:
            self._client.delete_object(Bucket=self._bucket, Key=key, IfMatch=etag)
        except aws.failures() as error:
            if aws.code(error) != "NoSuchKey":
                raise self._failure("delete", key, error) from None
