"""An AWS Secrets Manager secret."""

from typing import TYPE_CHECKING

from reconciler import aws
from reconciler.errors import KeyctlError
from reconciler.masking import cite
from reconciler.model.destinations import AwsSecret
from reconciler.secrets.sink import Credential, Held, Unclear, held_in

if TYPE_CHECKING:
    from mypy_boto3_secretsmanager import SecretsManagerClient

_MISSING = "ResourceNotFoundException"


class SecretsManagerSink:
    def __init__(self, destination: AwsSecret, client: "SecretsManagerClient") -> None:
        self.where = f"AWS Secrets Manager {destination.name}"
        self._name = destination.name
        self._client = client

    def check(self) -> None:
        try:
            if self._client.describe_secret(SecretId=self._name).get("DeletedDate"):
                raise KeyctlError(f"{self.where} is scheduled for deletion. Restore it first.")
        except aws.failures() as error:
            if aws.code(error) != _MISSING:
                raise KeyctlError(f"cannot use {self.where}: {cite(error)}.") from None

    def deliver(self, credential: Credential) -> None:
        # The key's ID is the version's ID, which makes boto3's retries harmless.
        text, token = credential.encode().decode().rstrip(), credential.id.ljust(32, "0")[:64]
        try:
            try:
                self._client.put_secret_value(
                    SecretId=self._name, SecretString=text, ClientRequestToken=token
                )
            except self._client.exceptions.ResourceNotFoundException:
                self._client.create_secret(
                    Name=self._name, SecretString=text, ClientRequestToken=token
                )
        except aws.failures() as error:
            reply = (getattr(error, "response", None) or {}).get("ResponseMetadata", {})
            # After a retry, a refusal says nothing about the attempt before it.
            refused = 400 <= reply.get("HTTPStatusCode", 0) < 500 and not reply.get("RetryAttempts")
            kind = KeyctlError if refused else Unclear
            raise kind(f"cannot write {self.where}: {cite(error)}.") from None

    def held(self) -> Held | None:
        try:
            return held_in(self._client.get_secret_value(SecretId=self._name).get("SecretString"))
        except aws.failures() as error:
            if aws.code(error) == _MISSING:
                return None
            raise Unclear(f"cannot read {self.where}: {cite(error)}.") from None
