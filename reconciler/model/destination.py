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
from reconciler.core.text import inert
from reconciler.model.credential import WHOLE, Content, Credential, Fields, Place
from reconciler.model.keys import Json
from reconciler.model.ownership import Ownership

PLACEHOLDER = "{handle}"


class Unclear(KeyctlError):
    """There is no telling what the destination holds."""


class Unreadable(Unclear):
    """The destination cannot be read back, by its nature or with these permissions."""


class HalfWritten(Unclear):
    """The destination has some of its values, and not the rest."""


class Elsewhere(KeyctlError):
    """The environment leads to another region, account or namespace."""


class Permit(Enum):
    """What an apply must be allowed before it delivers."""

    RUN_COMMAND = auto()
    KEEP_ON_THIS_MACHINE = auto()


class Turn(IntEnum):
    """The order of a key's deliveries."""

    READABLE = auto()  # A later run can fetch the secret from here, and finish with the same key.
    WRITE_ONLY = auto()
    FILE = auto()  # It is the least likely to fail, and so to leave a delivery half done.


class Context(NamedTuple):
    """What a delivery needs to know besides its destination."""

    handle: str
    folder: Path  # The manifest's.
    secrets_dir: Path | None
    command_timeout: float
    clients: dict[str, Any]  # Shared by the deliveries of one run.
    ownership: Ownership = Ownership()
    before_write: Callable[[], None] = lambda: None  # Raises LockLost.


