"""A key's settings, and what the organization holds."""

import hashlib
from base64 import b64encode
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

from reconciler.core.clock import format_time, parse_time
from reconciler.model.addresses import AccessEntry
from reconciler.model.bindings import LiveEndpoints

Json = dict[str, Any]


@dataclass(frozen=True)
class Role:
    """On the legacy role model the ID is the role's fixed name."""

    id: str
    name: str = field(compare=False)
    is_admin: bool = field(default=False, compare=False)  # May manage keys or the organization.
    is_verified: bool = field(default=True, compare=False)  # keyctl knows what it permits.
    declared_name: str = field(default="", compare=False)  # As a manifest names it, in lower case.


LEGACY_ROLES = tuple(
    Role(name, name, is_admin=name == "admin") for name in ("admin", "developer", "query_endpoints")
)


SYSTEM_ROLES = (
    *("Admin", "Basic Service API Reader", "Basic Service Reader", "Billing", "Member"),
    *("Organization API Reader", "Service API Admin", "Service API Reader", "Service Admin"),
    "Service Reader",
)


def format_optional_time(moment: datetime | None) -> str | None:
    return format_time(moment) if moment else None


def parse_optional_time(text: str | None) -> datetime | None:
    return parse_time(text) if text else None


class Settings(NamedTuple):
    """Everything about a key that the API can change in place."""

    name: str
    roles: frozenset[Role]
    state: str
    expire_at: datetime | None
    access_list: frozenset[AccessEntry]

    @property
    def enabled(self) -> bool:
        return self.state == "enabled"

    def is_expired(self, now: datetime) -> bool:
        return self.expire_at is not None and self.expire_at <= now

    def is_usable(self, now: datetime) -> bool:
        """Whether anyone can do anything with the key."""
        return self.enabled and not self.is_expired(now) and bool(self.access_list and self.roles)

    def expires_later_than(self, other: "Settings") -> bool:
        """Whether it expires later."""
        mine, theirs = self.expire_at, other.expire_at
        return theirs is not None and (mine is None or mine > theirs)

    def to_json(self) -> Json:
        roles = sorted(self.roles, key=lambda role: (role.name, role.id))
        return {
            "name": self.name,
            "roles": [{"id": role.id, "name": role.name} for role in roles],
            "state": self.state,
            "expireAt": format_optional_time(self.expire_at),
            "ipAccessList": [
                entry._asdict() if entry.description else {"source": entry.source}
                for entry in sorted(self.access_list)
            ],
        }

    @classmethod
    def from_json(cls, data: Json) -> "Settings":
        return cls(
            data["name"],
            frozenset(Role(role["id"], role["name"]) for role in data["roles"]),
            data["state"],
            parse_optional_time(data["expireAt"]),
            frozenset(AccessEntry(**entry) for entry in data["ipAccessList"]),
        )

    def for_display(self) -> Json:
        """By API field name, with roles as their names."""
        data = self.to_json()
        return {**data, "roles": [role["name"] for role in data["roles"]]}

    def differing_fields(self, other: "Settings") -> list[str]:
        """The API's names for the fields that differ."""
        pairs = zip(SETTING_NAMES, self, other, strict=True)
        return [name for name, mine, theirs in pairs if mine != theirs]


SETTING_NAMES = ("name", "roles", "state", "expireAt", "ipAccessList")


class HashSummary(NamedTuple):
    """What the state keeps of a `HashData`: enough to notice a change."""

    suffix: str  # Empty among the revoked marks of an earlier state version.
    fingerprint: str


class HashData(NamedTuple):
    key_id_hash: str
    key_id_suffix: str
    key_secret_hash: str

    @classmethod
    def from_credential(cls, key_id: str, secret: str) -> "HashData":
        def digest(text: str) -> str:
            return b64encode(hashlib.sha256(text.encode()).digest()).decode()

        return cls(digest(key_id), key_id[-4:], digest(secret))

    def summary(self) -> HashSummary:
        return HashSummary(self.key_id_suffix, hashlib.sha256(" ".join(self).encode()).hexdigest())

    def matches(self, mark: HashSummary) -> bool:
        """Whether that is the mark of this credential. The suffix is only a label on it."""
        labelled = self._replace(key_id_suffix=mark.suffix or self.key_id_suffix)
        return labelled.summary().fingerprint == mark.fingerprint

    def to_json(self) -> dict[str, str]:
        return dict(zip(("keyIdHash", "keyIdSuffix", "keySecretHash"), self, strict=True))


class LiveKey(NamedTuple):
    id: str
    settings: Settings
    suffix: str | None = None
    created_at: datetime | None = None
    used_at: datetime | None = None


class LiveOrganization(NamedTuple):
    """The organization at one moment. A recorded key that is absent here is known to be gone."""

    organization_id: str | None
    keys: Mapping[str, LiveKey]
    roles: tuple[Role, ...]
    now: datetime
    is_offline: bool = False  # Made up from the state, without asking the API.
    running_key_ids: frozenset[str] = (
        frozenset()
    )  # The key that keyctl runs with, or each that it may be.
    roles_hidden: bool = False  # `roles` are only those that keys hold.
    endpoints: LiveEndpoints = LiveEndpoints()
    merged_key_ids: frozenset[str] = (
        frozenset()
    )  # The keys whose files were waiting, and have arrived.


class Quota(NamedTuple):
    limit: int
    usage: int


class Activity(NamedTuple):
    """A row of the activity log. `field` is a setting's name, "created", "deleted" or ""."""

    key_id: str
    field: str
    at: datetime
    actor_type: str
    actor: str
    user_agent: str
    actor_id: str
