"""The base class of the secret stores, where a secret may hold other people's fields too."""

import threading
from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar, Self, TypeVar

from reconciler.core.errors import KeyctlError
from reconciler.core.text import quote, short_list
from reconciler.destinations.names import NameTooLong
from reconciler.destinations.store_versions import KnownVersions, SecretVersion
from reconciler.model.credential import Credential, StoredValues, parse_stored_values
from reconciler.model.destination import (
    ContentUnknown,
    DeliveryContext,
    Unreadable,
    read_field_map,
)
from reconciler.model.hosted_secret import OutOfUse, ReadableSecret, without_location
from reconciler.model.keys import Json

# Recorded in place of the version after a write that kept other fields. keyctl then does not write
# to the secret again without reading it first.
AMONG_OTHERS = "among other fields"
_MAX_WRITE_ATTEMPTS = 5

_Value = TypeVar("_Value")


def once_per_run(context: DeliveryContext, name: str, create: Callable[[], _Value]) -> _Value:
    """Return the object that is cached under `name` for this run, and create it on first use.

    Deliveries use this to share a client or a lock. All secret stores share the cache, so `name`
    should begin with the store's own name, as in "aws eu-west-1".
    """
    if name not in context.clients:
        # If another thread has just stored a value, keep that one.
        context.clients.setdefault(name, create())
    value: _Value = context.clients[name]
    return value


