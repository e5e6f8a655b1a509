"""What Vault and Secrets Manager share: a secret that may hold other people's fields too."""

import threading
from abc import abstractmethod
from typing import NamedTuple

from reconciler.core.errors import KeyctlError
from reconciler.core.text import short_list
from reconciler.model.credential import Credential, StoredValues, parse_stored_values
from reconciler.model.destination import Category, DeliveryContext, Destination, Unreadable
from reconciler.model.keys import Json

# The stamp of a write that kept other fields. After such a write, keyctl does not write to the
# secret again without reading it first.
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
        """Write a new version, and return its stamp. Return None if another write came first.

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
        return "Choose other `fields` or another destination, or set `overwrite: true`."

    def _unreadable_content_error(self) -> KeyctlError:
        return KeyctlError(
            f"{self.label} holds something that keyctl may not read and did not write. Grant "
            f"{self.read_permission}, or set `overwrite: true` to replace the whole secret."
        )

    def check_overwrite(self, context: DeliveryContext) -> None:
        """Raise if a delivery would destroy values that someone else keeps in this secret.

        `overwrite: true` allows that, except for the fields of other managed keys.
        """
        handles_sharing_secret = context.ownership.neighbours
        if self.overwrite and not handles_sharing_secret:
            return

        try:
            current = self.fetch(context)
        except Unreadable:
            if handles_sharing_secret:
                raise KeyctlError(
                    f"keyctl may not read {self.label}, so a write would erase the fields of "
                    f"{short_list(handles_sharing_secret)}. Grant {self.read_permission}, or give "
                    "each a secret."
                ) from None
            self.check_overwrite_without_reading(context)
            return

        if not self.overwrite:
            existing_fields = self._existing_fields(context, current)
            self._refuse_foreign_values(context, parse_stored_values(existing_fields, self.fields))

    def _existing_fields(self, context: DeliveryContext, current: SecretVersion | None) -> Json:
        """Return the fields in the secret's current version, which is None if it is unreadable.

        A secret that is not a JSON object has no fields to keep, and a write would destroy it.
        That is an error unless keyctl is allowed to overwrite the secret.
        """
        if current is None:
            return {}
        if current.content is not None:
            return current.content

        if self.overwrite or context.ownership.may_reclaim:
            return {}
        raise self._overwrite_error(context, "something that is no JSON object")

    def deliver(self, context: DeliveryContext, credential: Credential) -> str:
        """Write the credential into the secret, keeping its other fields, and return a stamp.

        If someone else writes between keyctl's read and its write, read and try again.
        """
        credential_fields = credential.reveal(self.fields)

        # Several keys of one run can share a secret, so their deliveries take turns.
        secret_lock = context.clients.setdefault(self.without_location.label, threading.Lock())
        with secret_lock:
            for _ in range(_MAX_WRITE_ATTEMPTS):
                current = self._fetch_if_permitted(context)
                content = {**self._existing_fields(context, current), **credential_fields}

                context.before_write()
                write_marker = self.store(context, credential.id, content, current)
                if write_marker:
                    has_other_fields = content.keys() != credential_fields.keys()
                    return AMONG_OTHERS if has_other_fields else write_marker

        raise KeyctlError(f"cannot write {self.label}: something else keeps writing to it.")

    def _fetch_if_permitted(self, context: DeliveryContext) -> SecretVersion | None:
        """Read the secret before a write, or return None if keyctl may not read it.

        An unreadable secret that other keys share is an error, since a write would erase them.
        """
        try:
            return self.fetch(context)
        except Unreadable:
            if context.ownership.neighbours:
                raise KeyctlError(f"keyctl may no longer read {self.label}.") from None
            return None

    def read_back(self, context: DeliveryContext) -> StoredValues | None:
        return parse_stored_values(self.fetch(context).content, self.fields)
