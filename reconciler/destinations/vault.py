"""Delivers a credential to a secret in a KV version 2 engine of Vault or OpenBao."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from reconciler.core.clock import format_age
from reconciler.core.errors import KeyctlError
from reconciler.core.text import quote, sanitize
from reconciler.destinations import vault_access, vault_api
from reconciler.destinations.store import AMONG_OTHERS, SecretStore, once_per_run
from reconciler.destinations.store_versions import SecretVersion, own_version_numbers
from reconciler.destinations.vault_api import FORBIDDEN, NOT_FOUND, OK, Reply
from reconciler.model.credential import StoreLocation
from reconciler.model.destination import DeliveryContext, Unreadable
from reconciler.model.keys import Json

# How long before a token expires `keyctl rotate` begins to fail.
_EXPIRY_NOTICE = timedelta(days=7)
# A token that lives no longer than this is taken to be made anew for each job.
_LONGEST_JOB_TOKEN_LIFETIME = timedelta(days=1)

# Two special values for the version that a check-and-set write expects to replace.
_ANY_VERSION = None
_NO_VERSION_YET = 0


def _renew_token(client: Any) -> Json:
    """Renew the client's token for its full lifetime if it is renewable, and return its details."""
    token_details = vault_api.send_request(client, "GET", "auth/token/lookup-self").data
    if not token_details.get("renewable"):
        return token_details

    renewal = {"increment": token_details.get("creation_ttl")}
    vault_api.send_request(client, "POST", "auth/token/renew-self", body=renewal)
    return vault_api.send_request(client, "GET", "auth/token/lookup-self").data


def _check_token_expiry(token_details: Json) -> None:
    """Raise if a long-lived Vault token is about to expire, so that someone replaces it in time."""
    time_left = timedelta(seconds=token_details.get("ttl") or 0)
    lifetime = timedelta(seconds=token_details.get("creation_ttl") or 0)

    if lifetime <= _LONGEST_JOB_TOKEN_LIFETIME:
        return  # A short-lived token is made for one CI job, so its expiry is expected.
    if not token_details.get("expire_time"):
        return  # The token never expires.

    # Cap the notice at half the lifetime, so that a fresh token does not fail this check.
    notice_period = min(_EXPIRY_NOTICE, lifetime / 2)
    if time_left < notice_period:
        raise KeyctlError(
            f"the Vault token expires in {format_age(time_left)}, and cannot be renewed further. "
            "Set VAULT_TOKEN to a periodic token. Each `keyctl rotate` renews such a token."
        )


def _read_vault_path(text: str) -> str:
    """Validate a path in HashiCorp Vault, and return it without leading or trailing slashes."""
    path = text.strip("/")

    has_url_syntax = re.search(r"[?#%\\]", path) is not None
    has_empty_or_dot_segment = any(segment in ("", ".", "..") for segment in path.split("/"))
    if has_url_syntax or has_empty_or_dot_segment or not path.isprintable():
        raise ValueError("must be a plain Vault path such as clickhouse/etl.")
    return path


