"""An AWS Secrets Manager secret."""

import hashlib
import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import cite
from reconciler.destinations.shared import AMONG_OTHERS, SharedSecret, Stored
from reconciler.model.destination import Site, Unclear, Unreadable
from reconciler.model.keys import Json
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
class AwsSecret(SharedSecret):
    kind = "awsSecretsManager"
    extra = "aws"
    name: str

    @classmethod
    def read(cls, settings: Any, handle: str) -> Self:
        return cls(settings["name"], **cls.options(settings))

    def settings(self) -> object:
        return {"name": self.name}

    @property
    def label(self) -> str:
        return f"AWS Secrets Manager {self.name}"

    def _describe(self, site: Site) -> Json:
        client = _client(site)
        try:
            return dict(client.describe_secret(SecretId=self.name))
        except aws.failures() as error:
            if aws.code(error) == _MISSING:
                return {}
            raise KeyctlError(f"cannot use {self.label}: {cite(error)}.") from None

    def check(self, site: Site) -> None:
        if self._describe(site).get("DeletedDate"):
            raise KeyctlError(f"{self.label} is scheduled for deletion. Restore it first.")

    def check_unread(self, site: Site, *also: str) -> None:
        versions = self._describe(site).get("VersionIdsToStages") or {}
        own = () if site.account.stamp == AMONG_OTHERS else site.account.key_ids
        for version, stages in versions.items():
            if "AWSCURRENT" in stages and not version.startswith((*own, *also)):
                raise self.unread_refusal("secretsmanager:GetSecretValue")

    def fetch(self, site: Site) -> Stored:
        client = _client(site)
        try:
            reply = client.get_secret_value(SecretId=self.name)
        except aws.failures() as error:
            if aws.code(error) == _MISSING:
                return Stored({}, "")
            kind = Unreadable if aws.code(error).startswith("AccessDenied") else KeyctlError
            raise kind(f"cannot read {self.label}: {cite(error)}.") from None
        try:
            content = json.loads(reply["SecretString"].strip() or "{}")
        except (KeyError, ValueError, RecursionError):
            content = None
        return Stored(content if isinstance(content, dict) else None, reply["VersionId"])

    def store(self, site: Site, key_id: str, content: Json, over: Stored | None) -> str:
        if over is None and not self.overwrite:
            self.check_unread(site, key_id)
        # A version's ID makes boto3's retries harmless. It begins with the key's ID, which shows
        # whose version it is to a run that may not read it.
        follows = hashlib.sha256((over.version if over else "").encode()).hexdigest()
        text, token = json.dumps(content, ensure_ascii=False), f"{key_id}-{follows}"[:64]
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
        return token
