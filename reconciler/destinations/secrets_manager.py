"""An AWS Secrets Manager secret."""

import hashlib
import json
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import quote_masked
from reconciler.destinations.shared import AMONG_OTHERS, SharedSecret, Version
from reconciler.model.credential import StoreLocation
from reconciler.model.destination import ContentUnknown, DeliveryContext, Unreadable
from reconciler.model.keys import Json
from reconciler.system import aws

if TYPE_CHECKING:
    from mypy_boto3_secretsmanager import SecretsManagerClient

_MISSING = "ResourceNotFoundException"
_PURPOSE = "an `awsSecretsManager` destination"
LAG_PAUSES: tuple[float, ...] = (0.1, 0.2, 0.4, 0.8, 1.5, 3.0)  # Until a read shows a write.


@dataclass(frozen=True)
class AwsSecret(SharedSecret):
    kind = "awsSecretsManager"
    extra = "aws"
    name: str

    @classmethod
    def from_settings(cls, settings: Any, handle: str) -> Self:
        return cls(settings["name"], **cls.shared_options(settings))

    def settings(self) -> object:
        return {"name": self.name}

    @property
    def label(self) -> str:
        return self._labelled(f"AWS Secrets Manager {self.name}")

    def _client(self, context: DeliveryContext) -> "SecretsManagerClient":
        region = dict(self.location).get("region")
        if (name := f"aws {region}") not in context.clients:
            context.clients[name] = aws.client("secretsmanager", _PURPOSE, region)
        client: SecretsManagerClient = context.clients[name]
        return client

    def current_location(self, context: DeliveryContext) -> StoreLocation:
        region = self._client(context).meta.region_name
        if not context.clients.get("aws account") and (arn := self._describe(context).get("ARN")):
            context.clients["aws account"] = arn.split(":")[4]
        if "aws account" not in context.clients:
            context.clients["aws account"] = None
            with suppress(*aws.failures()):
                identity = aws.client("sts", _PURPOSE, region).get_caller_identity()
                context.clients["aws account"] = identity["Account"]
        account = context.clients["aws account"]
        return (*([("account", account)] if account else []), ("region", region))

    @property
    def read_permission(self) -> str:
        return "secretsmanager:GetSecretValue"

    def _describe(self, context: DeliveryContext) -> Json:
        client = self._client(context)
        try:
            return dict(client.describe_secret(SecretId=self.name))
        except aws.failures() as error:
            if aws.code(error) == _MISSING:
                return {}
            raise KeyctlError(f"cannot use {self.label}: {quote_masked(error)}.") from None

    def check_writable(self, context: DeliveryContext) -> None:
        if self._describe(context).get("DeletedDate"):
            raise KeyctlError(f"{self.label} is scheduled for deletion. Restore it first.")

    def check_unread(self, context: DeliveryContext, *also: str) -> None:
        versions = self._describe(context).get("VersionIdsToStages") or {}
        own = () if context.ownership.last_stamp == AMONG_OTHERS else context.ownership.key_ids
        for version, stages in versions.items():
            if "AWSCURRENT" in stages and not version.startswith((*own, *also)):
                raise self.unread_refusal()

    def _history(self, context: DeliveryContext) -> list[Version]:
        """The versions that this run has written, each after the one that it replaced."""
        history: list[Version] = context.clients.setdefault(f"versions of {self.label}", [])
        return history

    def fetch(self, context: DeliveryContext) -> Version:
        """A read can miss the last write, so one that this run has written over is not believed."""
        read, history = self._read(context), self._history(context)
        return history[-1] if any(read.version == each.version for each in history) else read

    def _await(self, context: DeliveryContext, version: str) -> None:
        """The next run has no history, and must not read an earlier version either."""
        with suppress(KeyctlError):
            for pause in LAG_PAUSES:
                read = self._read(context).version
                if read == version or all(read != each.version for each in self._history(context)):
                    return
                time.sleep(pause)

    def _read(self, context: DeliveryContext) -> Version:
        client = self._client(context)
        try:
            reply = client.get_secret_value(SecretId=self.name)
        except aws.failures() as error:
            if aws.code(error) == _MISSING:
                return Version({}, "")
            kind = Unreadable if aws.code(error).startswith("AccessDenied") else KeyctlError
            raise kind(f"cannot read {self.label}: {quote_masked(error)}.") from None
        try:
            content = json.loads(reply["SecretString"].strip() or "{}")
        except (KeyError, ValueError, RecursionError):
            content = None
        return Version(content if isinstance(content, dict) else None, reply["VersionId"])

    def store(
        self, context: DeliveryContext, key_id: str, content: Json, over: Version | None
    ) -> str:
        if over is None and not self.overwrite:
            self.check_unread(context, key_id)
        # A version's ID makes boto3's retries harmless. It begins with the key's ID, which shows
        # whose version it is to a run that may not read it.
        follows = hashlib.sha256((over.version if over else "").encode()).hexdigest()
        text, token = json.dumps(content, ensure_ascii=False), f"{key_id}-{follows}"[:64]
        client = self._client(context)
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
            kind = KeyctlError if refused else ContentUnknown
            raise kind(f"cannot write {self.label}: {quote_masked(error)}.") from None
        if over:
            self._history(context).extend((over, Version(content, token)))
            self._await(context, token)
        return token
