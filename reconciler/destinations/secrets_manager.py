"""Delivers a credential to a secret in AWS Secrets Manager."""

import hashlib
import json
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import quote_masked
from reconciler.destinations.shared import AMONG_OTHERS, SecretVersion, SharedSecret
from reconciler.model.credential import StoreLocation
from reconciler.model.destination import ContentUnknown, DeliveryContext, Unreadable
from reconciler.model.keys import Json
from reconciler.system import aws

if TYPE_CHECKING:
    from mypy_boto3_secretsmanager import SecretsManagerClient

# The pauses, in seconds, between the reads that wait for a write to become visible.
LAG_PAUSES: tuple[float, ...] = (0.1, 0.2, 0.4, 0.8, 1.5, 3.0)

_NOT_FOUND = "ResourceNotFoundException"
_PURPOSE = "an `awsSecretsManager` destination"
_ACCOUNT_CACHE_KEY = "aws account"
_ARN_ACCOUNT_INDEX = 4  # arn:aws:secretsmanager:REGION:ACCOUNT:secret:NAME
_MAX_VERSION_ID_LENGTH = 64


@dataclass(frozen=True)
class AwsSecret(SharedSecret):
    """A Secrets Manager secret whose value is a JSON object."""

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
        return self._label_with_location(f"AWS Secrets Manager {self.name}")

    @property
    def read_permission(self) -> str:
        return "secretsmanager:GetSecretValue"

    def _client(self, context: DeliveryContext) -> "SecretsManagerClient":
        """Return this run's client for the secret's region, creating it on first use."""
        region = dict(self.location).get("region")
        cache_key = f"aws {region}"
        if cache_key not in context.clients:
            context.clients[cache_key] = aws.client("secretsmanager", _PURPOSE, region)

        client: SecretsManagerClient = context.clients[cache_key]
        return client

    def current_location(self, context: DeliveryContext) -> StoreLocation:
        """Return the AWS region that a delivery would go to, and the account if it is known."""
        region = self._client(context).meta.region_name
        account = self._find_account(context, region)
        if account:
            return (("account", account), ("region", region))
        return (("region", region),)

    def _find_account(self, context: DeliveryContext, region: str) -> str | None:
        """Find out which AWS account this run uses, from the secret's ARN or else from STS.

        Return None if neither tells. Once found, the account is remembered for the whole run.
        """
        run_cache = context.clients
        known_account: str | None = run_cache.get(_ACCOUNT_CACHE_KEY)
        if known_account:
            return known_account

        arn = self._fetch_metadata(context).get("ARN")  # Only a secret that exists has an ARN.
        if arn:
            run_cache[_ACCOUNT_CACHE_KEY] = arn.split(":")[_ARN_ACCOUNT_INDEX]
        elif _ACCOUNT_CACHE_KEY not in run_cache:
            run_cache[_ACCOUNT_CACHE_KEY] = None  # Keeps STS from being asked again if it fails.
            with suppress(*aws.failures()):
                identity = aws.client("sts", _PURPOSE, region).get_caller_identity()
                run_cache[_ACCOUNT_CACHE_KEY] = identity["Account"]

        account: str | None = run_cache[_ACCOUNT_CACHE_KEY]
        return account

    def _fetch_metadata(self, context: DeliveryContext) -> Json:
        """Describe the secret without reading its value. The result is empty if there is none."""
        client = self._client(context)
        try:
            return dict(client.describe_secret(SecretId=self.name))
        except aws.failures() as error:
            if aws.code(error) == _NOT_FOUND:
                return {}
            raise KeyctlError(f"cannot use {self.label}: {quote_masked(error)}.") from None

    def check_writable(self, context: DeliveryContext) -> None:
        """Raise if keyctl cannot reach the secret, or if it is scheduled for deletion."""
        if self._fetch_metadata(context).get("DeletedDate"):
            raise KeyctlError(
                f"{self.label} is scheduled for deletion. Restore the secret in AWS first."
            )

    def check_overwrite_without_reading(
        self, context: DeliveryContext, new_key_id: str | None = None
    ) -> None:
        """Raise unless the secret's current version, if any, holds only keyctl's credential.

        keyctl may not read the value, so it goes by the version's ID: the ID of each version that
        it writes begins with the ID of the key. `new_key_id` is the key that is being delivered.
        """
        stages_by_version_id = self._fetch_metadata(context).get("VersionIdsToStages") or {}
        replaceable_key_ids = _keys_safe_to_overwrite(context, new_key_id)

        for version_id, stages in stages_by_version_id.items():
            is_replaceable = any(version_id.startswith(key_id) for key_id in replaceable_key_ids)
            if "AWSCURRENT" in stages and not is_replaceable:
                raise self._unreadable_content_error()

    def _versions_known_to_run(self, context: DeliveryContext) -> list[SecretVersion]:
        """Return the list of the versions that this run has replaced or written, oldest first."""
        history: list[SecretVersion] = context.clients.setdefault(f"versions of {self.label}", [])
        return history

    def fetch(self, context: DeliveryContext) -> SecretVersion:
        """Return the secret's latest version, even if Secrets Manager does not show it yet.

        A read can lag behind a write. So this run remembers each version that it replaced or wrote.
        If a read shows any of those, the latest version is the one that this run wrote last.
        """
        visible = self._read_version(context)
        replaced_or_written = self._versions_known_to_run(context)
        if any(version.version_id == visible.version_id for version in replaced_or_written):
            return replaced_or_written[-1]
        return visible

    def _wait_until_visible(self, context: DeliveryContext, written_id: str) -> None:
        """Wait a few seconds at most for reads to show the version that was just written.

        The next run knows nothing of this run's writes, and must not read an earlier version. The
        write itself has succeeded, so a read that fails only ends the wait.
        """
        with suppress(KeyctlError):
            for pause in LAG_PAUSES:
                visible_id = self._read_version(context).version_id
                if visible_id == written_id:
                    return

                earlier_versions = self._versions_known_to_run(context)
                read_is_lagging = any(old.version_id == visible_id for old in earlier_versions)
                if not read_is_lagging:
                    return  # This run never saw that version, so someone else has written since.
                time.sleep(pause)

    def _read_version(self, context: DeliveryContext) -> SecretVersion:
        """Read the version that Secrets Manager shows as current. A missing secret is empty."""
        client = self._client(context)
        try:
            reply = client.get_secret_value(SecretId=self.name)
        except aws.failures() as error:
            if aws.code(error) == _NOT_FOUND:
                return SecretVersion(content={}, version_id="")

            message = f"cannot read {self.label}: {quote_masked(error)}."
            if aws.code(error).startswith("AccessDenied"):
                raise Unreadable(message) from None
            raise KeyctlError(message) from None

        content = _parse_json_object(reply.get("SecretString"))
        return SecretVersion(content, reply["VersionId"])

    def store(
        self, context: DeliveryContext, key_id: str, content: Json, previous: SecretVersion | None
    ) -> str:
        """Write a new version of the secret, and return the version's ID.

        `previous` is the version that was read, or None if keyctl may not read the secret.
        """
        if previous is None and not self.overwrite:
            self.check_overwrite_without_reading(context, new_key_id=key_id)

        # A retry of the same write gets the same ID, so AWS does not store a second version.
        version_id = _make_version_id(key_id, previous)
        self._put_or_create(context, json.dumps(content, ensure_ascii=False), version_id)

        if previous is not None:
            # Reads can lag behind a write, so remember this one and wait for it to show.
            known_versions = self._versions_known_to_run(context)
            known_versions.extend([previous, SecretVersion(content, version_id)])
            self._wait_until_visible(context, version_id)
        return version_id

    def _put_or_create(self, context: DeliveryContext, text: str, version_id: str) -> None:
        """Store text as a new version of the secret, creating the secret if it does not exist."""
        client = self._client(context)
        try:
            try:
                client.put_secret_value(
                    SecretId=self.name, SecretString=text, ClientRequestToken=version_id
                )
            except client.exceptions.ResourceNotFoundException:
                client.create_secret(
                    Name=self.name, SecretString=text, ClientRequestToken=version_id
                )
        except aws.failures() as error:
            message = f"cannot write {self.label}: {quote_masked(error)}."
            if _proves_nothing_was_written(error):
                raise KeyctlError(message) from None
            raise ContentUnknown(message) from None


