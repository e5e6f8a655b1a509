"""The interface of a destination, which is where keyctl delivers a new key's credential.

Each kind of destination is a subclass in `reconciler.destinations`. What only some kinds can do is
in `hosted_secret.py` and `local_file.py`.
"""

import hashlib
import json
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

from reconciler.core.errors import KeyctlError
from reconciler.core.reporting import Reporter
from reconciler.model.ci_access import CiAccess, SignIns
from reconciler.model.credential import (
    ALL_FIELDS,
    Credential,
    FieldMap,
    StoredValues,
    StoreLocation,
)
from reconciler.model.keys import Json
from reconciler.model.ownership import Ownership

HANDLE_PLACEHOLDER = "{handle}"
_ID_LENGTH = 16

# Checks the text of one setting, and returns its standard spelling. For invalid text it raises
# ValueError, whose message continues a sentence that begins with the text: "is not an AWS region."
SettingReader = Callable[[str], str]


class ContentUnknown(KeyctlError):
    """keyctl cannot tell what the destination holds."""


class Unreadable(ContentUnknown):
    """The destination cannot be read back, by its nature or with these permissions."""


class HalfWritten(ContentUnknown):
    """The destination received some of a credential's values, but not the rest."""


class Permission(Enum):
    """What the user must allow before an apply delivers to some kinds of destination."""

    RUN_COMMAND = auto()
    KEEP_ON_THIS_MACHINE = auto()


class Category(IntEnum):
    """The groups of destinations, in the order in which a credential is delivered to them."""

    # These come first because a later run can fetch the secret from one of them, and so finish
    # an interrupted delivery with the same key.
    READABLE = auto()
    WRITE_ONLY = auto()
    # These come last because they are the least likely to fail and leave a delivery half done.
    FILE = auto()


class DeliveryContext(NamedTuple):
    """What a delivery needs to know besides its destination."""

    handle: str
    manifest_folder: Path
    secrets_dir: Path | None
    command_timeout: float
    clients: dict[str, Any]  # Clients, locks and cached replies that one run's deliveries share.
    ownership: Ownership = Ownership()
    before_write: Callable[[], None] = lambda: None  # Raises LockLost.
    reporter: Reporter = Reporter()  # Tells the user when a destination waits for its service.
    stop: threading.Event | None = None  # Set once the run is asked to stop, which ends that wait.
    sign_ins: SignIns = SignIns()  # How a CI job's sign-ins to the secret stores went.


