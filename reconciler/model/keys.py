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
# The API's names for the fields of `Settings`, in the same order.
SETTING_NAMES = ("name", "roles", "state", "expireAt", "ipAccessList")


@dataclass(frozen=True)
class Role:
    """A role that a key can hold. On the legacy role model, its ID is its fixed name."""

    id: str
    name: str = field(compare=False)
    is_admin: bool = field(default=False, compare=False)  # May manage keys or the organization.
    is_verified: bool = field(default=True, compare=False)  # keyctl knows what it permits.
    declared_name: str = field(default="", compare=False)  # As a manifest names it, in lower case.


LEGACY_ROLES = tuple(
    Role(name, name, is_admin=name == "admin") for name in ("admin", "developer", "query_endpoints")
)


SYSTEM_ROLES = (
    "Admin",
    "Basic Service API Reader",
    "Basic Service Reader",
    "Billing",
    "Member",
    "Organization API Reader",
    "Service API Admin",
    "Service API Reader",
    "Service Admin",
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
        """Return whether anyone can do anything with the key."""
        if not self.enabled or self.is_expired(now):
            return False
        return bool(self.access_list and self.roles)

    def expires_later_than(self, other: "Settings") -> bool:
        """Return whether this key outlasts the other. A key with no expiry date lasts forever."""
        if other.expire_at is None:
            return False
        if self.expire_at is None:
            return True
        return self.expire_at > other.expire_at

    def to_json(self) -> Json:
        """Return the settings as JSON, with the lists sorted so that the text is stable."""
        roles = sorted(self.roles, key=lambda role: (role.name, role.id))
        return {
            "name": self.name,
            "roles": [{"id": role.id, "name": role.name} for role in roles],
            "state": self.state,
            "expireAt": format_optional_time(self.expire_at),
            "ipAccessList": [_access_entry_json(entry) for entry in sorted(self.access_list)],
        }

    @classmethod
    def from_json(cls, data: Json) -> "Settings":
        return cls(
            name=data["name"],
            roles=frozenset(Role(role["id"], role["name"]) for role in data["roles"]),
            state=data["state"],
            expire_at=parse_optional_time(data["expireAt"]),
            access_list=frozenset(AccessEntry(**entry) for entry in data["ipAccessList"]),
        )

    def for_display(self) -> Json:
        """Return the settings by their names in the API, with each role shown as its name."""
        data = self.to_json()
        data["roles"] = [role["name"] for role in data["roles"]]
        return data

    def differing_fields(self, other: "Settings") -> list[str]:
        """Return the API's names for the settings that differ between the two keys."""
        names = []
        for name, value, other_value in zip(SETTING_NAMES, self, other, strict=True):
            if value != other_value:
                names.append(name)
        return names


def _access_entry_json(entry: AccessEntry) -> dict[str, str]:
    data = {"source": entry.source}
    if entry.description:
        data["description"] = entry.description
    return data


class HashSummary(NamedTuple):
    """What the state keeps of a `HashData`: enough to notice a change."""

    suffix: str  # Empty in the revoked hashes that an earlier version of the state stored.
    fingerprint: str


class HashData(NamedTuple):
    """The hashes of a credential that its owner generated, so that keyctl never sees the secret."""

    key_id_hash: str
    key_id_suffix: str
    key_secret_hash: str

    @classmethod
    def from_credential(cls, key_id: str, secret: str) -> "HashData":
        """Hash a Key ID and its secret in the way that the API expects."""
        return cls(
            key_id_hash=_base64_sha256(key_id),
            key_id_suffix=key_id[-4:],
            key_secret_hash=_base64_sha256(secret),
        )

    def summary(self) -> HashSummary:
        """Return what the state keeps of these hashes: the suffix, and one hash of all three."""
        text = f"{self.key_id_hash} {self.key_id_suffix} {self.key_secret_hash}"
        fingerprint = hashlib.sha256(text.encode()).hexdigest()
        return HashSummary(self.key_id_suffix, fingerprint)

    def matches(self, summary: HashSummary) -> bool:
        """Return whether a stored summary is of this credential, even under another suffix.

        The suffix is only a label, but it is part of the fingerprint. So the fingerprint is
        computed again with the summary's suffix, where the summary has one.
        """
        suffix = summary.suffix or self.key_id_suffix
        with_same_suffix = self._replace(key_id_suffix=suffix)
        return with_same_suffix.summary().fingerprint == summary.fingerprint

    def to_json(self) -> dict[str, str]:
        return {
            "keyIdHash": self.key_id_hash,
            "keyIdSuffix": self.key_id_suffix,
            "keySecretHash": self.key_secret_hash,
        }


def _base64_sha256(text: str) -> str:
    digest = hashlib.sha256(text.encode(errors="replace")).digest()
    return b64encode(digest).decode()


class LiveKey(NamedTuple):
    """A key as the API reports it."""

    id: str
    settings: Settings
    suffix: str | None = None  # The last characters of its Key ID.
    created_at: datetime | None = None
    used_at: datetime | None = None


class LiveOrganization(NamedTuple):
    """The organization at one moment. A recorded key that is absent here is known to be gone."""

    organization_id: str | None
    keys: Mapping[str, LiveKey]
    roles: tuple[Role, ...]
    now: datetime
    is_offline: bool = False  # Made up from the state, without asking the API.
    # The key that keyctl runs with. If that is not certain, every key that it may be.
    running_key_ids: frozenset[str] = frozenset()
    roles_hidden: bool = False  # If set, `roles` has only the roles that keys hold.
    endpoints: LiveEndpoints = LiveEndpoints()
    # The keys whose files were waiting for a merge, and have now reached the main branch.
    merged_key_ids: frozenset[str] = frozenset()


class Quota(NamedTuple):
    """How many keys the organization may have, and how many it has."""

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


class KeyEvent(NamedTuple):
    """A row of the activity log as evidence after a leak. The API may omit any of its parts."""

    field: str  # As in `Activity`.
    key_id: str  # The resource UUID of the key that the event happened to.
    at: datetime | None
    actor_id: str
    actor_details: str
