"""A manifest together with its state and its connection to the API."""

import threading
from contextlib import ExitStack, suppress
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Self

from reconciler.cloud.connection import Connection
from reconciler.core import clock
from reconciler.core.errors import Diagnostic, KeyctlError, warning
from reconciler.model.state import State
from reconciler.operations.environments import Environment
from reconciler.operations.secrets_folders import find_secrets_folders
from reconciler.state import RepositoryDoubt, Store, document

if TYPE_CHECKING:
    from reconciler.cloud.client import Cloud
    from reconciler.cloud.transport import Transport


class Workspace:
    """A loaded manifest, ready to plan and apply. Close it, or use it in a `with` block."""

    def __init__(self, environment: Environment) -> None:
        """Set up a workspace. The state and the API are opened only when they are first used."""
        self.environment = environment
        self.file = environment.file
        self.manifest = environment.manifest
        self.reporter = environment.reporter
        self.advisor = environment.advisor()
        self.stop = threading.Event()  # Once this is set, no new request is sent.
        self._resources = ExitStack()
        self.state_warnings: list[Diagnostic] = []  # About the repository that the state is in.
        self._has_checked_repository = False

        # `prefetch_keys` may start an API client that lists the keys in the background. That list
        # is used only if the stored state has not changed since, so the state is kept to compare.
        self._prefetching_client: Cloud | None = None
        self._state_bytes_at_prefetch: bytes | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.stop.set()
        self._resources.close()

    @cached_property
    def store(self) -> Store:
        return self.environment.store(self._now)

    @cached_property
    def connection(self) -> Connection:
        return self.environment.connect(self._resources)

    @cached_property
    def transport(self) -> "Transport":
        from reconciler.cloud.transport import Transport

        transport = Transport(self.connection, self.reporter, self.stop)
        self._resources.callback(transport.close)
        return transport

    def require_credentials(self) -> None:
        """Raise KeyctlError if the API's credentials are missing."""
        _ = self.connection

    def _now(self) -> datetime:
        """Return the time by the API's clock, or by this machine's if there are no credentials."""
        with suppress(KeyctlError):
            return self.transport.synced_now()
        return clock.now()

    def prefetch_keys(self, with_quota: bool = False) -> None:
        """Start to list the keys and roles in the background, while the rest of keyctl loads.

        The stored state is read first and kept. If the state is different later, another apply has
        changed keys in the meantime, and `read_state` discards the list.
        """
        from reconciler.cloud.client import Cloud

        # Any error here comes up again in the command itself, which reports it.
        with suppress(KeyctlError):
            organization_id = self.environment.declared_organization_id()
            if not organization_id:
                return

            cloud = Cloud(self.transport, organization_id)
            self._state_bytes_at_prefetch = self.store.read()
            cloud.start_survey(self.manifest.role_model)  # Requests the keys and the roles.
            if with_quota:
                cloud.quota.start_fetching()
            self._prefetching_client = cloud

    def take_prefetching_client(self) -> "Cloud | None":
        """Return the API client that is already listing the keys, if any. It is given out once."""
        cloud = self._prefetching_client
        self._prefetching_client = None
        return cloud

    def read_state(self, *, warn_if_copy: bool = True) -> State:
        """Read and check the state, which is keyctl's record of the keys that it manages.

        With `warn_if_copy`, warn if the state seems to come from a fork of the team's repository.
        """
        state_bytes = self.store.read()
        self._discard_prefetched_keys_if_outdated(state_bytes)

        if warn_if_copy:
            self._warn_once_if_state_is_a_copy()
        if state_bytes is None:
            self._refuse_if_local_state_was_left_behind()
        state = document.decode(state_bytes, self.store.label)
        self.require_same_organization(state, self.store.label)

        self._remember_secrets_folders(state)
        return state

    def _discard_prefetched_keys_if_outdated(self, state_bytes: bytes | None) -> None:
        """Drop the API client that lists keys in the background, if the state has changed since.

        A changed state means that another run may have changed keys after the listing began.
        """
        if state_bytes != self._state_bytes_at_prefetch:
            self._prefetching_client = None

    def _remember_secrets_folders(self, state: State) -> None:
        """Tell the advisor which folder holds each key's secret.

        The advisor writes the commands that messages suggest, which need the right `--secrets-dir`.
        """
        secrets_folders = find_secrets_folders(self.environment, state)
        self.advisor = replace(self.advisor, secrets_folders=secrets_folders)

    def write_state(self, state: State, *, message: str) -> None:
        """Save an edited state as the next serial. The caller holds the lock."""
        state.serial += 1
        self.store.message = message
        self.store.write(document.encode(state))

    def _warn_once_if_state_is_a_copy(self) -> None:
        """Warn if the state that was just read may come from a fork of the team's repository."""
        if not self._has_checked_repository:
            self.warn_about(self.store.find_repository_doubt())

    def warn_about(self, doubt: RepositoryDoubt | None) -> None:
        """Warn the user if there is a `doubt`: a sign that the state is from a fork or mirror."""
        self._has_checked_repository = True  # Later reads of the state skip the check.
        if doubt:
            self.state_warnings = [warning(doubt.message)]
            self.reporter.note(f"warning: {doubt.message}")

    def _refuse_if_local_state_was_left_behind(self) -> None:
        """Raise if the manifest names a remote backend, but a local state file exists.

        Call this when the store turns out to be empty. The user has then probably added `backend`
        without moving the state there, and keyctl would lose track of the keys in the local file.
        """
        environment = self.environment
        has_state_flag = bool(environment.state)  # `--state` overrides the manifest's `backend`.
        uses_manifest_backend = bool(self.manifest.backend) and not has_state_flag
        if uses_manifest_backend and environment.local_state.exists():
            push_command = self.advisor.command("state", "push", str(environment.local_state))
            raise KeyctlError(
                f"{self.store.label} is empty, but there is a local state file. To move the local "
                f"state to the backend, run {push_command}."
            )

    def require_same_organization(self, state: State, state_label: str) -> State:
        """Return the state, unless it belongs to another organization than the declared one."""
        declared_id = self.environment.declared_organization_id()
        if declared_id and state.organization_id not in (None, declared_id):
            raise KeyctlError(
                f"the state {state_label} belongs to organization {state.organization_id}, not "
                f"{declared_id}. Check `organizationId`, CLICKHOUSE_ORG_ID and --state. The state "
                "was left untouched."
            )
        return state

    def warn_if_no_state(self, state: State) -> None:
        """Warn that there is no state, for a command that would otherwise find nothing to do."""
        if state.organization_id is None:
            self.reporter.note(f"warning: there is no state at {self.store.label}.")

    def recommend_secrets_dir(self, secrets_dir: str | Path | None) -> None:
        """Make the commands that this run recommends repeat the run's own `--secrets-dir`."""
        folder = None if secrets_dir is None else str(secrets_dir)
        self.advisor = replace(self.advisor, secrets_dir=folder)
