"""Where a generated credential goes: one class for each kind, found by its name."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from reconciler.destinations.age import AgeFile
from reconciler.destinations.command import Command
from reconciler.destinations.folder import Folder
from reconciler.destinations.github import ActionsSecrets
from reconciler.destinations.secrets_manager import AwsSecret
from reconciler.destinations.sops import SopsFile
from reconciler.destinations.vault import VaultSecret
from reconciler.model.destination import Destination, Site, ordered
from reconciler.model.keys import Json

DEFAULT = Folder()
_CLASSES: tuple[type[Destination], ...] = (
    Folder,
    AgeFile,
    SopsFile,
    VaultSecret,
    AwsSecret,
    ActionsSecrets,
    Command,
)
_KINDS = {kind.kind: kind for kind in _CLASSES}


def read(secret: Json | list[Json], handle: str) -> tuple[Destination, ...]:
    """From a `secret` field that has passed its schema. Raises ValueError."""
    blocks = secret if isinstance(secret, list) else [secret]
    return ordered(_KINDS[k].read(v, handle) for block in blocks for k, v in block.items())


@dataclass(frozen=True)
class Sites:
    """Where one run delivers."""

    folder: Path
    secrets_dir: Path | None
    command_timeout: float
    instead: Destination | None = None  # Takes every secret, whatever its key declares.
    to_commit: set[Path] = field(default_factory=set)  # The files that this run has changed.
    _clients: dict[str, Any] = field(default_factory=dict)

    def of(self, handle: str) -> Site:
        return Site(handle, self.folder, self.secrets_dir, self.command_timeout, self._clients)

    def resolve(self, declared: Iterable[Destination]) -> list[Destination]:
        return list(dict.fromkeys(self.instead or destination for destination in declared))
