"""Delivers a credential to a secret in Azure Key Vault.

This module has run only against the stand-in in tests/support/azure.py. It rests on these
assumptions, which nobody has confirmed against Azure:

- An error's code tells a missing permission from a firewall, a disabled version and a deleted name.
- The version that was created last is the current version, and reads show a write within seconds.
- The permission `getSecret` or `readMetadata` lets keyctl see a deleted secret. If neither does,
  the write fails, and keyctl deletes the new key.
- A write that gets a 3xx or 4xx status, other than 408, has stored nothing.
- A sovereign cloud accepts a federated credential with the audience `api://AzureADTokenExchange`.
  Other tools use an audience of that cloud's own, such as `api://AzureADTokenExchangeUSGov`.
"""

import uuid
from collections import Counter
from dataclasses import dataclass
from typing import Any

from reconciler.core.errors import KeyctlError
from reconciler.destinations import azure_access, azure_api
from reconciler.destinations.azure_api import FailedRequest
from reconciler.destinations.names import fits_pattern
from reconciler.destinations.store import SecretStore, once_per_run
from reconciler.destinations.store_versions import MISSING_SECRET, SecretVersion, to_text
from reconciler.model.destination import DeliveryContext, Unreadable
from reconciler.model.hosted_secret import OutOfUse
from reconciler.model.keys import Json

_READ = "the action getSecret (Get, in an access policy)"
_LIST = "the action readMetadata (List, in an access policy)"
_WRITE = "the action setSecret (Set, in an access policy)"

# keyctl puts this tag on a version that it writes without being allowed to read the secret. The
# value is the API key's UUID, a space, and an ID of the write.
_WRITE_TAG = "keyctl-write"
_MAX_TAGS = 15


def _read_vault_name(text: str) -> str:
    """Validate the name of a key vault, which becomes part of a host name, and return it."""
    if not fits_pattern("(?!.*--)[A-Za-z][A-Za-z0-9-]{1,22}[A-Za-z0-9]", text):
        raise ValueError(
            "must be a key vault's name, not its address. Use 3 to 24 letters, digits and single "
            "hyphens. Begin with a letter, and do not end with a hyphen."
        )
    return text


def _read_secret_name(text: str) -> str:
    """Validate the name of a secret in Azure Key Vault, and return it unchanged."""
    if not fits_pattern("[A-Za-z0-9-]{1,127}", text):
        raise ValueError("must have only letters, digits and hyphens, and at most 127 of them.")
    return text


