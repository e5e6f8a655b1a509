"""What every destination of a secret offers. The kinds are in `reconciler.destinations`."""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from enum import Enum, IntEnum, auto
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

from reconciler.core.errors import KeyctlError
from reconciler.core.text import sanitize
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


class ContentUnknown(KeyctlError):
    """There is no telling what the destination holds."""


class Unreadable(ContentUnknown):
    """The destination cannot be read back, by its nature or with these permissions."""


class HalfWritten(ContentUnknown):
    """The destination has some of its values, and not the rest."""


class WrongLocation(KeyctlError):
    """The environment leads to another region, account or namespace."""


class Permission(Enum):
    """What an apply must be allowed before it delivers."""

    RUN_COMMAND = auto()
    KEEP_ON_THIS_MACHINE = auto()


class Category(IntEnum):
    """The order of a key's deliveries."""

    READABLE = auto()  # A later run can fetch the secret from here, and finish with the same key.
    WRITE_ONLY = auto()
    FILE = auto()  # It is the least likely to fail, and so to leave a delivery half done.


class DeliveryContext(NamedTuple):
    """What a delivery needs to know besides its destination."""

    handle: str
    manifest_folder: Path  # The manifest's.
    secrets_dir: Path | None
    command_timeout: float
    clients: dict[str, Any]  # Shared by the deliveries of one run.
    ownership: Ownership = Ownership()
    before_write: Callable[[], None] = lambda: None  # Raises LockLost.


