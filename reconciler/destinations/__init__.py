"""Where a generated credential goes: one class for each kind, found by its name."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from reconciler.destinations.age import AgeFile
from reconciler.destinations.command import Command
from reconciler.destinations.folder import Folder
from reconciler.destinations.secrets_manager import AwsSecret
from reconciler.destinations.vault import VaultSecret
from reconciler.model.destination import Destination, Site
from reconciler.model.keys import Json

DEFAULT = Folder()
_CLASSES: tuple[type[Destination], ...] = (Folder, AgeFile, VaultSecret, AwsSecret, Command)
_KINDS = {kind.kind: kind for kind in _CLASSES}


def read(block: Json, handle: str) -> Destination:
    """From a `secret` block that has passed its schema. Raises ValueError."""
    ((kind, settings),) = block.items()
    return _KINDS[kind].read(settings, handle)


@dataclass(frozen=True)
class Sites:
    """Where one run delivers."""

    folder: Path
    secrets_dir: Path | None
    command_timeout: float
    instead: Destination | None = None  # Takes every secret, whatever its key declares.
    _clients: dict[str, Any] = field(default_factory=dict)

    def of(self, handle: str) -> Site:
        return Site(handle, self.folder, self.secrets_dir, self.command_timeout, self._clients)

    def open(self, handle: str, declared: Destination) -> tuple[Destination, Site]:
        return self.instead or declared, self.of(handle)