@dataclass(frozen=True, kw_only=True)
class Destination(ABC):
    """Only methods that take a Context touch anything; each raises KeyctlError."""

    kind: ClassVar[str]  # Its name in a manifest and in the state.
    turn: ClassVar[Turn]
    is_default: ClassVar[bool] = False
    is_committed: ClassVar[bool] = False  # It is a file that belongs in Git.
    extra: ClassVar[str | None] = None  # What to install for it.
    needs: ClassVar[Permit | None] = None

    fields: Fields = ()
    overwrite: bool = False
    place: Place = ()  # As far as the manifest says. The environment decides the rest.

    @classmethod
    @abstractmethod
    def read(cls, settings: Any, handle: str) -> Self:
        """From settings that have passed their schema. Raises ValueError if they cannot work."""

    @staticmethod
    def options(settings: Json) -> Json:
        """The settings that several kinds share, as keyword arguments."""
        fields = tuple(sorted(settings.get("fields", {}).items()))
        if not all(name and name.isprintable() for name, _ in fields):
            raise ValueError("a name in `fields` is empty, or holds a control character.")
        place = tuple((n, settings[n]) for n in ("account", "namespace", "region") if n in settings)
        return {"fields": fields, "overwrite": settings.get("overwrite", False), "place": place}

    @abstractmethod
    def settings(self) -> Any:
        """What `read` takes, with the defaults filled in, and without the shared options."""

    def to_json(self) -> Json:
        shared = {"fields": dict(self.fields), "overwrite": self.overwrite, **dict(self.place)}
        shared = {name: value for name, value in shared.items() if value}
        return {self.kind: {**self.settings(), **shared} if shared else self.settings()}

    def expanded(self, handle: str) -> Self:
        """With the handle in place of PLACEHOLDER. Raises ValueError."""

        def fill(value: Any) -> Any:
            if isinstance(value, dict):
                return {n: v if n == "fields" else fill(v) for n, v in value.items()}
            if isinstance(value, list):
                return [handle if item == PLACEHOLDER else item for item in value]
            return value.replace(PLACEHOLDER, handle) if isinstance(value, str) else value

        return self.read(fill(self.to_json()[self.kind]), handle)

    @property
    def tag(self) -> str:
        """Equal for destinations that get the same values in the same place."""
        text = json.dumps(replace(self, overwrite=False).to_json(), sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    @property
    def unplaced(self) -> Self:
        return replace(self, place=()) if self.place else self

    @property
    def shape(self) -> Fields:
        return self.fields or WHOLE

    @property
    def names(self) -> set[str]:
        """All that a delivery writes."""
        return {name for name, _ in self.shape}

    @property
    def advice(self) -> str | None:
        """A warning for settings that are valid, and probably not what was meant."""
        return None

    def slot(self, name: str) -> Hashable:
        """Equal for values that overwrite each other. None where each handle has its own."""
        return self.label, name

    @property
    def slots(self) -> frozenset[Hashable]:
        return frozenset(filter(None, (self.slot(name) for name, _ in self.shape)))

    def moved(self, source: str, handle: str, declared: Collection[Hashable]) -> "Destination":
        """Where the secret is once `source` has become `handle`, which declares these slots."""
        return self

    @property
    @abstractmethod
    def label(self) -> str:
        """Its name in a table."""

    def where(self, context: Context) -> str:
        """Its name in a message."""
        return self.label

    @abstractmethod
    def check(self, context: Context) -> None:
        """Fail if a delivery is bound to. Changes nothing that the destination holds."""

    def doubts(self, context: Context) -> Iterable[str]:
        """Warnings for a plan, which may look at the checkout and at nothing else."""
        return ()

    def locate(self, context: Context) -> Place:
        """Where a delivery would go now, as far as that can be told."""
        return ()

    def check_place(self, context: Context, went: Place) -> None:
        """A key's users look where its last secret went, whatever the environment says today."""
        expected = dict((*went, *self.place))
        for name, now in self.locate(context) if expected else ():
            if expected.get(name, now) != now:
                raise Elsewhere(
                    f"{self.label} is in the {name} {inert(expected[name])}, but this run would "
                    f"write to {inert(now)}. Mend its environment, or say which is meant with "
                    f"`{name}` in the manifest. Another one moves the secret, by a rotation."
                )

    def keep_access(self, context: Context) -> None:  # noqa: B027 (most kinds have nothing to do)
        """Renew what gives keyctl access, and fail if that is about to run out."""

    def check_content(self, context: Context) -> None:
        """Fail if a delivery would replace what keyctl did not write."""
        with suppress(Unclear):
            self._judge(context, self.read_back(context))

    def _judge(self, context: Context, held: Content | None) -> None:
        written = context.ownership.slots | context.ownership.attempted
        recorded = {name for name, _ in self.shape if self.slot(name) in written}
        if held and (lost := context.ownership.objection(held, recorded)):
            raise self._refusal(context, lost)

    def _refusal(self, context: Context, lost: str) -> KeyctlError:
        return KeyctlError(
            f"{self.where(context)} holds {lost}, and would be overwritten. {self.way_out}"
        )

    @property
    def way_out(self) -> str:
        return "Move it away, or choose another destination."

    @abstractmethod
    def deliver(self, context: Context, credential: Credential) -> str | None:
        """Store it durably, and return a stamp by which to know this write later, if any.

        Any error but Unclear means that the old content still stands. It calls
        `context.before_write` just before each write.
        """

    def read_back(self, context: Context) -> Content | None:
        """None if it holds none of its values. Raises Unclear where it cannot be read back."""
        raise Unreadable(f"{self.where(context)} cannot be read back.")

    def committed(self, context: Context) -> Path | None:
        """Its file, if that belongs in Git."""
        return None

    def stamp(self, context: Context) -> str | None:
        """The stamp of its content as it is now, where that cannot be read. None without any."""
        return None

    def has_stamp(self, context: Context, stamp: str) -> bool:
        return self.stamp(context) == stamp

    def damage(self, context: Context) -> str | None:
        """What keeps that file from being decrypted, and the remedy, where that shows."""
        return None

    def file(self, context: Context, key_ids: Collection[str]) -> Path | None:
        """The file that a move takes along, if it may hold one of these keys."""
        return None

    def take_over(self, context: Context, file: Path) -> None:
        """Make that file its own."""
        raise NotImplementedError


def ordered(destinations: Iterable[Destination]) -> tuple[Destination, ...]:
    """In the order of delivery, so that the order in a manifest is never a change."""
    return tuple(sorted(destinations, key=lambda d: (d.turn, d.label, d.tag)))


def tags(destinations: Iterable[Destination]) -> frozenset[str]:
    return frozenset(destination.tag for destination in destinations)


def slots(destinations: Iterable[Destination]) -> frozenset[Hashable]:
    return frozenset(slot for destination in destinations for slot in destination.slots)
