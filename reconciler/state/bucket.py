"""Conditional reads and writes of an S3 object."""

import os
import time
from contextlib import suppress
from datetime import datetime
from email.utils import parsedate_to_datetime
from typing import TYPE_CHECKING, Any

from reconciler.core import clock
from reconciler.core.errors import KeyctlError
from reconciler.core.masking import quote_masked
from reconciler.state.lease import Stored
from reconciler.system import aws

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

_UNEXPECTED = ("PreconditionFailed", "NoSuchKey")
_RACE = "ConditionalRequestConflict"  # Another request for the object was under way.
_UNSUPPORTED = ("NotImplemented", "InvalidArgument", "InvalidRequest", "BadRequest")
_SETTING = "KEYCTL_S3_ENCRYPTION"
RACE_PAUSES: tuple[float, ...] = (0.1, 0.3, 1.0, 2.0)


def _server_time(reply: Any) -> datetime:
    with suppress(KeyError, TypeError, ValueError):
        return parsedate_to_datetime(reply["ResponseMetadata"]["HTTPHeaders"]["date"])
    return clock.now()


def _encryption() -> dict[str, str]:
    """For a bucket whose policy demands the header: AES256, aws:kms, or a KMS key's ID."""
    setting = os.environ.get(_SETTING, "").strip()
    if setting in ("", "AES256", "aws:kms", "aws:kms:dsse"):
        return {"ServerSideEncryption": setting} if setting else {}
    return {"ServerSideEncryption": "aws:kms", "SSEKMSKeyId": setting}


class S3Object:
    def __init__(self, client: "S3Client", bucket: str, key: str) -> None:
        self._client, self._bucket, self._key = client, bucket, key

    def _failure(self, verb: str, error: Exception) -> KeyctlError:
        message = f"cannot {verb} s3://{self._bucket}/{self._key}: {quote_masked(error)}."
        if verb == "write" and aws.code(error) == "AccessDenied":
            message += f" If the bucket demands encryption, set {_SETTING} to AES256, aws:kms "
            message += "or a KMS key's ID."
        return KeyctlError(message)

    def get(self) -> Stored | None:
        try:
            reply = self._client.get_object(Bucket=self._bucket, Key=self._key)
            return Stored(
                reply["Body"].read(), reply["ETag"], _server_time(reply) - reply["LastModified"]
            )
        except aws.failures() as error:
            if aws.code(error) == "NoSuchKey":
                return None
            raise self._failure("read", error) from None

    def _put(self, data: bytes, replacing: str | None) -> str:
        condition: dict[str, Any] = {"IfMatch": replacing} if replacing else {"IfNoneMatch": "*"}
        condition |= _encryption()
        pauses = list(RACE_PAUSES)
        while True:
            try:
                return self._client.put_object(
                    Bucket=self._bucket,
                    Key=self._key,
                    Body=data,
                    ContentType="application/json",
                    **condition,
                )["ETag"]
            except aws.failures() as error:
                if aws.code(error) != _RACE or not pauses:
                    raise
            time.sleep(pauses.pop(0))

    def put(self, data: bytes, replacing: str | None) -> str | None:
        """The new ETag, or None if the object is not the one expected."""
        try:
            return self._put(data, replacing)
        except aws.failures() as error:
            # When a reply is lost, the retry trips over the write that went through.
            with suppress(KeyctlError):
                if (stored := self.get()) and stored.data == data:
                    return stored.version
            if aws.code(error) in _UNEXPECTED:
                return None
            raise self._failure("write", error) from None

    def check_conditions(self, data: bytes) -> None:
        """Write what the object holds already, under conditions that are false."""
        for header, replacing in (("If-None-Match", None), ("If-Match", f'"{"0" * 32}"')):
            try:
                self._put(data, replacing)
            except aws.failures() as error:
                if aws.code(error) not in _UNEXPECTED:
                    raise self._failure("write", error) from None
            else:
                raise KeyctlError(
                    f"the store of s3://{self._bucket} ignores {header} on a write, so two runs "
                    "could overwrite each other's state. Use a store that has conditional writes."
                )

    def delete(self, version: str) -> bool:
        """False if another version has taken its place, which stays."""
        condition: dict[str, Any] = {"IfMatch": version}
        pauses = list(RACE_PAUSES)
        while True:
            try:
                self._client.delete_object(Bucket=self._bucket, Key=self._key, **condition)
            except aws.failures() as error:
                # When a reply is lost, the retry can meet the next run's object.
                if (stored := self.get()) is None or stored.version != version:
                    return stored is None
                if aws.code(error) == _RACE and pauses:
                    time.sleep(pauses.pop(0))
                elif aws.code(error) in _UNSUPPORTED and condition:
                    condition = {}  # The read above has to stand in for the condition.
                else:
                    raise self._failure("delete", error) from None
            else:
                return True