@dataclass(frozen=True, kw_only=True)
class VaultSecret(SecretStore):
    """A Vault secret, which keyctl writes with check-and-set so that no other write is lost."""

    kind = "vault"
    extra = "vault"
    ci_access = vault_access.CI_ACCESS
    service_name = "Vault"
    setting_readers = (
        ("mount", _read_vault_path),
        ("path", _read_vault_path),
        ("namespace", _read_vault_path),
    )
    location_settings = ("namespace",)
    has_check_and_set = True

    mount: str = "secret"
    path: str

    @property
    def secret_name(self) -> str:
        return f"{self.mount}/{self.path}"

    @property
    def _data_path(self) -> str:
        return f"{self.mount}/data/{self.path}"

    @property
    def read_permission(self) -> str:
        return f"the Vault token the `read` capability on {self._data_path}"

    @property
    def settings_warning(self) -> str | None:
        """Warn if `path` begins with a part of Vault's API path, which keyctl adds itself."""
        match = re.match(rf"(v1/)?({re.escape(self.mount)}/)?(data/)?", self.path)
        api_prefix = match[0] if match else ""
        if not api_prefix:
            return None
        return (
            "the Vault `path` looks like an API path, so the secret would go to "
            f"{sanitize(self._data_path)}. Remove {quote(api_prefix)} from `path`, unless you have "
            "a folder of that name."
        )

    def current_location(self, context: DeliveryContext) -> StoreLocation:
        """Return the namespace that the manifest names, or else the environment's."""
        if self.location:
            return self.location
        return (("namespace", vault_api.default_namespace()),)

    def _client(self, context: DeliveryContext) -> Any:
        """Return this run's Vault client for the secret's namespace."""
        namespace = dict(self.current_location(context))["namespace"]
        try:
            return once_per_run(
                context, f"vault {namespace}", lambda: vault_api.connect_with_token(namespace)
            )
        except KeyctlError:
            # If this CI job tried to get a Vault token through OIDC and failed, raise that failure,
            # because it is the real cause.
            context.sign_ins.require_no_failure(self.ci_access)
            raise

    def _get(self, context: DeliveryContext, path: str) -> Reply:
        return vault_api.send_request(self._client(context), "GET", path)

    def _post(self, context: DeliveryContext, path: str, body: Json) -> Reply:
        return vault_api.send_request(self._client(context), "POST", path, body=body)

    def renew_access(self, context: DeliveryContext) -> None:
        """Renew the Vault token once in each run, and raise if it is still about to expire."""
        client = self._client(context)
        token_details = once_per_run(context, "vault token", lambda: _renew_token(client))
        _check_token_expiry(token_details)

    def check_writable(self, context: DeliveryContext) -> None:
        self._check_mount(context)
        self._check_token_may_write(context)

    def _check_mount(self, context: DeliveryContext) -> None:
        """Raise unless `mount` names a KV version 2 engine that the token can see."""
        reply = self._get(context, f"sys/internal/ui/mounts/{self.mount}")
        if reply.status == vault_api.UNTRUSTED:
            raise KeyctlError(f"cannot use {self.label}: {reply.error_text}.")
        if reply.status != OK:
            raise KeyctlError(
                f"cannot use {self.label}: {reply.error_text}. Check the mount, VAULT_ADDR, and "
                "the token's policy, namespace and expiry."
            )

        engine_options = reply.data.get("options") or {}
        if engine_options.get("version") != "2":
            raise KeyctlError(f"{self.label}: the mount is not a KV version 2 engine.")

        # Vault also answers for a folder inside a mount, and then names the real mount.
        real_mount = str(reply.data.get("path")).strip("/")
        if self.mount.startswith(f"{real_mount}/"):
            folder = self.mount.removeprefix(f"{real_mount}/")
            raise KeyctlError(
                f"{self.label}: {self.mount} is a folder in the mount {real_mount}/. Write "
                f"`mount: {real_mount}` and `path: {folder}/{self.path}`."
            )

    def _check_token_may_write(self, context: DeliveryContext) -> None:
        """Raise if Vault says that the token lacks the capability to write this secret."""
        reply = self._post(context, "sys/capabilities-self", {"paths": [self._data_path]})
        capabilities = set(reply.data.get("capabilities", ()))
        if reply.status != OK:
            return  # A token that may write can still be unable to ask about its capabilities.
        if "root" in capabilities:
            return

        needed_capability = "update" if self._secret_exists(context) else "create"
        if needed_capability not in capabilities:
            raise KeyctlError(
                f"{self.label}: the Vault token lacks the `{needed_capability}` capability on "
                f"{self._data_path}. The token's policy must allow `create` for a new secret, and "
                "`update` for an existing secret."
            )

    def _secret_exists(self, context: DeliveryContext) -> bool:
        """Tell whether the secret exists. If keyctl may not read it, go by the state's records."""
        try:
            return bool(self.read_version(context).version_id)
        except Unreadable:
            return self._was_written_before(context)

    def _was_written_before(self, context: DeliveryContext) -> bool:
        """Tell whether the state records a delivery to any of this destination's fields."""
        return not self.slots.isdisjoint(context.ownership.written_slots)

    def read_version(self, context: DeliveryContext) -> SecretVersion:
        """Read the secret's current content and version number. A missing secret is empty."""
        reply = self._get(context, self._data_path)
        if reply.status not in (OK, NOT_FOUND):
            raise self.read_error(f"{reply.error_text}.", is_denied=reply.status == FORBIDDEN)

        # If the latest version was deleted, Vault answers 404 but still gives the version number.
        # Keep that number, because the next write must name the version that it replaces.
        content = reply.data.get("data") or {}
        metadata = reply.data.get("metadata") or {}
        return SecretVersion(content, str(metadata.get("version", "")))

    def _versions_safe_to_replace(self, context: DeliveryContext) -> Sequence[int | None]:
        """List the version numbers that keyctl may overwrite in a Vault secret that it cannot read.

        Such a write erases every field, so this raises if the secret is known to hold other
        people's fields.
        """
        if self.overwrite:  # The manifest allows overwriting anything.
            return [_ANY_VERSION]

        earlier_writes = context.ownership  # What the state records about keyctl's writes here.
        if earlier_writes.last_write_marker == AMONG_OTHERS:  # The last write found other fields.
            raise self._would_erase_foreign_content_error()

        versions_written_by_keyctl = own_version_numbers(earlier_writes)
        if versions_written_by_keyctl:
            return versions_written_by_keyctl

        if self._was_written_before(context):
            # The secret is keyctl's, but early releases of keyctl recorded no version number.
            return [_ANY_VERSION]
        return [_NO_VERSION_YET]  # keyctl has never written here, so it may only create the secret.

    def inspect_metadata(self, context: DeliveryContext) -> str:
        """Return the current version's number, or "" if there is none or the token may not see it.

        The token need not see the metadata, because check-and-set guards the write itself.
        """
        metadata = self._get(context, f"{self.mount}/metadata/{self.path}").data
        current_version = metadata.get("current_version")
        return "" if current_version is None else str(current_version)

    def may_replace_unread(
        self, context: DeliveryContext, version_id: str, new_key_id: str | None
    ) -> bool:
        """Tell whether to try overwriting a Vault secret that keyctl has no permission to read.

        This is an early check that the current version, `version_id`, is safe to erase. It can be
        lenient, because the write names the version that it expects, and Vault refuses to replace
        any other.

        `new_key_id` is unused here. Only other stores mark a version with the API key's ID.
        """
        safe_versions = self._versions_safe_to_replace(context)
        if not version_id:
            return True  # The secret is new, or its version is hidden. Leave the decision to Vault.
        if _ANY_VERSION in safe_versions:
            return True
        return version_id in [str(number) for number in safe_versions]

    def write_version(
        self, context: DeliveryContext, key_id: str, content: Json, previous: SecretVersion | None
    ) -> str | None:
        """Write a new version of the secret, and return the new version's number.

        `previous` is the version that keyctl read, or None if the token may not read the secret.
        Return None if someone else has written since that read, so that the caller can read again.
        """
        if previous is None:
            # Reading again is impossible, so this raises on a conflict instead of returning None.
            return self._store_without_reading(context, content)

        previous_version = int(previous.version_id or _NO_VERSION_YET)
        return self._check_and_set(context, content, previous_version)

    def _store_without_reading(self, context: DeliveryContext, content: Json) -> str:
        """Write a secret that keyctl may not read, and return the new version's number.

        The current version is unknown, so try each version that keyctl itself may have written. Any
        other version may hold someone else's values, so raise rather than erase those.
        """
        for expected_version in self._versions_safe_to_replace(context):
            new_version = self._check_and_set(context, content, expected_version)
            if new_version is not None:
                return new_version
        raise self._would_erase_foreign_content_error()

    def _check_and_set(
        self, context: DeliveryContext, content: Json, expected_version: int | None
    ) -> str | None:
        """Write the secret if it is at the expected version, and return the new version's number.

        Return None if the secret is at another version.
        """
        options = {} if expected_version is _ANY_VERSION else {"cas": expected_version}
        reply = self._post(context, self._data_path, {"data": content, "options": options})

        if reply.is_version_conflict:
            return None
        if reply.status == OK and reply.data.get("version"):
            return str(reply.data["version"])

        raise self.write_error(
            f"{reply.error_text}.", surely_changed_nothing=reply.proves_nothing_was_written
        )