@dataclass(frozen=True)
class AzureSecret(SecretStore):
    """A Key Vault secret whose value is a JSON object."""

    kind = "azureKeyVault"
    extra = "azure"
    ci_access = azure_access.CI_ACCESS
    service_name = "Azure Key Vault"
    setting_readers = (("vault", _read_vault_name), ("name", _read_secret_name))
    ignores_case = True

    vault: str
    name: str

    @property
    def secret_name(self) -> str:
        return f"{self.vault}/{self.name}"

    @property
    def read_permission(self) -> str:
        return _READ

    def _client(self, context: DeliveryContext) -> Any:
        """Return the Azure client for this vault, which is made once per run."""
        # Prefer the CI job's own sign-in. Otherwise use Azure's defaults, such as `az login`.
        tokens = context.sign_ins.credential_for(self.ci_access)
        if tokens is None:
            tokens = once_per_run(context, "azure tokens", azure_api.find_usual_credentials)
        cache_name = f"azure vault {self.vault}"
        return once_per_run(context, cache_name, lambda: azure_api.connect(self.vault, tokens))

    def read_version(self, context: DeliveryContext) -> SecretVersion:
        """Read the version that Key Vault shows as current, with its tags and content type."""
        client = self._client(context)
        try:
            secret = azure_api.send(lambda: client.get_secret(self.name), permission=_READ)
        except FailedRequest as failure:
            if failure.code == azure_api.NOT_FOUND:
                self._require_name_is_free(context)  # Azure reserves a deleted secret's name.
                return MISSING_SECRET
            if failure.code == azure_api.DISABLED:
                raise self._disabled_error(self._newest_version_id_if_listed(context)) from None
            raise self.read_error(
                str(failure), is_denied=failure.code in azure_api.NO_PERMISSION
            ) from None

        self._require_usable(secret.properties)
        return SecretVersion.from_text(secret.value, secret.properties.version, secret.properties)

    def inspect_metadata(self, context: DeliveryContext) -> str:
        """Return the ID of the secret's current version without reading its value, or "" if new.

        Raise if keyctl cannot write to the secret, as when it is disabled or was deleted.
        """
        newest_versions = _newest_of(self._list_versions(context))
        if not newest_versions:
            self._require_name_is_free(context)  # Azure reserves a deleted secret's name.
            return ""

        self._require_usable(newest_versions[0])
        return str(newest_versions[0].version)

    def check_writable(self, context: DeliveryContext) -> None:
        """Raise if a delivery must fail. keyctl must be allowed to read or to list versions."""
        try:
            self.read_version(context)
        except Unreadable:
            self.inspect_metadata(context)

    def _newest_version_id_if_listed(self, context: DeliveryContext) -> str:
        """Return the ID of the secret's newest version, or "" if keyctl cannot list versions."""
        try:
            newest_versions = _newest_of(self._list_versions(context))
        except KeyctlError:
            return ""
        return str(newest_versions[0].version) if newest_versions else ""

    def _list_versions(self, context: DeliveryContext) -> list[Any]:
        """List the properties of each version of the secret, in no particular order."""
        list_versions = self._client(context).list_properties_of_secret_versions
        try:
            return azure_api.send(lambda: list(list_versions(self.name)), permission=_LIST)
        except FailedRequest as failure:
            if failure.code == azure_api.NOT_FOUND:
                return []
            raise KeyctlError(f"cannot use {self.label}: {failure}") from None

    def _require_usable(self, current_version: Any) -> None:
        """Raise if the secret belongs to a certificate, or if someone has disabled it."""
        if current_version.managed:
            raise KeyctlError(f"{self.label} belongs to a certificate. Choose another `name`.")
        if not current_version.enabled:
            raise self._disabled_error(str(current_version.version))

    def _disabled_error(self, version_id: str) -> OutOfUse:
        return OutOfUse(
            f"{self.label} is disabled",
            how_to_restore="Enable the secret's current version in Azure.",
            alternative="Or choose another `name`.",
            version_id=version_id,
        )

    def _require_name_is_free(self, context: DeliveryContext) -> None:
        """Raise if a deleted secret still holds the name, which makes Key Vault refuse a write."""
        if _is_known_as_deleted(self._client(context), self.name):
            options = f"--vault-name={self.vault} --name={self.name}"
            raise OutOfUse(
                f"{self.label} was deleted, and Azure still reserves its name",
                how_to_restore=f"Recover the secret with `az keyvault secret recover {options}`.",
                alternative="If nothing in it is needed any more, purge it with "
                f"`az keyvault secret purge {options}`, or choose another `name`.",
            )

    def may_replace_unread(
        self, context: DeliveryContext, version_id: str, new_key_id: str | None
    ) -> bool:
        """Tell whether keyctl may overwrite an Azure secret that it has no permission to read.

        It may if the secret is new, or if keyctl wrote the current version, `version_id`.
        `new_key_id` is the API key that is being stored now.
        """
        versions = self._list_versions(context)
        # Azure dates versions only to the second, so several can tie for newest.
        current_version_is_certain = len(_newest_of(versions)) <= 1
        if current_version_is_certain:
            is_new_or_recorded_as_own = super().may_replace_unread(context, version_id, new_key_id)
            if is_new_or_recorded_as_own:
                return True

        # After a tie, or a write that a killed run never recorded, only tags show who wrote last.
        own_key_ids = (*context.ownership.key_ids, new_key_id)
        return _tags_show_own_write(versions, own_key_ids)

    def write_version(
        self, context: DeliveryContext, key_id: str, content: Json, previous: SecretVersion | None
    ) -> str:
        """Store `content` as a new version of the secret, and return the new version's ID.

        The new version keeps the tags and content type of the current one, `previous`. Validity
        dates are dropped, because they may have passed.
        """
        client = self._client(context)
        tags, content_type = self._tags_and_content_type(context, previous)
        secret_is_unreadable = previous is None

        def set_secret() -> Any:
            if secret_is_unreadable:
                _tag_as_own_write(tags, key_id)
            return client.set_secret(
                self.name, to_text(content), tags=tags, content_type=content_type
            )

        try:
            written = azure_api.send(set_secret, permission=_WRITE).properties
        except FailedRequest as failure:
            raise self.write_error(
                str(failure), surely_changed_nothing=not failure.may_have_taken_effect
            ) from None

        if not written.version:
            raise self.write_error(
                "the reply names no version of the secret.", surely_changed_nothing=False
            )
        return str(written.version)

    def _tags_and_content_type(
        self, context: DeliveryContext, previous: SecretVersion | None
    ) -> tuple[dict[str, str], str | None]:
        """Return the secret's present tags and content type, so that a new version can keep them.

        `previous` is the current version, or None if keyctl could not read the secret's value.
        """
        if previous is None:
            # Listing the versions shows their tags too, and needs no permission to read values.
            newest_versions = _newest_of(self._list_versions(context))
            properties = next(iter(newest_versions), None)
        else:
            properties = previous.details
        if properties is None:
            return {}, None  # The secret is new.

        tags = dict(properties.tags or {})
        tags.pop(_WRITE_TAG, None)  # keyctl's own tag describes one write, so do not copy it.
        return tags, properties.content_type


