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


def _write_marker(version_id: str, *, has_other_fields: bool) -> str:
    """Return what the state should record about a version of a secret that keyctl has written.

    A later run may overwrite a recorded version without reading it. That would erase other people's
    fields, so a version with such fields is recorded as a fixed text instead of by its ID.
    """
    if has_other_fields:
        return AMONG_OTHERS
    return version_id


class SecretStore(ReadableSecret):
    """A versioned secret in which keyctl updates the credential's fields and keeps the others.

    A store is a frozen dataclass. Each setting in its `setting_readers` is one of its fields,
    except the `location_settings`, which are kept in `location`. The store writes the abstract
    members below. This class decides what may be overwritten, and copes with reads that lag.

    `overwrite: true` normally keeps a secret's other fields. So it is no consent to replacing a
    disabled version, whose fields cannot be kept.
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
        """Build the description of one stored secret from its settings, or raise ValueError.

        Some settings name the secret, and each becomes an argument of its own. Others say where the
        store is, and go together into `location`. For AWS, `{"name": "app", "region": "eu-west-1"}`
        has one of each.

        `handle`, the API key's name in the manifest, is unused here. Other kinds of destination
        need it to choose a default file name.
        """
        cls._validate_settings(settings)
        secret_name_settings = {
            name: settings[name] for name in cls._settings_that_name_secret() if name in settings
        }

        location_setting_names = sorted(settings.keys() & cls.location_settings)
        location = tuple((name, settings[name]) for name in location_setting_names)
        return cls(
            **secret_name_settings,
            fields=read_field_map(settings),
            overwrite=settings.get("overwrite", False),
            location=location,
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
    def _settings_that_name_secret(cls) -> list[str]:
        """List the settings that name the secret, as opposed to its region or the like."""
        return [name for name, _ in cls.setting_readers if name not in cls.location_settings]

    def settings(self) -> Json:
        return {name: getattr(self, name) for name in self._settings_that_name_secret()}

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

    def _would_erase_foreign_content_error(self) -> KeyctlError:
        return KeyctlError(
            f"{self.label} holds something that keyctl may not read and did not write. Grant "
            f"{self.read_permission}, or set `overwrite: true` to replace the whole secret."
        )

    def check_overwrite(self, context: DeliveryContext) -> None:
        """Raise if writing an API key to this secret would destroy someone else's values.

        A secret is a set of named fields. A write replaces this key's fields, and keeps the others
        by reading them first.
        """
        # `overwrite: true` allows the loss of existing values, but never of other API keys.
        holds_other_api_keys = bool(context.ownership.neighbours)
        if self.overwrite and not holds_other_api_keys:
            return

        try:
            current = self._read_newest(context)
        except Unreadable:  # keyctl lacks the permission to read, so it can keep no fields.
            self._check_write_without_reading(context)
            return

        if not self.overwrite:
            # Raise if the fields that keyctl would write hold values that it did not put there.
            existing_fields = self._existing_fields(context, current)
            self._refuse_foreign_values(context, parse_stored_values(existing_fields, self.fields))

    def _check_write_without_reading(self, context: DeliveryContext) -> None:
        """Check that it is safe to erase a secret that keyctl has no permission to read, or raise.

        A write normally copies the secret's existing fields into the new version. Without reading
        them, it erases them all. That is safe only if no other API key is stored in the secret, and
        the secret is new or was last written by keyctl.
        """
        other_api_keys_in_secret = context.ownership.neighbours
        if other_api_keys_in_secret:
            # `from None` hides the failed read, which the caller is still handling.
            raise self._would_erase_error(other_api_keys_in_secret) from None

        # This check runs before the new API key is created, so that key has no ID yet.
        self._require_new_or_own_secret(context, new_key_id=None)

    def _require_new_or_own_secret(self, context: DeliveryContext, new_key_id: str | None) -> None:
        """Check that a secret whose value keyctl cannot read is new or keyctl's own, or raise.

        keyctl is about to erase that value, so it asks the store for the current version's ID,
        which needs no permission to read values. If the store reports the secret as disabled or
        deleted, the stricter rule of `may_replace_disabled` decides instead.

        `new_key_id` is the API key being stored, if it exists yet. A version left by an earlier
        attempt to store that key can count as keyctl's own.
        """
        try:
            current_version_id = self.inspect_metadata(context)
        except OutOfUse as disabled_or_deleted:
            if self.may_replace_disabled(context, disabled_or_deleted.version_id, new_key_id):
                return
            raise

        is_new_or_written_by_keyctl = self.may_replace_unread(
            context, current_version_id, new_key_id
        )
        if not is_new_or_written_by_keyctl:
            raise self._would_erase_foreign_content_error()

    def may_replace_disabled(
        self, context: DeliveryContext, version_id: str, new_key_id: str | None
    ) -> bool:
        """Return whether keyctl may write over `version_id`, a disabled version of this secret.

        Say an API key leaks, and someone disables the version that holds it. Nobody can read that
        version now, so storing the new key, `new_key_id`, loses all of its fields. keyctl accepts
        that only if the user passed `--replace` and the lost fields are keyctl's own.
        """
        if not version_id:
            return False  # The version is unknown, so keyctl cannot tell who wrote it.

        user_passed_replace = context.ownership.may_reclaim
        holds_other_api_keys = bool(context.ownership.neighbours)
        if not user_passed_replace or holds_other_api_keys:
            return False

        # This tells whether keyctl wrote the version, perhaps in an earlier attempt for this key.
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

        The state keeps the marker, so that keyctl can recognize its own write later.
        """
        with self._write_lock(context):  # Several API keys can share a secret, so they take turns.
            for _ in range(_MAX_WRITE_ATTEMPTS):
                write_marker = self._try_to_write(context, credential)
                if write_marker is None:
                    continue  # Someone else wrote to the secret at the same time, so try again.
                return write_marker

        raise KeyctlError(f"cannot write {self.label}: something else keeps writing to it.")

    def _write_lock(self, context: DeliveryContext) -> threading.Lock:
        """Return the lock that all of this run's threads share for writes to this secret."""
        # One key's settings may name the secret's region while another's leave it out. Both keys
        # must get the same lock, so its name has no location in it.
        lock_name = without_location(self).label
        return once_per_run(context, lock_name, create=threading.Lock)

    def _try_to_write(self, context: DeliveryContext, credential: Credential) -> str | None:
        """Write the credential into the secret once, and return a marker to save in the state.

        Return None if nothing was written because someone else changed the secret first.
        """
        credential_fields = credential.reveal(self.fields)
        current = self._read_before_write(context, credential.id)
        existing_fields = self._existing_fields(context, current)  # Empty if it cannot be read.
        content = {**existing_fields, **credential_fields}

        version_id = self._write_safely(context, credential.id, content, current)
        if not version_id:
            return None

        has_other_fields = content.keys() != credential_fields.keys()
        return _write_marker(version_id, has_other_fields=has_other_fields)

    def _write_safely(
        self, context: DeliveryContext, key_id: str, content: Json, previous: SecretVersion | None
    ) -> str | None:
        """Write a new version of the secret, and return its ID, or None if the store refused it.

        A write that starts from an outdated read could undo the write before it. So unless the
        store prevents that itself, keyctl waits until reads show the new version. `previous` is the
        version that keyctl read, or None if the secret could not be read.
        """
        if self.has_check_and_set:  # The store itself refuses a write over an unexpected version.
            return self._write_without_waiting(context, key_id, content, previous)

        if previous is not None:
            return self._write_and_wait_until_visible(context, key_id, content, previous)

        # With an unreadable secret there is no read to wait for, but the write erases every field.
        if not self.overwrite:  # The user has not allowed that loss.
            self._require_new_or_own_secret(context, new_key_id=key_id)
        return self._write_without_waiting(context, key_id, content, previous)

    def _write_without_waiting(
        self, context: DeliveryContext, key_id: str, content: Json, previous: SecretVersion | None
    ) -> str | None:
        """Write a new version of the secret, and return its ID, or None if another write won."""
        context.before_write()  # This raises if the run has lost its lock on the state.
        return self.write_version(context, key_id, content, previous)

    def _write_and_wait_until_visible(
        self, context: DeliveryContext, key_id: str, content: Json, previous: SecretVersion
    ) -> str | None:
        """Write a new version over `previous`, wait until reads show it, and return its ID.

        Reads can lag. If the next writer still read `previous`, its write would undo this one.
        """
        context.before_write()  # This raises if the run has lost its lock on the state.
        known_versions = self._known_versions(context)
        try:
            version_id = self.write_version(context, key_id, content, previous)
        except ContentUnknown:
            # The write may have worked despite the error, so watch briefly for a new version.
            known_versions.wait_for_unanswered_write(previous, lambda: self.read_version(context))
            raise

        if version_id:  # There is no ID if the store refused the write because another came first.
            written = replace(previous, content=content, version_id=version_id)
            known_versions.record_write(replaced=previous, written=written)
            known_versions.wait_until_visible(lambda: self.read_version(context))
        return version_id

    def _read_before_write(self, context: DeliveryContext, new_key_id: str) -> SecretVersion | None:
        """Read the secret's newest version, so that a write can keep the fields that it has now.

        If the secret cannot be read, storing the API key `new_key_id` would erase those fields.
        Return None to let the write go on without them, or raise to stop it.
        """
        try:
            return self._read_newest(context)
        except OutOfUse as disabled_or_deleted:
            if self.may_replace_disabled(context, disabled_or_deleted.version_id, new_key_id):
                return None
            raise
        except Unreadable:  # keyctl lacks the permission to read the secret.
            other_api_keys_in_secret = context.ownership.neighbours
            if other_api_keys_in_secret:
                raise KeyctlError(
                    f"keyctl may no longer read {self.label}, so a write would erase the other API "
                    f"keys that are stored there. Grant {self.read_permission}."
                ) from None
            return None

    def read_back(self, context: DeliveryContext) -> StoredValues | None:
        return parse_stored_values(self._read_newest(context).content, self.fields)
