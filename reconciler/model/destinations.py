"""Where a generated credential goes."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from reconciler.model.keys import Json


@dataclass(frozen=True)
class Folder:
    """`<secrets-dir>/<handle>.json`."""

    def to_json(self) -> Json:
        return {"folder": {}}


@dataclass(frozen=True)
class AgeFile:
    recipients: tuple[str, ...]  # Sorted.
    path: str  # Relative to the manifest's folder, with forward slashes.

    @staticmethod
    def default_path(handle: str) -> str:
        return f"secrets/{handle}.json.age"

    def to_json(self) -> Json:
        return {"age": {"recipients": list(self.recipients), "path": self.path}}


@dataclass(frozen=True)
class VaultSecret:
    mount: str
    path: str

    def to_json(self) -> Json:
        return {"vault": {"mount": self.mount, "path": self.path}}


@dataclass(frozen=True)
class AwsSecret:
    name: str

    def to_json(self) -> Json:
        return {"awsSecretsManager": {"name": self.name}}


@dataclass(frozen=True)
class Command:
    arguments: tuple[str, ...]

    def to_json(self) -> Json:
        return {"command": list(self.arguments)}


Destination = Folder | AgeFile | VaultSecret | AwsSecret | Command


def slot(destination: Destination | None) -> Hashable:
    """Equal for destinations that overwrite each other. None where each handle has its own."""
    if isinstance(destination, AgeFile):
        return destination.path.casefold()
    return None if isinstance(destination, Folder) else destination


def destination_from(data: Json, handle: str) -> Destination:
    """Read a `secret` block that has passed its schema."""
    value: Any
    ((kind, value),) = data.items()
    match kind:
        case "age":
            path = value.get("path") or AgeFile.default_path(handle)
            return AgeFile(tuple(sorted(set(value["recipients"]))), path)
        case "vault":
            return VaultSecret(value.get("mount", "secret"), value["path"])
        case "awsSecretsManager":
            return AwsSecret(value["name"])
        case "command":
            return Command(tuple(value))
    return Folder()
