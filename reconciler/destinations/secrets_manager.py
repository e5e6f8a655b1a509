"""Delivers a credential to a secret in AWS Secrets Manager."""

import hashlib
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

from reconciler.core.errors import KeyctlError
from reconciler.destinations import aws_access
from reconciler.destinations.names import NameTooLong, fits_pattern
from reconciler.destinations.store import AMONG_OTHERS, SecretStore, once_per_run
from reconciler.destinations.store_versions import MISSING_SECRET, SecretVersion, to_text
from reconciler.model.credential import StoreLocation
from reconciler.model.destination import DeliveryContext
from reconciler.model.hosted_secret import OutOfUse
from reconciler.model.keys import Json
from reconciler.system import aws
from reconciler.system.trust import TrustError

if TYPE_CHECKING:
    from mypy_boto3_secretsmanager import SecretsManagerClient

_NOT_FOUND = "ResourceNotFoundException"
_PURPOSE = "an `awsSecretsManager` destination"
_ACCOUNT_CACHE_KEY = "aws account"
_ARN_ACCOUNT_INDEX = 4  # arn:aws:secretsmanager:REGION:ACCOUNT:secret:NAME
_MAX_VERSION_ID_LENGTH = 64


def _read_secret_name(text: str) -> str:
    """Validate the name of a secret in AWS Secrets Manager, and return it unchanged."""
    if not fits_pattern("[A-Za-z0-9/_+=.@-]+", text):
        raise ValueError(
            "must be a secret's name, not its ARN. Use only letters, digits and the characters "
            "/_+=.@-."
        )
    if not fits_pattern(".{1,512}", text):
        raise NameTooLong("is too long. AWS takes up to 512 characters in a secret's name.")
    return text


def _read_region(text: str) -> str:
    if not re.fullmatch("[a-z]{2,4}(-[a-z]+){1,2}-[0-9]", text):
        raise ValueError("is not an AWS region such as eu-west-1.")
    return text


def _read_account(text: str) -> str:
    if not re.fullmatch("[0-9]{12}", text):
        raise ValueError("is not an AWS account ID, which has 12 digits.")
    return text


