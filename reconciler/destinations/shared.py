"""What Vault and Secrets Manager share: a secret that may hold other people's fields too."""

import threading
from abc import abstractmethod
from typing import NamedTuple

from reconciler.core.errors import KeyctlError
from reconciler.core.text import short_list
from reconciler.model.credential import Credential, StoredValues, parse_stored_values
from reconciler.model.destination import Category, DeliveryContext, Destination, Unreadable
from reconciler.model.keys import Json

# Recorded in place of the version after a write that kept other fields. keyctl then does not write
# to the secret again without reading it first.
AMONG_OTHERS = "among other fields"
_MAX_WRITE_ATTEMPTS = 5


class SecretVersion(NamedTuple):
    """One version of a secret in a store."""

    content: Json | None  # None if the secret is not a JSON object.
    version_id: str  # Empty if the secret has never had a version.


class SharedSecret(Destination):
    """A versioned secret in which keyctl updates the credential's fields and keeps the others."""

    category = Category.READABLE

    @abstractmethod
    def fetch(self, context: DeliveryContext) -> SecretVersion:
        """Read the secret's current version.

        Raises Unreadable if keyctl may not read it, and KeyctlError for any other failure.
        """

    @abstractmethod
    def check_overwrite_without_reading(self, context: DeliveryContext) -> None:
        """Raise if the secret's metadata shows that a write would replace someone's content."""

    @abstractmethod
    def store(
        self, context: DeliveryContext, key_id: str, content: Json, previous: SecretVersion | None
    ) -> str | None:
        """Write a new version, and return its ID. Return None if another write came first.

        `previous` is the version that was read, or None if keyctl may not read the secret.
        """

    @property
    @abstractmethod
    def read_permission(self) -> str:
        """Name the permission that keyctl needs in order to read the secret."""

    def _label_with_location(self, name: str) -> str:
        """Add the declared region, account or namespace to a secret's name, in parentheses."""
        if not self.location:
            return name
        location_text = ", ".join(value for _, value in self.location)
        return f"{name} ({location_text})"

    @property
    def overwrite_remedy(self) -> str:
        return (
            "Choose other names in `fields`, choose another destination, or set `overwrite: true`."
        )

    def _unreadable_content_error(self) -> KeyctlError:
        return KeyctlError(
            f"{self.label} holds something that keyctl may not read and did not write. Grant "
            f"{self.read_permission}, or set `overwrite: true` to replace the whole secret."
        )

    def check_overwrite(self, context: DeliveryContext) -> None:
        """Raise if a delivery would destroy values that someone else keeps in this secret.

        `overwrite: true` skips the check, unless other managed API keys are stored in the same
        secret. keyctl must then still be able to read the secret, in order to keep their fields.
        """
        other_api_keys_in_secret = context.ownership.neighbours
        if self.overwrite and not other_api_keys_in_secret:
            return

        try:
            current = self.fetch(context)
        except Unreadable:
            if other_api_keys_in_secret:
                raise self._would_erase_error(other_api_keys_in_secret) from None
            self.check_overwrite_without_reading(context)
            return

        if not self.overwrite:
            existing_fields = self._existing_fields(context, current)
            self._refuse_foreign_values(context, parse_stored_values(existing_fields, self.fields))

    def _would_erase_error(self, handles: tuple[str, ...]) -> KeyctlError:
        """Build the error for an unreadable secret in which these other API keys are stored too."""
        return KeyctlError(
            f"keyctl may not read {self.label}, so a write would erase the fields of "
            f"{short_list(handles)}. Grant {self.read_permission}, or give each API key a secret "
            "of its own."
        )

    def _existing_fields(self, context: DeliveryContext, current: SecretVersion | None) -> Json:
        """Return the fields of the secret's `current` version, so that a write can keep them.

        If keyctl may not read the secret, `current` is None and no fields can be kept. Content that
        is not a JSON object has no fields either, and a write would destroy it. That is an error
        unless the user has allowed it with `overwrite: true` or `--replace`.
        """
        if current is None:
            return {}
        if current.content is not None:
            return current.content

        user_asked_to_replace = context.ownership.may_reclaim
        if self.overwrite or user_asked_to_replace:
            return {}
        raise self._overwrite_error(context, "something that is not a JSON object")

    def deliver(self, context: DeliveryContext, credential: Credential) -> str:
        """Write the credential into the secret, and return a marker such as the new version's ID.

        The state keeps the marker, so that keyctl can recognize its own write later. If someone
        else writes between keyctl's read and its write, read and try again.
        """
        # Several API keys of one run can share a secret, so their deliveries take turns.
        run_cache = context.clients
        secret_name = self.without_location.label
        secret_lock = run_cache.setdefault(secret_name, threading.Lock())
        with secret_lock:
            for _ in range(_MAX_WRITE_ATTEMPTS):
                write_marker = self._try_to_write(context, credential)
                if write_marker is not None:
                    return write_marker

        raise KeyctlError(f"cannot write {self.label}: something else keeps writing to it.")

    def _try_to_write(self, context: DeliveryContext, credential: Credential) -> str | None:
        """Add the credential to the secret's fields, and return a marker of this write.

        The marker is normally the new version's ID, and is saved in the state. Return None if
        someone else wrote between keyctl's read and its write, so that the caller can retry.
        """
        credential_fields = credential.reveal(self.fields)
        current = self._fetch_if_permitted(context)
        content = {**self._existing_fields(context, current), **credential_fields}

        context.before_write()
        version_id = self.store(context, credential.id, content, current)
        if not version_id:
            return None

        has_other_fields = content.keys() != credential_fields.keys()
        if has_other_fields:
            # This marker warns a later run which may not read the secret that overwriting it would
            # erase other fields.
            return AMONG_OTHERS
        return version_id

    def _fetch_if_permitted(self, context: DeliveryContext) -> SecretVersion | None:
        """Read the secret before a write, or return None if keyctl may not read it.

        Without a read, a write replaces the whole secret. So raise instead if the credentials of
        other API keys are stored in the same secret, because the write would erase them.
        """
        try:
            return self.fetch(context)
        except Unreadable:
            other_api_keys_in_secret = context.ownership.neighbours
            if other_api_keys_in_secret:
                raise KeyctlError(
                    f"keyctl may no longer read {self.label}, so a write would erase the other API "
                    f"keys that are stored there. Grant {self.read_permission}."
                ) from None
            return None

    def read_back(self, context: DeliveryContext) -> StoredValues | None:
        return parse_stored_values(self.fetch(context).content, self.fields)
