"""What a manifest asks for, with its defaults filled in."""

from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from fnmatch import fnmatchcase
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, SourceLocation
from reconciler.model.addresses import AccessEntry
from reconciler.model.destination import Destination
from reconciler.model.keys import HashData
from reconciler.model.record import DEFAULT_OVERLAP, Schedule


class Rotation(NamedTuple):
    every: timedelta | None = None
    overlap: timedelta = DEFAULT_OVERLAP
    trigger: str | None = None


class Policy(NamedTuple):
    require_expiry: bool = False
    max_lifetime: timedelta | None = None
    forbid_open_access: bool = False
    forbidden_roles: tuple[str, ...] = ()
    exempt: frozenset[str] = frozenset()
    max_deletes: int | None = None


class NamedEndpoint(NamedTuple):
    """Each as written: a name or a UUID."""

    service: str
    endpoint: str | None


class DesiredKey(NamedTuple):
    handle: str
    name: str
    roles: tuple[str, ...]  # As written: names or UUIDs.
    state: str
    expire_at: datetime | None
    expire_after: timedelta | None
    access_list: frozenset[AccessEntry]
    hash_data: HashData | None
    destinations: tuple[Destination, ...]  # Empty exactly when there is `hash_data`.
    prevent_destroy: bool
    rotation: Rotation | None
    import_id: str | None
    moved_from: str | None
    location_of: Callable[
        ..., SourceLocation
    ]  # at("roles", 0): where that is written, here or in the defaults.
    endpoints: tuple[NamedEndpoint, ...] | None = None  # None where no list is declared.
    ignores_endpoints: bool = False
    max_overlap: timedelta | None = None
    owner: str | None = None

    @property
    def schedule(self) -> Schedule:
        return Schedule(*self.rotation[:2]) if self.rotation else Schedule()

    def is_past_expiry(self, now: datetime) -> bool:
        """Whether its `expireAt` has passed, so that a new key would be born expired."""
        return self.expire_at is not None and self.expire_at <= now


class Manifest(NamedTuple):
    keys: Mapping[str, DesiredKey]
    organization_id: str | None = None
    role_model: str = "auto"
    backend: str | None = None
    policy: Policy = Policy()
    warnings: tuple[Diagnostic, ...] = ()
    text: str = ""
    scope: tuple[str, ...] | None = None  # Globs on key names.
    forget: frozenset[str] = frozenset()

    @property
    def trusts_its_state(self) -> bool:
        """Anyone with write access can edit a state that is on a branch of its own."""
        return not (self.backend or "").startswith("git:")

    def owner_of(self, handle: str | None) -> str | None:
        key = self.keys.get(self.declared_handle(handle or ""))
        return key.owner if key else None

    def declared_handle(self, recorded: str) -> str:
        """The handle to give `--target` for one in the state, which may be about to move."""
        return next((h for h, key in self.keys.items() if key.moved_from == recorded), recorded)

    def is_in_scope(self, name: str) -> bool:
        return self.scope is None or any(fnmatchcase(name, glob) for glob in self.scope)
