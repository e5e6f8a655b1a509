"""Delivers a credential to the GitHub Actions secrets of a repository or of an environment."""

import base64
import os
import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self
from urllib.parse import quote as url_quote

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret
from reconciler.core.text import quote, quote_all
from reconciler.model.ci_access import CiAccess, JobVariable, PipelineFacts
from reconciler.model.credential import Credential, StoredValues
from reconciler.model.destination import (
    HANDLE_PLACEHOLDER,
    ContentUnknown,
    DeliveryContext,
    HalfWritten,
    Unreadable,
    read_field_map,
)
from reconciler.model.hosted_secret import WriteOnlySecret
from reconciler.model.keys import Json
from reconciler.system import extras
from reconciler.system.patience import Patience

if TYPE_CHECKING:
    from reconciler.system.github import GitHub

_DEFAULT_FIELDS = {"CLICKHOUSE_CLOUD_API_KEY": "keyId", "CLICKHOUSE_CLOUD_API_SECRET": "keySecret"}
_OWNER_AND_NAME = r"[\w-]+/(?!\.\.?$)[\w.-]+"
_SECRET_NAME = r"(?!GITHUB_)[A-Z_]\w*"
_NOT_FOUND = 404
_TOKEN = JobVariable("GH_TOKEN", is_secret=True, github_name="KEYCTL_GITHUB_TOKEN")


def _check_repository(repository: str) -> None:
    """Raise ValueError unless a repository is written OWNER/NAME. It may contain `{handle}`."""
    with_sample_handle = repository.replace(HANDLE_PLACEHOLDER, "x")
    if not re.fullmatch(_OWNER_AND_NAME, with_sample_handle, re.ASCII):
        raise ValueError(f"the repository {quote(repository, 60)} must be written OWNER/NAME.")


def _check_environment(environment: str) -> None:
    """Raise ValueError if the text cannot be the name of a GitHub environment."""
    is_only_dots = not environment.strip(".")
    if is_only_dots or not environment.isprintable():
        raise ValueError(f"{quote(environment, 60)} is not a valid name for a GitHub environment.")


def _normalize_secret_names(fields: dict[str, str]) -> dict[str, str]:
    """Put the secret names in `fields` in upper case. Raises ValueError if GitHub refuses one."""
    for name in fields:
        if not re.fullmatch(_SECRET_NAME, name, re.ASCII | re.IGNORECASE):
            raise ValueError(
                f"GitHub refuses the secret name {quote(name, 60)}. Use letters, digits and "
                "`_`, and begin with neither a digit nor GITHUB_."
            )

    upper_case_fields = {name.upper(): part for name, part in fields.items()}
    if len(upper_case_fields) < len(fields):
        raise ValueError(
            "two names in `fields` differ only in case, so GitHub would treat them as one secret. "
            "Rename one of them."
        )
    return upper_case_fields


def _shared_client(context: DeliveryContext) -> "GitHub":
    """Return this run's GitHub client, creating it from the environment's token on first use."""
    from reconciler.system.github import GitHub
    from reconciler.system.github_retries import LONGEST_TOTAL_WAIT

    if "github" not in context.clients:
        token = os.environ.get("GH_TOKEN") or os.environ.get("GITHUB_TOKEN")
        if not token:
            raise KeyctlError("a `github` destination needs GH_TOKEN or GITHUB_TOKEN to be set.")
        # All of the run's requests share one limit on the time spent waiting to retry.
        wait_budget = Patience(LONGEST_TOTAL_WAIT, context.reporter, context.stop)
        # If another thread has just stored a client, keep that one.
        context.clients.setdefault("github", GitHub(Secret(token.strip()), wait_budget))

    client: GitHub = context.clients["github"]
    return client


def _variable_steps(pipeline: PipelineFacts) -> list[str]:
    """Tell the user how to give the pipeline's jobs a token that may write GitHub's secrets."""
    return [
        f"For the environment {pipeline.names.environment}, add {pipeline.name_to_set(_TOKEN)}, "
        "and protect it like the admin key. Its value is a GitHub token that may write the secrets "
        "of your `github` destinations."
    ]


