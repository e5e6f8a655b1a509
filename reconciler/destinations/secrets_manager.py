"""An AWS Secrets Manager secret."""

import hashlib
import json
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import cite
from reconciler.destinations.shared import AMONG_OTHERS, SharedSecret, Version
from reconciler.model.destination import Context, Unclear, Unreadable
from reconciler.model.keys import Json
from reconciler.system import aws

if TYPE_CHECKING:
    from mypy_boto3_secretsmanager import SecretsManagerClient

_MISSING = "ResourceNotFoundException"


def _client(context: Context) -> "SecretsManagerClient":
    if "aws" not in context.clients:
        context.clients["aws"] = aws.client("secretsmanager", "an `awsSecretsManager` destination")
    client: SecretsManagerClient = context.clients["aws"]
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

    @property
    def read_permission(self) -> str:
        return "secretsmanager:GetSecretValue"

    def _describe(self, context: Context) -> Json:
        client = _client(context)
        try:
            return dict(client.describe_secret(SecretId=self.name))
        except aws.failures() as error:
            if aws.code(error) == _MISSING:
                return {}
            raise KeyctlError(f"cannot use {self.label}: {cite(error)}.") from None

    def check(self, context: Context) -> None:
        if self._describe(context).get("DeletedDate"):
            raise KeyctlError(f"{self.label} is scheduled for deletion. Restore it first.")

    def check_unread(self, context: Context, *also: str) -> None:
        versions = self._describe(context).get("VersionIdsToStages") or {}
        own = () if context.ownership.stamp == AMONG_OTHERS else context.ownership.key_ids
        for version, stages in versions.items():
            if "AWSCURRENT" in stages and not version.startswith((*own, *also)):
                raise self.unread_refusal()

    def fetch(self, context: Context) -> Version:
        client = _client(context)
        try:
            reply = client.get_secret_value(SecretId=self.name)
        except aws.failures() as error:
            if aws.code(error) == _MISSING:
                return Version({}, "")
            kind = Unreadable if aws.code(error).startswith("AccessDenied") else KeyctlError
            raise kind(f"cannot read {self.label}: {cite(error)}.") from None
        try:
            content = json.loads(reply["SecretString"].strip() or "{}")
        except (KeyError, ValueError, RecursionError):
            content = None
        return Version(content if isinstance(content, dict) else None, reply["VersionId"])

    def store(self, context: Context, key_id: str, content: Json, over: Version | None) -> str:
        if over is None and not self.overwrite:
            self.check_unread(context, key_id)
        # A version's ID makes boto3's retries harmless. It begins with the key's ID, which shows
        # whose version it is to a run that may not read it.
        follows = hashlib.sha256((over.version if over else "").encode()).hexdigest()
        text, token = json.dumps(content, ensure_ascii=False), f"{key_id}-{follows}"[:64]
        client = _client(context)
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
