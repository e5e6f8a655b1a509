"""What keyctl has recorded about the keys it manages."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import NamedTuple

from reconciler.clock import format_duration, parse_duration
from reconciler.model.destinations import Destination, destination_from
from reconciler.model.keys import HashMark, Json, Settings, json_time, time_json


class Record(NamedTuple):
    """A key as last applied. The ID is empty while the key is yet to be made."""

    id: str
    settings: Settings
    created_at: datetime | None = None
    prevent_destroy: bool = False
    expire_after: timedelta | None = None
    trigger: str | None = None
    destination: Destination | None = None
    hashed: HashMark | None = None
    disabled_outside: bool = False  # Stays set until the key is enabled again.

    def extras(self) -> Json:
        """The manifest fields that the API knows nothing of, where they are set."""
        extras = {
            "preventDestroy": self.prevent_destroy,
            "expireAfter": self.expire_after and format_duration(self.expire_after),
            "trigger": self.trigger,
            "secret": self.destination and self.destination.to_json(),
            "hashData": self.hashed and self.hashed._asdict(),
        }
        return {name: value for name, value in extras.items() if value}

    def to_json(self) -> Json:
        facts = {
            "id": self.id,
            "createdAt": time_json(self.created_at),
            "disabledOutside": self.disabled_outside,
        }
        known = {name: value for name, value in facts.items() if value}
        return {**known, **self.settings.to_json(), **self.extras()}

    @classmethod
    def from_json(cls, data: Json) -> "Record":
        return cls(
            data.get("id", ""),
            Settings.from_json(data),
            json_time(data.get("createdAt")),
            data.get("preventDestroy", False),
            parse_duration(data["expireAfter"]) if "expireAfter" in data else None,
            data.get("trigger"),
            destination_from(data["secret"], "") if "secret" in data else None,
            HashMark(**data["hashData"]) if "hashData" in data else None,
            data.get("disabledOutside", False),
        )


class Intent(NamedTuple):
    """A create that has begun. It is saved before the request is sent."""

    token: str  # Random: tells one attempt from another.
    handle: str
    record: Record  # Gains its ID once the reply is in.
    at: datetime  # By the server's clock.
    known: frozenset[str]  # Keys that were there before: those of that name, and the handle's.
    overlap: timedelta  # How long the key that it replaces keeps working.
    delivering: bool = False  # The credential may have reached its destination.

    @property
    def may_serve(self) -> bool:
        """Whether someone may hold the credential of its key."""
        return self.delivering or self.record.hashed is not None


class OldKey(NamedTuple):
    """A key that a handle no longer stands for, but that may still be in use.

    Without `until` it is on standby: the destination may hold it, so it stays valid until another
    key has been delivered.
    """

    handle: str
    settings: Settings
    since: datetime
    until: datetime | None


@dataclass
class State:
    organization_id: str | None = None
    serial: int = 0
    keys: dict[str, Record] = field(default_factory=dict)  # By handle.
    pending: dict[str, Intent] = field(default_factory=dict)  # By handle.
    # Creates that got no answer and showed no key. A lagging list may yet reveal one.
    unanswered: list[Intent] = field(default_factory=list)
    old: dict[str, OldKey] = field(default_factory=dict)  # By key ID.

    def copy(self) -> "State":
        return State(
            self.organization_id,
            self.serial,
            dict(self.keys),
            dict(self.pending),
            list(self.unanswered),
            dict(self.old),
        )

    def owners(self) -> dict[str, str]:
        """The handle of every key whose ID is on record."""
        return {
            **{key_id: old.handle for key_id, old in self.old.items()},
            **{i.record.id: handle for handle, i in self.pending.items() if i.record.id},
            **{record.id: handle for handle, record in self.keys.items()},
        }

    def is_pending(self, intent: Intent) -> bool:
        return intent.handle in self.pending and self.pending[intent.handle].token == intent.token

    def forget(self, intent: Intent) -> None:
        if self.is_pending(intent):
            del self.pending[intent.handle]
        self.unanswered = [other for other in self.unanswered if other.token != intent.token]

    def old_keys(self, handle: str) -> dict[str, OldKey]:
        return {key_id: old for key_id, old in sorted(self.old.items()) if old.handle == handle}

    def has_standby(self, handle: str) -> bool:
        return any(old.until is None for old in self.old_keys(handle).values())

    def move(self, source: str, handle: str) -> None:
        self.keys[handle] = self.keys.pop(source)
        if source in self.pending:
            self.pending[handle] = self.pending.pop(source)._replace(handle=handle)
        for key_id, old in self.old_keys(source).items():
            self.old[key_id] = old._replace(handle=handle)
