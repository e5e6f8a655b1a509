"""Conditional reads and writes of an S3 object."""

import os
import time
from datetime import datetime
from email.utils import parsedate_to_datetime
from typing import TYPE_CHECKING, Any

from reconciler.core import clock
from reconciler.core.errors import KeyctlError
from reconciler.state.lock import StoredObject
from reconciler.system import aws

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

# S3's error codes.
_CONDITION_FAILED_CODES = ("PreconditionFailed", "NoSuchKey")
_RACE_CODE = "ConditionalRequestConflict"  # Another request for the object was under way.
_CONDITION_UNSUPPORTED_CODES = ("NotImplemented", "InvalidArgument", "InvalidRequest", "BadRequest")

_ENCRYPTION_VARIABLE = "KEYCTL_S3_ENCRYPTION"
_WRONG_ETAG = '"' + "0" * 32 + '"'
RACE_PAUSES: tuple[float, ...] = (0.1, 0.3, 1.0, 2.0)  # Seconds before each retry after a race.


def _server_time(reply: Any) -> datetime:
    """Return the time in an S3 reply's Date header, or this machine's time if it has none."""
    try:
        return parsedate_to_datetime(reply["ResponseMetadata"]["HTTPHeaders"]["date"])
    except (KeyError, TypeError, ValueError):
        return clock.now()


def _encryption_arguments() -> dict[str, str]:
    """Return the `put_object` arguments for the encryption that the environment asks for.

    Some buckets have a policy that demands them. The variable holds an algorithm or a KMS key's ID.
    """
    setting = os.environ.get(_ENCRYPTION_VARIABLE, "").strip()
    if not setting:
        return {}
    if setting in ("AES256", "aws:kms", "aws:kms:dsse"):
        return {"ServerSideEncryption": setting}
    return {"ServerSideEncryption": "aws:kms", "SSEKMSKeyId": setting}


class S3Object:
    """One object in a bucket, which is changed only if it has the version (ETag) expected."""

    def __init__(self, client: "S3Client", bucket: str, key: str) -> None:
        self._client = client
        self._bucket = bucket
        self._key = key

    def get(self) -> StoredObject | None:
        """Read the S3 object with its version and age, or return None if it does not exist."""
        try:
            reply = self._client.get_object(Bucket=self._bucket, Key=self._key)
            return StoredObject(
                data=reply["Body"].read(),
                version=reply["ETag"],
                age=_server_time(reply) - reply["LastModified"],
            )
        except aws.failures() as error:
            if aws.code(error) == "NoSuchKey":
                return None
            raise self._request_error("read", error) from None

    def put(self, data: bytes, replacing: str | None) -> str | None:
        """Write the S3 object unless someone else has changed it, and return its new ETag.

        `replacing` is the ETag that the object must have, or None if the object must not exist yet.
        Return None if that condition does not hold.
        """
        try:
            return self._put_conditionally(data, replacing)
        except aws.failures() as error:
            # The write may have worked despite the error: boto3 retries after a lost reply, and
            # that retry fails. So check whether the object now holds the data.
            etag = self._etag_if_holding(data)
            if etag is not None:
                return etag
            if aws.code(error) in _CONDITION_FAILED_CODES:
                return None
            raise self._request_error("write", error) from None

    def require_conditional_writes(self, current_data: bytes) -> None:
        """Raise an error if the S3 service ignores the conditional headers that locking relies on.

        The test is to send writes whose conditions are false, which the service must reject. They
        carry the object's current data, so they do no harm if the service accepts them.
        """
        # None claims that the object does not exist, and _WRONG_ETAG that it has other content.
        false_conditions = {"If-None-Match": None, "If-Match": _WRONG_ETAG}
        for header, expected_etag in false_conditions.items():
            try:
                self._put_conditionally(current_data, replacing=expected_etag)
            except aws.failures() as error:
                if aws.code(error) in _CONDITION_FAILED_CODES:
                    continue
                raise self._request_error("write", error) from None

            # The service accepted a write that it should have rejected.
            raise KeyctlError(
                f"the storage service of s3://{self._bucket} ignores the {header} header on a "
                "write, so two runs could overwrite each other's state. Use a service that "
                "supports conditional writes."
            )

    def delete(self, version: str) -> bool:
        """Delete the S3 object if its ETag is still `version`.

        Return True if the object is gone, and False if someone has written another version.
        """
        condition: dict[str, Any] = {"IfMatch": version}
        retry_pauses = list(RACE_PAUSES)
        while True:
            try:
                self._client.delete_object(Bucket=self._bucket, Key=self._key, **condition)
                return True
            except aws.failures() as error:
                # The delete may have worked despite the error: boto3 retries after a lost reply,
                # and that retry fails. So look at what is stored now.
                stored = self.get()
                if stored is None:
                    return True
                if stored.version != version:
                    return False

                if aws.code(error) == _RACE_CODE and retry_pauses:
                    time.sleep(retry_pauses.pop(0))  # Another request was using the object.
                elif aws.code(error) in _CONDITION_UNSUPPORTED_CODES and condition:
                    # The version was just checked above, so try again without the condition.
                    condition = {}
                else:
                    raise self._request_error("delete", error) from None

    def _put_conditionally(self, data: bytes, replacing: str | None) -> str:
        """Write the S3 object unless someone else has changed it, and return its new ETag.

        `replacing` is the ETag that the object must have, or None if the object must not exist yet.
        A write that collides with another request is retried after a pause.
        """
        condition: dict[str, Any] = {"IfMatch": replacing} if replacing else {"IfNoneMatch": "*"}
        encryption: dict[str, Any] = _encryption_arguments()
        retry_pauses = list(RACE_PAUSES)
        while True:
            try:
                reply = self._client.put_object(
                    Bucket=self._bucket,
                    Key=self._key,
                    Body=data,
                    ContentType="application/json",
                    **condition,
                    **encryption,
                )
                return reply["ETag"]
            except aws.failures() as error:
                if aws.code(error) != _RACE_CODE or not retry_pauses:
                    raise
            time.sleep(retry_pauses.pop(0))

    def _etag_if_holding(self, data: bytes) -> str | None:
        """Return the S3 object's ETag if it can be read and holds exactly `data`, or else None."""
        try:
            stored = self.get()
        except KeyctlError:
            return None

        if stored is not None and stored.data == data:
            return stored.version
        return None

    def _request_error(self, verb: str, error: Exception) -> KeyctlError:
        """Turn the failure to read, write or delete the S3 object into an error for the user."""
        message = f"cannot {verb} s3://{self._bucket}/{self._key}: {aws.describe(error)}"
        if verb == "write" and aws.code(error) == "AccessDenied":
            message += (
                f" If the bucket demands encryption, set {_ENCRYPTION_VARIABLE} to AES256, aws:kms "
                "or a KMS key's ID."
            )
        return KeyctlError(message)
