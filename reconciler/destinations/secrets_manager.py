"""An AWS Secrets Manager secret."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import cite
from reconciler.model.destination import Credential, Destination, Held, Site, Unclear, held_in
from reconciler.system import aws

if TYPE_CHECKING:
    from mypy_boto3_secretsmanager import SecretsManagerClient

_MISSING = "ResourceNotFoundException"


def _client(site: Site) -> "SecretsManagerClient":
    if "aws" not in site.clients:
        site.clients["aws"] = aws.client("secretsmanager", "an `awsSecretsManager` destination")
    client: SecretsManagerClient = site.clients["aws"]
    return client


@dataclass(frozen=True)
class AwsSecret(Destination):
    kind = "awsSecretsManager"
    name: str

    @classmethod
    def read(cls, settings: Any, handle: str) -> Self:
        return cls(settings["name"])

    def settings(self) -> object:
        return {"name": self.name}

    @property
    def label(self) -> str:
        return f"AWS Secrets Manager {self.name}"

    def check(self, site: Site) -> None:
        client = _client(site)
        try:
            if client.describe_secret(SecretId=self.name).get("DeletedDate"):
                raise KeyctlError(f"{self.label} is scheduled for deletion. Restore it first.")
        except aws.failures() as error:
            if aws.code(error) != _MISSING:
                raise KeyctlError(f"cannot use {self.label}: {cite(error)}.") from None

    def deliver(self, site: Site, credential: Credential) -> None:
        # The key's ID is the version's ID, which makes boto3's retries harmless.
        text, token = credential.encode().decode().rstrip(), credential.id.ljust(32, "0")[:64]
        client = _client(site)
        try:
            try:
                client.put_secret_value(
                    SecretId=self.name, SecretString=text, ClientRequestToken=token
                )
            except client.exceptions.ResourceNotFoundException:
                client.create_secret(Name=self.name, SecretString=text, ClientRequestToken=token)
        except aws.failures() as error:
            reply = (getattr(error, "response", None) or {}).get("ResponseMetadata", {})
            # After a retry, a refusal says nothing about the attempt before it.
            refused = 400 <= reply.get("HTTPStatusCode", 0) < 500 and not reply.get("RetryAttempts")
            kind = KeyctlError if refused else Unclear
            raise kind(f"cannot write {self.label}: {cite(error)}.") from None

    def held(self, site: Site) -> Held | None:
        client = _client(site)
        try:
            return held_in(client.get_secret_value(SecretId=self.name).get("SecretString"))
        except aws.failures() as error:
            if aws.code(error) == _MISSING:
                return None
            raise Unclear(f"cannot read {self.label}: {cite(error)}.") from None