@dataclass(frozen=True)
class ActionsSecrets(WriteOnlySecret):
    """One GitHub Actions secret for each field. GitHub never shows a secret's value again."""

    kind = "github"
    extra = "github"
    ci_access = CiAccess(variables=(_TOKEN,), variable_steps=_variable_steps)

    repository: str
    environment: str | None

    @classmethod
    def from_settings(cls, settings: Any, handle: str) -> Self:
        """Build a destination for GitHub Actions secrets from its settings in the manifest.

        Raise ValueError if the name of the repository, the environment or a secret is invalid.
        """
        repository = settings["repository"]
        _check_repository(repository)

        environment = settings.get("environment")
        if environment:
            _check_environment(environment)

        # `fields` maps each GitHub secret's name to the part of the credential that it receives.
        fields = _normalize_secret_names(settings.get("fields", _DEFAULT_FIELDS))
        return cls(
            repository,
            environment,
            fields=read_field_map({"fields": fields}),
            overwrite=settings.get("overwrite", False),
        )

    def settings(self) -> object:
        if self.environment:
            return {"repository": self.repository, "environment": self.environment}
        return {"repository": self.repository}

    def slot(self, name: str) -> Hashable:
        # GitHub ignores the letter case of a repository, an environment and a secret's name.
        return self.label.casefold(), name

    @property
    def label(self) -> str:
        if self.environment:
            return f"GitHub {self.repository} ({self.environment})"
        return f"GitHub {self.repository}"

    @property
    def overwrite_remedy(self) -> str:
        return (
            "Delete that secret in GitHub, choose other names in `fields`, or set `overwrite: "
            "true`."
        )

    @property
    def _secret_names(self) -> list[str]:
        return [name for name, _ in self.fields]

    def _call_secrets_api(
        self, context: DeliveryContext, *, method: str, resource: str, body: Json | None = None
    ) -> Any:
        """Send a request to GitHub's API for the secrets of the environment or the repository.

        `resource` is a secret's name, or `public-key`.
        """
        client = _shared_client(context)

        if self.environment:
            scope = f"environments/{url_quote(self.environment, safe='')}"
            permission = "Environments"
        else:
            scope = "actions"
            permission = "Secrets"

        permission_hint = (
            f"The token needs write access to the repository's {permission}. A workflow's own "
            "GITHUB_TOKEN never has that access."
        )
        path = f"/repos/{self.repository}/{scope}/secrets/{resource}"
        if method == "GET":
            return client.call(method, path, needs=permission_hint)
        # The run may lose the state's lock while it waits, so check the lock before each attempt.
        return client.call(
            method, path, body, needs=permission_hint, before_attempt=context.before_write
        )

    def _encrypt_secrets(
        self, context: DeliveryContext, values: dict[str, object]
    ) -> dict[str, Json]:
        """Encrypt values with GitHub's public key, and return the request body for each secret."""
        nacl = extras.require("nacl.public", "github", "a `github` destination")

        reply = self._call_secrets_api(context, method="GET", resource="public-key")
        try:
            sealed_box = nacl.SealedBox(nacl.PublicKey(base64.b64decode(reply["key"])))
            public_key_id = reply["key_id"]
        except (KeyError, TypeError, ValueError):
            raise KeyctlError(
                f"{self.label}: keyctl cannot encrypt the secrets, because GitHub's reply holds no "
                "public key."
            ) from None

        bodies_by_name = {}
        for name, value in values.items():
            ciphertext = sealed_box.encrypt(str(value).encode())
            bodies_by_name[name] = {
                "encrypted_value": base64.b64encode(ciphertext).decode(),
                "key_id": public_key_id,
            }
        return bodies_by_name

    def check_writable(self, context: DeliveryContext) -> None:
        """Raise if keyctl cannot fetch and load the public key that a delivery encrypts with."""
        self._encrypt_secrets(context, {})

    def check_overwrite(self, context: DeliveryContext) -> None:
        """Raise if a delivery would replace a GitHub secret that keyctl did not write.

        `overwrite: true` in the manifest allows that.
        """
        managed_names = self._names_of_managed_secrets(context)

        foreign_names = []
        for name in self._secret_names:
            may_replace = self.overwrite or name in managed_names
            if not may_replace and self._secret_exists(context, name):
                foreign_names.append(name)

        if foreign_names:
            loss = f"{quote_all(foreign_names)}, which keyctl did not write"
            raise self._overwrite_error(context, loss)

    def _names_of_managed_secrets(self, context: DeliveryContext) -> list[str]:
        """Return the names of the GitHub secrets that keyctl regards as its own to overwrite.

        A secret is keyctl's if keyctl has written it, or if it is declared to hold a key that was
        imported into keyctl.
        """
        held_only_former_keys = context.ownership.is_leftover
        if held_only_former_keys and not self._is_unchanged_since_last_delivery(context):
            return []  # keyctl stopped using these secrets, and someone may have reused them.

        # A slot identifies one GitHub secret.
        own_slots = context.ownership.used_slots | context.ownership.claimed_slots
        return [name for name in self._secret_names if self.slot(name) in own_slots]

    def _is_unchanged_since_last_delivery(self, context: DeliveryContext) -> bool:
        """Tell whether nobody has written these GitHub secrets since keyctl last did.

        GitHub hides the values, so compare the time of the last update with the recorded time.
        """
        recorded_update_time = context.ownership.last_write_marker
        if not recorded_update_time:
            return False  # Without a recorded time, keyctl cannot tell.
        return self.current_write_marker(context) == recorded_update_time

    def _secret_exists(self, context: DeliveryContext, name: str) -> bool:
        return bool(self._fetch_metadata(context, name))

    def _fetch_metadata(self, context: DeliveryContext, name: str) -> Json:
        """Fetch what GitHub shows of a secret. The result is empty if the secret does not exist."""
        from reconciler.system.github_retries import GitHubError

        try:
            return dict(self._call_secrets_api(context, method="GET", resource=name))
        except GitHubError as error:
            if error.status == _NOT_FOUND:
                return {}
            raise

    def current_write_marker(self, context: DeliveryContext) -> str | None:
        """Return the time of the latest write to any of the secrets, or None if none exists.

        GitHub shows when a secret was written, but never its value.
        """
        update_times = []
        for name in self._secret_names:
            metadata = self._fetch_metadata(context, name)
            update_times.append(str(metadata.get("updated_at", "")))
        return max(update_times) or None

    def read_back(self, context: DeliveryContext) -> StoredValues | None:
        """Try to read the credential back, which on GitHub can only show that it is missing.

        Return None if one of the secrets does not exist. If all exist, raise Unreadable, because
        GitHub never shows a secret's value.
        """
        for name in self._secret_names:
            if not self._secret_exists(context, name):
                return None
        raise Unreadable(
            f"{self.describe(context)} cannot be read back, because GitHub never shows a secret's "
            "value."
        )

    def deliver(self, context: DeliveryContext, credential: Credential) -> str | None:
        """Store the credential in GitHub secrets, and return GitHub's time of the write if known.

        GitHub never shows a secret's value, so that time is the marker by which keyctl can later
        tell whether someone else has overwritten the secrets.
        """
        bodies_by_name = self._encrypt_secrets(context, credential.reveal(self.fields))
        self._write_secrets(context, bodies_by_name)

        try:
            return self.current_write_marker(context)
        except KeyctlError:
            # The secrets are written, so failing to read their times does not fail the delivery.
            return None

    def _write_secrets(self, context: DeliveryContext, bodies_by_name: dict[str, Json]) -> None:
        """Write encrypted secrets to GitHub one by one.

        On a failure, the error's type tells the caller whether any secret was, or may have been,
        stored.
        """
        from reconciler.system.github_retries import GitHubError

        names = list(bodies_by_name)
        for written_count, name in enumerate(names):
            try:
                body = bodies_by_name[name]
                self._call_secrets_api(context, method="PUT", resource=name, body=body)
            except GitHubError as error:
                unwritten_names = names[written_count:]
                message = f"cannot write {quote_all(unwritten_names)} in {self.label}: {error}"
                if written_count > 0:
                    raise HalfWritten(message) from None
                if error.refused:
                    raise KeyctlError(message) from None  # Nothing was stored.
                # GitHub gave no clear refusal, so it may have stored the secret.
                raise ContentUnknown(message) from None