def _newest_of(versions: list[Any]) -> list[Any]:
    """Return the versions of a secret that were created last, one of which is the current one.

    There can be several, because Key Vault gives only the second in which each was created.
    """
    last_time = max((version.created_on for version in versions), default=None)
    return [version for version in versions if version.created_on == last_time]


def _tag_as_own_write(tags: dict[str, str], key_id: str) -> None:
    """Add a tag which says that keyctl wrote this version of a secret, for the API key `key_id`.

    A later run that may not read the secret can still list its tags, and so learn that the version
    is safe to overwrite. Every attempt to write gets a new random part, because keyctl takes a tag
    that is on two versions for another tool's copy.

    If the secret's own tags fill Azure's limit, the version goes without this tag. A later run can
    then recognize the version only by the ID that keyctl's state records.
    """
    other_tags = tags.keys() - {_WRITE_TAG}  # An earlier attempt may have added keyctl's tag.
    if len(other_tags) < _MAX_TAGS:
        tags[_WRITE_TAG] = f"{key_id} {uuid.uuid4().hex}"


def _tags_show_own_write(versions: list[Any], own_key_ids: tuple[str | None, ...]) -> bool:
    """Tell whether keyctl wrote all of a secret's newest versions, and one holds a known API key.

    keyctl tags each version that it writes with the ID of the API key in that version. The known
    keys are `own_key_ids`.
    """
    # Key Vault records creation times in whole seconds, so several versions can be the newest.
    tagged_key_ids = [_key_id_in_own_tag(version, versions) for version in _newest_of(versions)]
    if not all(tagged_key_ids):
        return False  # Someone else wrote one of them, and it may be the current version.
    return any(key_id in own_key_ids for key_id in tagged_key_ids)


def _key_id_in_own_tag(version: Any, all_versions: list[Any]) -> str:
    """Read from keyctl's tag on a version of a secret which API key that version holds.

    The tag is "<API key's UUID> <random ID>". Return the UUID, or "" if the tag is missing or does
    not prove that keyctl wrote this version.
    """
    tag_counts = Counter(_write_tag_of(other) for other in all_versions)
    tag = _write_tag_of(version)
    if tag_counts[tag] > 1:
        # keyctl never writes the same tag twice, so another tool may have copied it.
        return ""
    return tag.partition(" ")[0]


def _write_tag_of(version: Any) -> str:
    tags = version.tags or {}
    return str(tags.get(_WRITE_TAG, ""))


def _is_known_as_deleted(client: Any, name: str) -> bool:
    """Tell whether the vault has a deleted secret of this name, which blocks reuse of the name.

    Return False if keyctl cannot find out, as when it lacks the permissions.
    """
    try:
        azure_api.send(lambda: client.get_deleted_secret(name), permission=_READ)
        return True
    except FailedRequest as failure:
        if failure.code == azure_api.NOT_FOUND:
            return False
        if failure.code == azure_api.DISABLED:
            return True  # Azure found the deleted secret, but will not show a disabled one.

    # The read failed for another reason, such as a missing permission. Listing may still work.
    try:
        deleted_secrets = azure_api.send(
            lambda: list(client.list_deleted_secrets()), permission=_LIST
        )
    except FailedRequest:
        return False  # If the name is taken after all, the write fails and says so.
    return any(secret.name.lower() == name.lower() for secret in deleted_secrets)
