"""Where a generated credential goes: one class for each kind, found by its name."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from reconciler.destinations.folder import Folder
from reconciler.model.destination import DeliveryContext, Destination, in_delivery_order
from reconciler.model.keys import Json

DEFAULT = Folder()
# A kind's module is loaded only when a manifest or a state uses it, which keeps start-up short.
_KINDS = {
    "folder": "folder:Folder",
    "age": "age:AgeFile",
    "sops": "sops:SopsFile",
    "vault": "vault:VaultSecret",
    "awsSecretsManager": "secrets_manager:AwsSecret",
    "github": "github:ActionsSecrets",
    "command": "command:Command",
}


@cache
def _class(kind: str) -> type[Destination]:
    found: type[Destination] = resolve_name(f"{__name__}.{_KINDS[kind]}")
    return found


def read(secret: Json | list[Json], handle: str) -> tuple[Destination, ...]:
    """From a `secret` field that has passed its schema. Raises ValueError."""
    blocks = secret if isinstance(secret, list) else [secret]
    return in_delivery_order(
        _class(k).from_settings(v, handle) for block in blocks for k, v in block.items()
    )


@dataclass(frozen=True)
class DeliveryContexts:
    """Where one run delivers."""

    manifest_folder: Path
    secrets_dir: Path | None
    command_timeout: float
    override: Destination | None = None  # Takes every secret, whatever its key declares.
    files_to_commit: set[Path] = field(default_factory=set)  # The files that this run has changed.
    _clients: dict[str, Any] = field(default_factory=dict)

    def for_handle(self, handle: str) -> DeliveryContext:
        return DeliveryContext(
            handle, self.manifest_folder, self.secrets_dir, self.command_timeout, self._clients
        )

    def effective_destinations(self, declared: Iterable[Destination]) -> list[Destination]:
        return list(dict.fromkeys(self.override or destination for destination in declared))