@dataclass(frozen=True, kw_only=True)
class Destination(ABC):
    """Only methods that take a Context touch anything; each raises KeyctlError."""

    kind: ClassVar[str]  # Its name in a manifest and in the state.
    category: ClassVar[Category]
    is_default: ClassVar[bool] = False
    is_committed: ClassVar[bool] = False  # It is a file that belongs in Git.
    extra: ClassVar[str | None] = None  # What to install for it.
    required_permission: ClassVar[Permission | None] = None

    fields: FieldMap = ()
    overwrite: bool = False
    location: StoreLocation = ()  # As far as the manifest says. The environment decides the rest.

    @classmethod
    @abstractmethod
    def from_settings(cls, settings: Any, handle: str) -> Self:
        """From settings that have passed their schema. Raises ValueError if they cannot work."""

    @staticmethod
    def shared_options(settings: Json) -> Json:
        """The settings that several kinds share, as keyword arguments."""
        fields = tuple(sorted(settings.get("fields", {}).items()))
        if not all(name and name.isprintable() for name, _ in fields):
            raise ValueError("a name in `fields` is empty, or holds a control character.")
        place = tuple((n, settings[n]) for n in ("account", "namespace", "region") if n in settings)
        return {"fields": fields, "overwrite": settings.get("overwrite", False), "location": place}

    @abstractmethod
    def settings(self) -> Any:
        """What `read` takes, with the defaults filled in, and without the shared options."""

    def to_json(self) -> Json:
        shared = {"fields": dict(self.fields), "overwrite": self.overwrite, **dict(self.location)}
        shared = {name: value for name, value in shared.items() if value}
        return {self.kind: {**self.settings(), **shared} if shared else self.settings()}

    def with_handle(self, handle: str) -> Self:
        """With the handle in place of PLACEHOLDER. Raises ValueError."""

        def fill(value: Any) -> Any:
            if isinstance(value, dict):
                return {n: v if n == "fields" else fill(v) for n, v in value.items()}
            if isinstance(value, list):
                return [handle if item == HANDLE_PLACEHOLDER else item for item in value]
            return value.replace(HANDLE_PLACEHOLDER, handle) if isinstance(value, str) else value

        return self.from_settings(fill(self.to_json()[self.kind]), handle)

    @property
    def tag(self) -> str:
        """Equal for destinations that get the same values in the same place."""
        text = json.dumps(replace(self, overwrite=False).to_json(), sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    @property
    def without_location(self) -> Self:
        return replace(self, location=()) if self.location else self

    @property
    def field_map(self) -> FieldMap:
        return self.fields or ALL_FIELDS

    @property
    def field_names(self) -> set[str]:
        """All that a delivery writes."""
        return {name for name, _ in self.field_map}

    @property
    def settings_warning(self) -> str | None:
        """A warning for settings that are valid, and probably not what was meant."""
        return None

    def slot(self, name: str) -> Hashable:
        """Equal for values that overwrite each other. None where each handle has its own."""
        return self.label, name

    @property
    def slots(self) -> frozenset[Hashable]:
        return frozenset(filter(None, (self.slot(name) for name, _ in self.field_map)))

    def after_move(self, source: str, handle: str, declared: Collection[Hashable]) -> "Destination":
        """Where the secret is once `source` has become `handle`, which declares these slots."""
        return self

    @property
    @abstractmethod
    def label(self) -> str:
        """Its name in a table."""

    def describe(self, context: DeliveryContext) -> str:
        """Its name in a message."""
        return self.label

    @abstractmethod
    def check_writable(self, context: DeliveryContext) -> None:
        """Fail if a delivery is bound to. Changes nothing that the destination holds."""

    def plan_warnings(self, context: DeliveryContext) -> Iterable[str]:
        """Warnings for a plan, which may look at the checkout and at nothing else."""
        return ()

    def current_location(self, context: DeliveryContext) -> StoreLocation:
        """Where a delivery would go now, as far as that can be told."""
        return ()

    def check_location(self, context: DeliveryContext, went: StoreLocation) -> None:
        """A key's users look where its last secret went, whatever the environment says today."""
        expected = dict((*went, *self.location))
        for name, now in self.current_location(context) if expected else ():
            if expected.get(name, now) != now:
                raise WrongLocation(
                    f"{self.label} is in the {name} {sanitize(expected[name])}, but this run would "
                    f"write to {sanitize(now)}. Mend its environment, or say which is meant with "
                    f"`{name}` in the manifest. Another one moves the secret, by a rotation."
                )

    def renew_access(self, context: DeliveryContext) -> None:  # noqa: B027 (most kinds have nothing to do)
        """Renew what gives keyctl access, and fail if that is about to run out."""

    def check_overwrite(self, context: DeliveryContext) -> None:
        """Fail if a delivery would replace what keyctl did not write."""
        with suppress(ContentUnknown):
            self._refuse_foreign_values(context, self.read_back(context))

    def _refuse_foreign_values(self, context: DeliveryContext, held: StoredValues | None) -> None:
        written = context.ownership.written_slots | context.ownership.attempted_slots
        recorded = {name for name, _ in self.field_map if self.slot(name) in written}
        if held and (lost := context.ownership.describe_loss(held, recorded)):
            raise self._overwrite_error(context, lost)

    def _overwrite_error(self, context: DeliveryContext, lost: str) -> KeyctlError:
        return KeyctlError(
            f"{self.describe(context)} holds {lost}, and would be overwritten. "
            f"{self.overwrite_remedy}"
        )

    @property
    def overwrite_remedy(self) -> str:
        return "Move it away, or choose another destination."

    @abstractmethod
    def deliver(self, context: DeliveryContext, credential: Credential) -> str | None:
        """Store it durably, and return a stamp by which to know this write later, if any.

        Any error but Unclear means that the old content still stands. It calls
        `context.before_write` just before each write.
        """

    def read_back(self, context: DeliveryContext) -> StoredValues | None:
        """None if it holds none of its values. Raises Unclear where it cannot be read back."""
        raise Unreadable(f"{self.describe(context)} cannot be read back.")

    def committed_file(self, context: DeliveryContext) -> Path | None:
        """Its file, if that belongs in Git."""
        return None

    def current_stamp(self, context: DeliveryContext) -> str | None:
        """The stamp of its content as it is now, where that cannot be read. None without any."""
        return None

    def has_stamp(self, context: DeliveryContext, stamp: str) -> bool:
        return self.current_stamp(context) == stamp

    def damage_remedy(self, context: DeliveryContext) -> str | None:
        """What keeps that file from being decrypted, and the remedy, where that shows."""
        return None

    def file_to_move(self, context: DeliveryContext, key_ids: Collection[str]) -> Path | None:
        """The file that a move takes along, if it may hold one of these keys."""
        return None

    def adopt_file(self, context: DeliveryContext, file: Path) -> None:
        """Make that file its own."""
        raise NotImplementedError


def in_delivery_order(destinations: Iterable[Destination]) -> tuple[Destination, ...]:
    """In the order of delivery, so that the order in a manifest is never a change."""
    return tuple(sorted(destinations, key=lambda d: (d.category, d.label, d.tag)))


def tags_of(destinations: Iterable[Destination]) -> frozenset[str]:
    return frozenset(destination.tag for destination in destinations)


def slots_of(destinations: Iterable[Destination]) -> frozenset[Hashable]:
    return frozenset(slot for destination in destinations for slot in destination.slots)
