"""A manifest together with its state and its connection to the API."""

import os
import threading
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Self

from reconciler import files
from reconciler.errors import KeyctlError
from reconciler.manifest import scalars
from reconciler.masking import Secret
from reconciler.model.manifest import Manifest
from reconciler.model.state import State
from reconciler.reporting import Reporter
from reconciler.state import Store, document
from reconciler.state.local import LocalStore

if TYPE_CHECKING:
    from reconciler.cloud.endpoint import Endpoint
    from reconciler.cloud.transport import Transport


def sandbox_folder(file: Path) -> Path:
    return _inside(file.parent / ".keyctl" / "sandbox", file)


def _inside(path: Path, file: Path) -> Path:
    # A pull request can add a symbolic link as easily as it can edit the manifest.
    if not files.stays_inside(path, file.parent):
        raise KeyctlError(f"{path} leads out of the manifest's folder through a link.")
    return path


class Workspace:
    """Made by `load`. Close it, or use it in a `with` block."""

    def __init__(
        self,
        file: Path,
        manifest: Manifest,
        state: str | None,
        api_url: str | None,
        sandbox: bool,
        reporter: Reporter,
    ) -> None:
        self.file = file
        self.manifest = manifest
        self.sandbox = sandbox
        self.reporter = reporter
        self.stop = threading.Event()
        self._state = state
        self._api_url = api_url
        self._opened = ExitStack()
        if sandbox and api_url:
            raise KeyctlError("--sandbox and --api-url exclude each other. Pass one.")
        if sandbox:
            reporter.note(f"Using the sandbox in {sandbox_folder(file)}, not ClickHouse Cloud.")
        if sandbox and state:
            reporter.note("warning: the sandbox keeps its own state, so --state is ignored.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.stop.set()
        self._opened.close()

    @property
    def local_state(self) -> Path:
        folder = sandbox_folder(self.file) if self.sandbox else self.file.parent
        return _inside(folder / f"{self.file.stem}.state.json", self.file)

    @cached_property
    def store(self) -> Store:
        if self.sandbox:
            files.make_private_folder(self.local_state.parent)
        elif (where := self._state or self.manifest.backend or "").startswith("s3://"):
            from reconciler.state.s3 import S3Store

            return S3Store(where, self.reporter)
        elif self._state:
            return LocalStore(Path(self._state))
        _inside(self.file.parent / ".keyctl" / "locks", self.file)
        return LocalStore(self.local_state)

    def declared_organization(self) -> str | None:
        """The organization, where that is known without the state or the API."""
        if self.sandbox:
            from reconciler.sandbox import ORGANIZATION_ID

            return ORGANIZATION_ID
        named = self.manifest.organization_id or os.environ.get("CLICKHOUSE_ORG_ID", "").strip()
        if named and not scalars.is_uuid(named):
            raise KeyctlError("CLICKHOUSE_ORG_ID is not a UUID. Copy it from the console.")
        return named.lower() or None

    def read_state(self) -> State:
        data = self.store.read()
        on_backend = self.manifest.backend and not self.sandbox and not self._state
        if data is None and on_backend and self.local_state.exists():
            raise KeyctlError(
                f"{self.store.where} is empty, but there is a local state. To move it there, "
                f"run: keyctl state push {self.local_state} -f {self.file}"
            )
        return self.checked(document.decode(data, self.store.where), self.store.where)

    def warn_if_absent(self, state: State) -> None:
        """For jobs that find nothing to do without a state, as after a mistyped --state."""
        if state.organization_id is None:
            self.reporter.note(f"warning: there is no state at {self.store.where}.")

    def checked(self, state: State, where: str) -> State:
        declared = self.declared_organization()
        if declared and state.organization_id not in (None, declared):
            raise KeyctlError(
                f"the state {where} belongs to organization {state.organization_id}, not "
                f"{declared}. Check `organizationId`, CLICKHOUSE_ORG_ID and --state. It was left "
                "untouched."
            )
        return state

    @cached_property
    def endpoint(self) -> "Endpoint":
        from reconciler.cloud import endpoint

        if not self.sandbox:
            return endpoint.from_environment(self._api_url)
        from reconciler.sandbox import KEY_ID, KEY_SECRET, Sandbox

        legacy = self.manifest.role_model == "legacy"
        server = self._opened.enter_context(Sandbox(sandbox_folder(self.file), legacy=legacy))
        return endpoint.Endpoint(server.url, Secret(KEY_ID), Secret(KEY_SECRET))

    @cached_property
    def transport(self) -> "Transport":
        from reconciler.cloud.transport import Transport

        transport = Transport(self.endpoint, self.reporter, self.stop)
        self._opened.callback(transport.close)
        return transport