@dataclass(frozen=True)
class AwsSecret(SecretStore):
    """A Secrets Manager secret whose value is a JSON object."""

    kind = "awsSecretsManager"
    extra = "aws"
    ci_access = aws_access.CI_ACCESS
    service_name = "AWS Secrets Manager"
    setting_readers = (
        ("name", _read_secret_name),
        ("region", _read_region),
        ("account", _read_account),
    )
    location_settings = ("region", "account")

    name: str

    @property
    def secret_name(self) -> str:
        return self.name

    @property
    def read_permission(self) -> str:
        return "secretsmanager:GetSecretValue"

    def _client(self, context: DeliveryContext) -> "SecretsManagerClient":
        """Return this run's client for the secret's region, creating it on first use."""
        # If the CI job's sign-in to AWS failed, raise. boto3 would otherwise fall back on the
        # runner's own credentials, which may belong to another account.
        context.sign_ins.require_no_failure(self.ci_access)
        region = dict(self.location).get("region")
        client: SecretsManagerClient = once_per_run(
            context, f"aws {region}", lambda: aws.client("secretsmanager", _PURPOSE, region)
        )
        return client

    def current_location(self, context: DeliveryContext) -> StoreLocation:
        """Return the AWS region that a delivery would go to, and the account if it is known."""
        region = self._client(context).meta.region_name
        account = self._find_account(context, region)
        if account:
            return (("account", account), ("region", region))
        return (("region", region),)

    def _find_account(self, context: DeliveryContext, region: str) -> str | None:
        """Return the ID of the AWS account that this run uses, or None if AWS does not say.

        The ID is part of the secret's ARN. If the secret does not exist yet, ask AWS's identity
        service, STS. The answer is cached for the whole run.
        """
        run_cache = context.clients
        known_account: str | None = run_cache.get(_ACCOUNT_CACHE_KEY)
        if known_account:
            return known_account

        arn = self._fetch_metadata(context).get("ARN")  # Only a secret that exists has an ARN.
        if arn:
            run_cache[_ACCOUNT_CACHE_KEY] = arn.split(":")[_ARN_ACCOUNT_INDEX]
        elif _ACCOUNT_CACHE_KEY not in run_cache:
            # Cache None first, so that STS is not asked again if this request fails.
            run_cache[_ACCOUNT_CACHE_KEY] = None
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
            raise KeyctlError(f"cannot use {self.label}: {aws.describe(error)}") from None

    def inspect_metadata(self, context: DeliveryContext) -> str:
        """Return the ID of the secret's current version, or "" if the secret has no version.

        Raise if the secret is scheduled for deletion. This does not read the secret's value.
        """
        metadata = self._fetch_metadata(context)
        if metadata.get("DeletedDate"):
            raise OutOfUse(
                f"{self.label} is scheduled for deletion",
                how_to_restore="Restore the secret in AWS.",
            )

        stages_by_version_id: dict[str, list[str]] = metadata.get("VersionIdsToStages") or {}
        for version_id, stages in stages_by_version_id.items():
            if "AWSCURRENT" in stages:
                return version_id
        return ""

    def may_replace_unread(
        self, context: DeliveryContext, version_id: str, new_key_id: str | None
    ) -> bool:
        """Tell whether an unreadable secret is new, or holds only a credential that keyctl wrote.

        keyctl starts the ID of each version that it writes with the API key's ID. So it recognizes
        its own version even if the run was killed before it could record the write.
        """
        is_new_secret = not version_id
        own_prefixes = _own_version_prefixes(context, new_key_id)
        return is_new_secret or any(version_id.startswith(prefix) for prefix in own_prefixes)

    def read_version(self, context: DeliveryContext) -> SecretVersion:
        """Read the version that Secrets Manager shows as current. A missing secret is empty."""
        client = self._client(context)
        try:
            reply = client.get_secret_value(SecretId=self.name)
        except aws.failures() as error:
            if aws.code(error) == _NOT_FOUND:
                return MISSING_SECRET
            if aws.code(error) == "InvalidRequestException":
                self.inspect_metadata(context)  # Raises if a scheduled deletion is the cause.
            is_denied = aws.code(error).startswith("AccessDenied")
            raise self.read_error(aws.describe(error), is_denied=is_denied) from None

        return SecretVersion.from_text(reply.get("SecretString"), reply["VersionId"])

    def write_version(
        self, context: DeliveryContext, key_id: str, content: Json, previous: SecretVersion | None
    ) -> str:
        """Write a new version of the secret, and return the version's ID."""
        # A retry of the same write gets the same ID, so AWS does not store a second version.
        version_id = _make_version_id(key_id, previous)
        self._put_or_create(context, to_text(content), version_id)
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
            raise self.write_error(
                aws.describe(error), surely_changed_nothing=_proves_nothing_was_written(error)
            ) from None


def _own_version_prefixes(context: DeliveryContext, new_key_id: str | None) -> list[str]:
    """List the prefixes of the version IDs that keyctl may overwrite in an unreadable AWS secret.

    When keyctl stores an API key, it begins the new version's ID with that key's ID. So the IDs of
    the keys that it has stored identify its own versions.
    """
    prefixes: list[str] = []

    # If keyctl's last write kept other people's fields, even its own versions must not be erased.
    secret_has_other_peoples_fields = context.ownership.last_write_marker == AMONG_OTHERS
    if not secret_has_other_peoples_fields:
        prefixes.extend(context.ownership.key_ids)

    # keyctl must always be able to retry the write of the key that it is storing now.
    if new_key_id is not None:
        prefixes.append(new_key_id)
    return prefixes


def _make_version_id(key_id: str, previous: SecretVersion | None) -> str:
    """Choose the ID of the secret's next version, from the key and the version that it replaces.

    A fixed ID makes boto3's retries harmless. It begins with the key's ID, so that a run which
    may not read the secret can still tell whose version it is.
    """
    previous_id = previous.version_id if previous else ""
    previous_hash = hashlib.sha256(previous_id.encode()).hexdigest()
    return f"{key_id}-{previous_hash}"[:_MAX_VERSION_ID_LENGTH]


def _proves_nothing_was_written(error: BaseException) -> bool:
    """Tell whether an error from AWS proves that a write did not take effect.

    A 4xx status means that AWS refused the request. But if boto3 retried, an earlier attempt may
    have succeeded although its reply was lost.
    """
    if isinstance(error, TrustError):
        return True  # The request was never sent.

    response = getattr(error, "response", None) or {}
    metadata = response.get("ResponseMetadata", {})
    is_client_error = 400 <= metadata.get("HTTPStatusCode", 0) < 500
    was_retried = bool(metadata.get("RetryAttempts"))
    return is_client_error and not was_retried