@dataclass(frozen=True, kw_only=True)
class Destination(ABC):
    """A file, a secret store or a command that receives a new key's credential.

    Only the methods that take a DeliveryContext reach the outside world. Each of them may raise
    KeyctlError.
    """

    kind: ClassVar[str]  # The kind's name in a manifest and in the state.
    category: ClassVar[Category]
    is_default: ClassVar[bool] = False
    extra: ClassVar[str | None] = None  # The package extra that must be installed for this kind.
    ci_access: ClassVar[CiAccess | None] = None  # What else a CI job needs to reach this kind.
    required_permission: ClassVar[Permission | None] = None
    # Each setting whose text must be checked, with its reader. The text may hold `{handle}`.
    setting_readers: ClassVar[tuple[tuple[str, SettingReader], ...]] = ()

    fields: FieldMap = ()

    @classmethod
    @abstractmethod
    def from_settings(cls, settings: Any, handle: str) -> Self:
        """Build a destination from settings that have passed their schema.

        Raises ValueError if the settings cannot work.
        """

    @abstractmethod
    def settings(self) -> Any:
        """Return this kind's settings with the defaults filled in, without `_options`."""

    def _options(self) -> Json:
        """Return the optional settings that several kinds share. An empty one is not in use."""
        return {"fields": dict(self.fields)}

    def to_json(self) -> Json:
        """Return the destination as a manifest spells it, such as `{vault: {path: ...}}`."""
        # Optional settings, such as `fields`, are written only if they have a value.
        options_in_use = {name: value for name, value in self._options().items() if value}
        if not options_in_use:
            return {self.kind: self.settings()}
        return {self.kind: {**self.settings(), **options_in_use}}

    def with_handle(self, handle: str) -> Self:
        """Return this destination with the key's handle in place of `{handle}` in its settings.

        Raises ValueError if the resulting settings cannot work.
        """
        settings = self.to_json()[self.kind]
        return self.from_settings(_fill_in_handle(settings, handle), handle)

    @property
    def id(self) -> str:
        """Return a hash that is equal for destinations that put the same values in one location."""
        text = json.dumps(self.to_json(), sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:_ID_LENGTH]

    @property
    def field_map(self) -> FieldMap:
        """Pair each name that a delivery writes with the part of the credential that it gets."""
        return self.fields or ALL_FIELDS

    @property
    def field_names(self) -> set[str]:
        """Return every name that a delivery writes."""
        return {name for name, _ in self.field_map}

    def slot(self, name: str) -> Hashable:
        """Identify the storage that a field is written to.

        Two values overwrite each other if their slots are equal. The slot is None if each handle
        has separate storage.
        """
        return self.label, name

    @property
    def slots(self) -> frozenset[Hashable]:
        """Identify all the storage that a delivery writes and that another key could overwrite."""
        field_slots = (self.slot(name) for name, _ in self.field_map)
        return frozenset(slot for slot in field_slots if slot)

    @property
    @abstractmethod
    def label(self) -> str:
        """Return the destination's name for a table."""

    def describe(self, context: DeliveryContext) -> str:
        """Return the destination's name for a message."""
        return self.label

    @abstractmethod
    def check_writable(self, context: DeliveryContext) -> None:
        """Raise if a delivery is bound to fail. Change nothing that the destination holds."""

    def current_location(self, context: DeliveryContext) -> StoreLocation:
        """Return the folder, region or the like that this run would deliver to, if it may vary."""
        return ()

    def check_overwrite(self, context: DeliveryContext) -> None:
        """Raise if a delivery would replace something that keyctl did not write."""
        with suppress(ContentUnknown):
            self._refuse_foreign_values(context, self.read_back(context))

    def _refuse_foreign_values(self, context: DeliveryContext, stored: StoredValues | None) -> None:
        """Raise if a delivery would overwrite stored values that keyctl did not write."""
        if stored is None:
            return

        names_written_before = self._field_names_written_before(context)
        what_would_be_lost = context.ownership.describe_loss(stored, names_written_before)
        if what_would_be_lost:
            raise self._overwrite_error(context, what_would_be_lost)

    def _field_names_written_before(self, context: DeliveryContext) -> set[str]:
        """Return this destination's fields that an earlier delivery wrote, or may have written."""
        written_storage = context.ownership.used_slots
        return {name for name, _ in self.field_map if self.slot(name) in written_storage}

    def _overwrite_error(self, context: DeliveryContext, loss: str) -> KeyctlError:
        """Build the error that says what a delivery would overwrite, and how to avoid that."""
        return KeyctlError(
            f"{self.describe(context)} holds {loss}, and would be overwritten. "
            f"{self.overwrite_remedy}"
        )

    @property
    def overwrite_remedy(self) -> str:
        """Tell the user what to do when the destination holds something that is not keyctl's."""
        return "Move that content elsewhere, or choose another destination."

    @abstractmethod
    def deliver(self, context: DeliveryContext, credential: Credential) -> str | None:
        """Store the credential durably, and return a marker that identifies this write, if any.

        Any error other than ContentUnknown means that the old content still stands. An
        implementation calls `context.before_write` just before each write.
        """

    def read_back(self, context: DeliveryContext) -> StoredValues | None:
        """Read the values that a delivery would replace. Return None if there are none.

        Raises ContentUnknown if the destination cannot be read back.
        """
        raise Unreadable(f"{self.describe(context)} cannot be read back.")


def read_field_map(settings: Json) -> FieldMap:
    """Read the `fields` setting, which says under what names to store a credential's parts.

    Return sorted pairs such as ("PASSWORD", "keySecret"). Raise ValueError for an unusable name.
    """
    fields = tuple(sorted(settings.get("fields", {}).items()))
    for name, _ in fields:
        if not name or not name.isprintable():
            raise ValueError("a name in `fields` is empty, or holds a control character.")
    return fields


def _fill_in_handle(setting: Any, handle: str) -> Any:
    """Replace the placeholder `{handle}` with the key's name in a destination's settings.

    This lets one default, such as the path `apps/{handle}`, give each key its own place. Only
    values are filled in, so the names in `fields` stay as they are.
    """
    if isinstance(setting, str):
        return setting.replace(HANDLE_PLACEHOLDER, handle)
    if isinstance(setting, list):
        # A list is a command's arguments. There, `{handle}` counts only as a whole argument.
        return [handle if item == HANDLE_PLACEHOLDER else item for item in setting]
    if isinstance(setting, dict):
        return {name: _fill_in_handle(value, handle) for name, value in setting.items()}
    return setting


def in_delivery_order(destinations: Iterable[Destination]) -> tuple[Destination, ...]:
    """Sort destinations into delivery order, so that reordering a manifest is never a change."""
    return tuple(sorted(destinations, key=_delivery_rank))


def _delivery_rank(destination: Destination) -> tuple[Category, str, str]:
    return destination.category, destination.label, destination.id


def destination_ids(destinations: Iterable[Destination]) -> frozenset[str]:
    return frozenset(destination.id for destination in destinations)


def slots_of(destinations: Iterable[Destination]) -> frozenset[Hashable]:
    """Return every place (slot) that is written when a secret is stored in these destinations.

    A slot is, for example, one field of a Vault secret. Two writes to the same slot overwrite each
    other.
    """
    slots: set[Hashable] = set()
    for destination in destinations:
        slots.update(destination.slots)
    return frozenset(slots)