def _keys_safe_to_overwrite(context: DeliveryContext, new_key_id: str | None) -> list[str]:
    """Return the IDs of the keys whose version of a secret keyctl may replace without reading it.

    The keys that were delivered earlier qualify only if the secret holds no other fields, because
    a write without a read would erase those.
    """
    key_ids: list[str] = []
    secret_has_other_fields = context.ownership.last_write_marker == AMONG_OTHERS
    if not secret_has_other_fields:
        key_ids.extend(context.ownership.key_ids)
    if new_key_id is not None:
        # An earlier attempt at this same delivery may have written the new key already.
        key_ids.append(new_key_id)
    return key_ids


def _parse_json_object(text: str | None) -> Json | None:
    """Parse a secret's text as a JSON object, or return None. Blank text is an empty object."""
    if text is None:
        return None  # The secret is binary.

    try:
        content = json.loads(text.strip() or "{}")
    except (ValueError, RecursionError):
        return None
    return content if isinstance(content, dict) else None


def _make_version_id(key_id: str, previous: SecretVersion | None) -> str:
    """Choose the ID of the secret's next version, from the key and the version that it replaces.

    A fixed ID makes boto3's retries harmless. It begins with the key's ID, so that a run which
    may not read the secret can still tell whose version it is.
    """
    previous_id = previous.version_id if previous else ""
    previous_hash = hashlib.sha256(previous_id.encode()).hexdigest()
    return f"{key_id}-{previous_hash}"[:_MAX_VERSION_ID_LENGTH]


def _proves_nothing_was_written(error: BaseException) -> bool:
    """Tell whether AWS refused a write at the first attempt.

    After a retry, a refusal says nothing about the attempt before it.
    """
    response = getattr(error, "response", None) or {}
    metadata = response.get("ResponseMetadata", {})
    is_client_error = 400 <= metadata.get("HTTPStatusCode", 0) < 500
    was_retried = bool(metadata.get("RetryAttempts"))
    return is_client_error and not was_retried
