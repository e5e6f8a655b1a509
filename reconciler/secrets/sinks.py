"""Finds the sink for a destination."""

from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import Any

from reconciler import aws
from reconciler.model.destinations import AgeFile, AwsSecret, Command, Destination, VaultSecret
from reconciler.model.plan import Change
from reconciler.secrets import vault
from reconciler.secrets.age import AgeSink
from reconciler.secrets.command import CommandSink
from reconciler.secrets.folder import FolderSink
from reconciler.secrets.secrets_manager import SecretsManagerSink
from reconciler.secrets.sink import Sink

_File = AgeSink | FolderSink


class Sinks:
    """With `files_only`, every credential goes to the secrets folder, whatever its destination."""

    def __init__(
        self, folder: Path, secrets_dir: Path | None, command_timeout: float, files_only: bool
    ) -> None:
        self._folder = folder
        self._secrets_dir = secrets_dir
        self._command_timeout = command_timeout
        self._files_only = files_only

    @cached_property
    def _vault(self) -> Any:
        return vault.connect()

    @cached_property
    def _secrets_manager(self) -> Any:
        return aws.client("secretsmanager", "an `awsSecretsManager` destination")

    def _in_folder(self, handle: str) -> FolderSink:
        if self._secrets_dir:
            return FolderSink(self._secrets_dir / f"{handle}.json", inside=None)
        return FolderSink(self._folder / ".keyctl/secrets" / f"{handle}.json", self._folder)

    def open(self, handle: str, destination: Destination) -> Sink:
        match None if self._files_only else destination:
            case AgeFile() as file:
                return AgeSink(file, self._folder)
            case VaultSecret() as secret:
                return vault.VaultSink(secret, self._vault)
            case AwsSecret() as aws_secret:
                return SecretsManagerSink(aws_secret, self._secrets_manager)
            case Command() as command:
                return CommandSink(command, self._folder, self._command_timeout)
        return self._in_folder(handle)

    def renaming(self, move: Change, key_ids: Collection[str]) -> tuple[_File, _File] | None:
        """The file that a move has yet to rename, and its new place. `key_ids` are the state's."""
        if not (move.moved_from and move.before and move.after):
            return None
        source = self._file(move.moved_from, move.before.destination)
        target = self._file(move.handle, move.after.destination)
        if isinstance(source, FolderSink):
            # Manifests in one folder share the secrets folder, so the name alone proves nothing.
            due = bool((held := source.held()) and held.id in key_ids)
        else:
            due = source.path.exists()
        return (source, target) if due and source.path != target.path else None

    def _file(self, handle: str, destination: Destination | None) -> _File:
        if isinstance(destination, AgeFile) and not self._files_only:
            return AgeSink(destination, self._folder)
        return self._in_folder(handle)

    def discard(self, handle: str, key_id: str) -> None:
        self._in_folder(handle).discard(key_id)
