"""Where a run takes place: ClickHouse Cloud, or the sandbox. That is chosen once, at the start."""

import os
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from reconciler import destinations
from reconciler.cloud import connection
from reconciler.core.errors import KeyctlError, warning
from reconciler.core.masking import Secret
from reconciler.core.reporting import Reporter
from reconciler.destinations import DeliveryContexts
from reconciler.model.destination import Permission
from reconciler.model.keys import LiveOrganization
from reconciler.model.manifest import Manifest
from reconciler.model.references import is_uuid
from reconciler.model.state import State
from reconciler.state import Store
from reconciler.state.local import LocalStore
from reconciler.system import files

if TYPE_CHECKING:
    from reconciler.system.git import Git


class Pipeline(Protocol):
    """The repository of a CI job, which commits what a run writes."""

    branch: str
    git_settings: Sequence[tuple[str, str]]
    trailers: dict[str, str]  # For a commit: who asked for this run, and where to read about it.

    def begin(self, message: str) -> None:
        """Fail unless a commit can be pushed."""

    def publish(self, files: Collection[Path]) -> str | None:
        """Push them. Returns what to merge, if they are not on the branch yet."""


def sandbox_folder(file: Path) -> Path:
    return files.inside(file.parent, ".keyctl/sandbox")


@dataclass
class Environment:
    file: Path
    manifest: Manifest
    state: str | None
    api_url: str | None
    reporter: Reporter
    pipeline: Pipeline | None = None

    def __post_init__(self) -> None:
        if self.keeps_state_on_branch:  # The planner trusts it no more for coming from --state.
            self.manifest = self.manifest._replace(backend=self.backend)

    @property
    def local_state(self) -> Path:
        return files.inside(self.file.parent, f"{self.file.stem}.state.json")

    @property
    def backend(self) -> str | None:
        """Where the state is, unless that is a file."""
        where = self.state or self.manifest.backend or ""
        return where if where.startswith(("s3://", "git:")) else None

    @property
    def keeps_state_on_branch(self) -> bool:
        return (self.backend or "").startswith("git:")

    @cached_property
    def git(self) -> "Git":
        from reconciler.system.git import Git

        folder = next(each for each in self.file.absolute().parents if each.is_dir())
        return Git(folder, self.pipeline.git_settings if self.pipeline else ())

    def store(self, now: Callable[[], datetime]) -> Store:
        if self.backend and self.keeps_state_on_branch:
            from reconciler.state.git import GitStore

            return GitStore(self.backend, self.git, now, self.reporter)
        if self.backend:
            from reconciler.state.s3 import S3Store

            return S3Store(self.backend, self.reporter)
        if self.state:
            return LocalStore(Path(self.state))
        files.inside(self.file.parent, ".keyctl/locks")
        return LocalStore(self.local_state)

    def committed_state_file(self) -> str | None:
        """The state's file, where it is one that belongs in Git."""
        return None if self.backend else self.state or str(self.local_state)

    def declared_organization_id(self) -> str | None:
        """The organization, where that is known without the state or the API."""
        named = self.manifest.organization_id or os.environ.get("CLICKHOUSE_ORG_ID", "").strip()
        if named and not is_uuid(named):
            raise KeyctlError("CLICKHOUSE_ORG_ID is not a UUID. Copy it from the console.")
        return named.lower() or None

    def connect(self, opened: ExitStack) -> connection.Connection:
        return connection.from_environment(self.api_url)

    def manifest_for(self, state: State, live: LiveOrganization) -> Manifest:
        return self.manifest

    def delivery_contexts(
        self, secrets_dir: Path | None = None, command_timeout: float = 60
    ) -> DeliveryContexts:
        return DeliveryContexts(self.file.parent, secrets_dir, command_timeout)

    def permissions(self) -> frozenset[Permission]:
        """What needs no flag here."""
        in_ci = os.environ.get("CI", "").strip().lower() not in ("", "0", "false")
        return frozenset(() if in_ci else (Permission.KEEP_ON_THIS_MACHINE,))


class SandboxEnvironment(Environment):
    """Keeps its keys, state and secrets in one folder, so that any manifest is safe to try."""

    def __init__(
        self, file: Path, manifest: Manifest, state: str | None, api_url: str | None, to: Reporter
    ) -> None:
        if api_url:
            raise KeyctlError("--sandbox and --api-url exclude each other. Pass one.")
        super().__init__(file, manifest._replace(backend=None), None, None, to)
        self.folder = sandbox_folder(file)
        to.note(f"Using the sandbox in {self.folder}, not ClickHouse Cloud.")
        if state:
            to.note("warning: the sandbox keeps its own state, so --state is ignored.")

    @property
    def local_state(self) -> Path:
        return files.inside(self.file.parent, f".keyctl/sandbox/{self.file.stem}.state.json")

    def store(self, now: Callable[[], datetime]) -> Store:
        files.make_private_folder(self.folder)
        return super().store(now)

    def committed_state_file(self) -> None:
        return None

    def declared_organization_id(self) -> str:
        from reconciler.sandbox import ORGANIZATION_ID

        return ORGANIZATION_ID

    def connect(self, opened: ExitStack) -> connection.Connection:
        from reconciler.sandbox import KEY_ID, KEY_SECRET, Sandbox

        legacy = self.manifest.role_model == "legacy"
        server = opened.enter_context(Sandbox(self.folder, legacy=legacy))
        for wanted in {each for key in self.manifest.keys.values() for each in key.endpoints or ()}:
            server.provide_endpoint(*wanted)
        return connection.Connection(server.url, Secret(KEY_ID), Secret(KEY_SECRET))

    def manifest_for(self, state: State, live: LiveOrganization) -> Manifest:
        """It has none of a real organization's keys to import, and creates them instead."""
        keys, warnings = dict(self.manifest.keys), list(self.manifest.warnings)
        for handle, key in self.manifest.keys.items():
            if key.import_id and key.import_id not in live.keys:
                keys[handle] = key._replace(import_id=None)
                if not (state[handle].current or state[key.moved_from or ""].current):
                    message = f"{handle}: the sandbox has no such key, and creates one."
                    warnings.append(warning(message, key.location_of("importId")))
        return self.manifest._replace(keys=keys, warnings=tuple(warnings))

    def delivery_contexts(
        self, secrets_dir: Path | None = None, command_timeout: float = 60
    ) -> DeliveryContexts:
        if secrets_dir:
            self.reporter.note("warning: the sandbox keeps its own secrets folder.")
        secrets = self.folder / "secrets"
        return DeliveryContexts(
            self.file.parent, secrets, command_timeout, override=destinations.DEFAULT
        )

    def permissions(self) -> frozenset[Permission]:
        return frozenset(Permission)