class SecretStore(ReadableSecret):
    """A versioned secret in which keyctl updates the credential's fields and keeps the others.

    A store is a frozen dataclass. Each setting in its `setting_readers` is one of its fields,
    except the `location_settings`, which are kept in `location`. The store writes the abstract
    members below. This class decides what may be overwritten, and copes with reads that lag.
    """

    service_name: ClassVar[str]  # Begins the label, as in "AWS Secrets Manager".
    ignores_case: ClassVar[bool] = False  # Whether `App` and `app` name the same secret.
    # Whether the store itself refuses a write over any other version than the expected one.
    has_check_and_set: ClassVar[bool] = False

    # What every store writes.

    @property
    @abstractmethod
    def secret_name(self) -> str:
        """Return the name that tells this secret from the store's others, such as `project/name`.

        The state keeps facts under this name, so its form must never change.
        """

    @property
    @abstractmethod
    def read_permission(self) -> str:
        """Name the permission to read the secret, so that it completes the advice "Grant ..."."""

    @abstractmethod
    def read_version(self, context: DeliveryContext) -> SecretVersion:
        """Read the secret's current version, or return MISSING_SECRET if there is none.

        Raise `self.read_error(...)` if the read fails. Raise OutOfUse if the store has disabled or
        deleted the secret, unless it treats that secret as an empty one.
        """

    @abstractmethod
    def inspect_metadata(self, context: DeliveryContext) -> str:
        """Return the ID of the secret's current version, or "" if there is none.

        Do not read the secret's value. keyctl calls this before it creates a key, so raise
        KeyctlError if the store cannot be reached, or if the metadata shows that a write must fail.
        """

    @abstractmethod
    def write_version(
        self, context: DeliveryContext, key_id: str, content: Json, previous: SecretVersion | None
    ) -> str | None:
        """Store `content` as a new version, creating the secret if need be, and return its ID.

        `key_id` is the UUID of the API key that is delivered. `previous` is the version that was
        read, or None if keyctl may not read the secret. Raise `self.write_error(...)` if the write
        fails. Return None if the store refused the write because another write came first.
        """

    # What a store may refine.

    def check_writable(self, context: DeliveryContext) -> None:
        self.inspect_metadata(context)

    def may_replace_unread(
        self, context: DeliveryContext, version_id: str, new_key_id: str | None
    ) -> bool:
        """Tell whether keyctl may write over the current version, although it may not read it.

        Such a write erases every field. So the secret must be new, or still be at the version that
        keyctl wrote last. `new_key_id` is the API key that is delivered, if it exists yet.
        """
        is_new_secret = not version_id
        return is_new_secret or version_id == context.ownership.last_write_marker

    # The errors that a store raises.

    def read_error(self, reason: str, *, is_denied: bool) -> KeyctlError:
        """Build the error for a failed read. `is_denied` means that keyctl lacks the permission."""
        message = f"cannot read {self.label}: {reason}"
        if is_denied:
            return Unreadable(message)
        return KeyctlError(message)

    def write_error(self, reason: str, *, surely_changed_nothing: bool) -> KeyctlError:
        """Build the error for a failed write.

        Pass `surely_changed_nothing` only if no attempt was sent, or the store refused every
        attempt. keyctl may then delete the new key, because nobody can have its secret.
        """
        message = f"cannot write {self.label}: {reason}"
        if surely_changed_nothing:
            return KeyctlError(message)
        return ContentUnknown(message)

    # The rest is the same for every store.

    @classmethod
    def from_settings(cls, settings: Any, handle: str) -> Self:
        """Build this destination from settings in a manifest or a state, or raise ValueError."""
        cls._validate_settings(settings)
        # Some settings say which secret is meant. Others say where it is, such as its region.
        naming_arguments = {
            name: settings[name] for name in cls._naming_settings() if name in settings
        }
        location_names = sorted(settings.keys() & cls.location_settings)
        return cls(
            **naming_arguments,
            fields=read_field_map(settings),
            overwrite=settings.get("overwrite", False),
            location=tuple((name, settings[name]) for name in location_names),
        )

    @classmethod
    def _validate_settings(cls, settings: Json) -> None:
        """Raise ValueError if a setting, such as the secret's name or its region, is malformed.

        The settings may come from a state that someone has tampered with. A crafted value could
        otherwise send a request to another address.
        """
        for name, validate in cls.setting_readers:
            if name not in settings:
                continue
            try:
                # Accept a name that is only too long. It is harmless, and earlier releases of
                # keyctl may have saved one in the state.
                with suppress(NameTooLong):
                    validate(settings[name])
            except ValueError as error:
                value = quote(settings[name], limit=60)
                raise ValueError(f"the {cls.kind} `{name}` {value} {error}") from None

    @classmethod
    def _naming_settings(cls) -> list[str]:
        """List the settings that name the secret, as opposed to its region or the like."""
        return [name for name, _ in cls.setting_readers if name not in cls.location_settings]

    def settings(self) -> Json:
        return {name: getattr(self, name) for name in self._naming_settings()}

    @property
    def label(self) -> str:
        """Name this secret for messages, such as "AWS Secrets Manager app (REGION)"."""
        # keyctl also compares labels to tell secrets apart. So if the store treats `App` and `app`
        # as one secret, both must get the same label.
        secret_name = self.secret_name.lower() if self.ignores_case else self.secret_name
        label = f"{self.service_name} {secret_name}"
        if not self.location:
            return label
        location_text = ", ".join(value for _, value in self.location)
        return f"{label} ({location_text})"

    def _known_versions(self, context: DeliveryContext) -> KnownVersions:
        return once_per_run(context, f"versions of {self.label}", KnownVersions)

    def _read_newest(self, context: DeliveryContext) -> SecretVersion:
        """Return the secret's newest version, even if the store does not show it yet."""
        visible = self.read_version(context)
        return self._known_versions(context).newest(visible)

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
            current = self._read_newest(context)
        except Unreadable:
            if other_api_keys_in_secret:
                raise self._would_erase_error(other_api_keys_in_secret) from None
            # keyctl may not read the value, so check by the secret's metadata instead.
            self._check_overwrite_unread(context, new_key_id=None)
            return

        if not self.overwrite:
            # Raise if the fields that keyctl would write hold values that it did not put there.
            existing_fields = self._existing_fields(context, current)
            self._refuse_foreign_values(context, parse_stored_values(existing_fields, self.fields))

    def _check_overwrite_unread(self, context: DeliveryContext, new_key_id: str | None) -> None:
        """Raise if writing over a secret that keyctl may not read could erase someone's data.

        The secret's value is hidden, so judge by the ID of its current version. `new_key_id` is the
        API key to deliver, or None if that key does not exist yet.
        """
        try:
            version_id = self.inspect_metadata(context)
        except OutOfUse as error:  # The secret is disabled or deleted in the store.
            if self.may_replace_disabled(context, error.version_id, new_key_id):
                return
            raise
        if not self.may_replace_unread(context, version_id, new_key_id):
            raise self._unreadable_content_error()

    def may_replace_disabled(
        self, context: DeliveryContext, version_id: str, new_key_id: str | None
    ) -> bool:
        """Return whether keyctl may write a secret whose latest version is disabled in the store.

        A disabled version cannot be read, so the new version would lose all its fields. That is
        allowed only with `--replace`, and only if the disabled version holds nothing but a
        credential that keyctl wrote.
        """
        # `overwrite: true` is not consent enough, since it normally keeps a secret's other fields.
        user_asked_to_replace = context.ownership.may_reclaim
        other_api_keys_in_secret = context.ownership.neighbours
        if not version_id or not user_asked_to_replace or other_api_keys_in_secret:
            return False
        return self.may_replace_unread(context, version_id, new_key_id)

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
        # The lock's name omits the region or account, which only some of the keys may spell out.
        lock_name = without_location(self).label
        secret_lock = once_per_run(context, lock_name, threading.Lock)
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
        current = self._read_if_permitted(context, credential.id)
        content = {**self._existing_fields(context, current), **credential_fields}

        version_id = self._write_safely(context, credential.id, content, current)
        if not version_id:
            return None

        has_other_fields = content.keys() != credential_fields.keys()
        if has_other_fields:
            # A later run may lack the permission to read this secret. This special marker tells
            # that run that the secret has other fields, which a blind write would erase.
            return AMONG_OTHERS
        return version_id

    def _write_safely(
        self, context: DeliveryContext, key_id: str, content: Json, previous: SecretVersion | None
    ) -> str | None:
        """Write a new version of the secret, and return its ID, or None if another write won.

        `previous` is the version that was read before, or None if it could not be read. Some stores
        reject a write if the secret has changed since that read (check-and-set). For the other
        stores, this method takes precautions of its own.
        """
        needs_safeguards = not self.has_check_and_set
        if needs_safeguards and previous is None and not self.overwrite:
            # This write replaces content that keyctl has not seen, so check once more that no one
            # else's data is there.
            self._check_overwrite_unread(context, new_key_id=key_id)

        context.before_write()  # This raises if the run has lost its lock on the state.
        known_versions = self._known_versions(context)
        try:
            version_id = self.write_version(context, key_id, content, previous)
        except ContentUnknown:
            if needs_safeguards and previous:
                # The write may have worked. Wait to see, so that the next write keeps its fields.
                known_versions.wait_for_unanswered_write(
                    previous, lambda: self.read_version(context)
                )
            raise

        if needs_safeguards and previous and version_id:
            # Reads can lag. Wait until they show the new version, so that the next reader does not
            # build on the old version.
            written = replace(previous, content=content, version_id=version_id)
            known_versions.record_write(replaced=previous, written=written)
            known_versions.wait_until_visible(lambda: self.read_version(context))
        return version_id

    def _read_if_permitted(self, context: DeliveryContext, new_key_id: str) -> SecretVersion | None:
        """Read the secret before a write, or return None if keyctl may not read it.

        Without a read, a write replaces the whole secret. So raise instead if the credentials of
        other API keys are stored in the same secret, because the write would erase them.
        A disabled version cannot be read either, and is an error unless keyctl may replace it.
        """
        try:
            return self._read_newest(context)
        except OutOfUse as error:
            if self.may_replace_disabled(context, error.version_id, new_key_id):
                return None
            raise
        except Unreadable:
            other_api_keys_in_secret = context.ownership.neighbours
            if other_api_keys_in_secret:
                raise KeyctlError(
                    f"keyctl may no longer read {self.label}, so a write would erase the other API "
                    f"keys that are stored there. Grant {self.read_permission}."
                ) from None
            return None

    def read_back(self, context: DeliveryContext) -> StoredValues | None:
        return parse_stored_values(self._read_newest(context).content, self.fields)
