"""A manifest together with its state and its connection to the API."""

import shlex
import threading
from contextlib import ExitStack, suppress
from datetime import datetime
from functools import cached_property
from typing import TYPE_CHECKING, Self

from reconciler.cloud.connection import Connection
from reconciler.core import clock
from reconciler.core.errors import KeyctlError
from reconciler.core.text import sanitize
from reconciler.model.state import State
from reconciler.operations.environments import Environment
from reconciler.state import Store, document

if TYPE_CHECKING:
    from reconciler.cloud.client import Cloud
    from reconciler.cloud.transport import Transport


class Workspace:
    """Made by `load`. Close it, or use it in a `with` block."""

    def __init__(self, environment: Environment) -> None:
        self.environment = environment
        self.file = environment.file
        self.manifest = environment.manifest
        self.reporter = environment.reporter
        self.stop = threading.Event()
        self.ahead: Cloud | None = None  # See `look_ahead`.
        self._stored_then: bytes | None = None
        self._opened = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.stop.set()
        self._opened.close()

    @cached_property
    def store(self) -> Store:
        return self.environment.store(self._now)

    def _now(self) -> datetime:
        """By the API's clock, where there are credentials to ask it with."""
        with suppress(KeyctlError):
            return self.transport.synced_now()
        return clock.now()

    def look_ahead(self, with_quota: bool = False) -> None:
        """Start listing the keys, so that the rest of start-up costs no time.

        The list is dropped if the state changes meanwhile, since another apply is at work.
        """
        from reconciler.cloud.client import Cloud

        with suppress(KeyctlError):  # The job itself reports it.
            if organization := self.environment.declared_organization_id():
                cloud, self._stored_then = Cloud(self.transport, organization), self.store.read()
                cloud.start_survey(self.manifest.role_model)
                if with_quota:
                    cloud.start_quota()
                self.ahead = cloud

    def read_state(self) -> State:
        data, environment = self.store.read(), self.environment
        if data != self._stored_then:
            self.ahead = None
        on_backend = self.manifest.backend and not environment.state
        if data is None and on_backend and environment.local_state.exists():
            raise KeyctlError(
                f"{self.store.where} is empty, but there is a local state. To move it there, "
                f"run: keyctl state push {environment.local_state} -f {self.file}"
            )
        return self.require_same_organization(
            document.decode(data, self.store.where), self.store.where
        )

    def command_line(self, arguments: str) -> str:
        """A command line for this manifest, to put in a message."""
        file = "" if str(self.file) == "keys.yaml" else f" -f {shlex.quote(str(self.file))}"
        return f"keyctl {arguments}{sanitize(file)}"

    def warn_if_no_state(self, state: State) -> None:
        """For jobs that find nothing to do without a state, as after a mistyped --state."""
        if state.organization_id is None:
            self.reporter.note(f"warning: there is no state at {self.store.where}.")

    def require_same_organization(self, state: State, where: str) -> State:
        declared = self.environment.declared_organization_id()
        if declared and state.organization_id not in (None, declared):
            raise KeyctlError(
                f"the state {where} belongs to organization {state.organization_id}, not "
                f"{declared}. Check `organizationId`, CLICKHOUSE_ORG_ID and --state. It was left "
                "untouched."
            )
        return state

    @cached_property
    def connection(self) -> Connection:
        return self.environment.connect(self._opened)

    @cached_property
    def transport(self) -> "Transport":
        from reconciler.cloud.transport import Transport

        transport = Transport(self.connection, self.reporter, self.stop)
        self._opened.callback(transport.close)
        return transport
