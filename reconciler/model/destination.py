"""What every destination of a secret offers. The kinds are in `reconciler.destinations`."""

import json
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable
from enum import Enum, auto
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret
from reconciler.model.keys import Json


class Credential(NamedTuple):
    id: str
    key_id: Secret
    secret: Secret
    name: str
    organization_id: str

    def reveal(self) -> dict[str, object]:
        return {
            "version": 1,
            "id": self.id,
            "keyId": self.key_id.reveal(),
            "keySecret": self.secret.reveal(),
            "name": self.name,
            "organizationId": self.organization_id,
        }

    def encode(self) -> bytes:
        return json.dumps(self.reveal()).encode() + b"\n"


class Held(NamedTuple):
    """Whose credential a destination holds."""

    id: str
    organization_id: str


def held_in(content: object) -> Held | None:
    try:
        data = json.loads(content) if isinstance(content, str | bytes) else content
    except ValueError:
        return None
    if not isinstance(data, dict) or not data.get("id") or not data.get("keySecret"):
        return None
    return Held(str(data["id"]), str(data.get("organizationId", "")))


class Unclear(KeyctlError):
    """There is no telling what the destination holds."""


class Permit(Enum):
    """What an apply must be allowed before it delivers."""

    RUN_COMMAND = auto()
    KEEP_ON_THIS_MACHINE = auto()


class Site(NamedTuple):
    """What a delivery needs to know besides its destination."""

    handle: str
    folder: Path  # The manifest's.
    secrets_dir: Path | None
    command_timeout: float
    clients: dict[str, Any]  # Shared by the deliveries of one run.


class Destination(ABC):
    """A frozen value. Only methods that take a Site touch anything; each raises KeyctlError."""

    kind: ClassVar[str]  # Its name in a manifest and in the state.
    is_default: ClassVar[bool] = False
    needs: ClassVar[Permit | None] = None

    @classmethod
    @abstractmethod
    def read(cls, settings: Any, handle: str) -> Self:
        """From settings that have passed their schema. Raises ValueError if they cannot work."""

    @abstractmethod
    def settings(self) -> object:
        """What `read` takes, with the defaults filled in."""

    def to_json(self) -> Json:
        return {self.kind: self.settings()}

    @property
    def slot(self) -> Hashable:
        """Equal for destinations that overwrite each other. None where each handle has its own."""
        return self

    def moved(self, source: str, handle: str, declared: "Destination") -> "Destination":
        """Where the secret is once the handle `source` has become `handle`."""
        return self

    @property
    @abstractmethod
    def label(self) -> str:
        """Its name in a table."""

    def where(self, site: Site) -> str:
        """Its name in a message."""
        return self.label

    @abstractmethod
    def check(self, site: Site) -> None:
        """Fail if a delivery is bound to. Changes nothing that the destination holds."""

    @abstractmethod
    def deliver(self, site: Site, credential: Credential) -> None:
        """Store it durably. Any error but Unclear means that the old content still stands."""

    @abstractmethod
    def held(self, site: Site) -> Held | None:
        """None if it holds no credential. Raises Unclear where it cannot be read back."""

    def is_sealed(self, site: Site) -> bool:
        """Whether it holds a secret that keyctl cannot read."""
        return False

    def file(self, site: Site, key_ids: Collection[str]) -> Path | None:
        """The file that a move takes along, if it may hold one of these keys."""
        return None

    def take_over(self, site: Site, file: Path) -> None:
        """Make that file its own."""
        raise NotImplementedError
