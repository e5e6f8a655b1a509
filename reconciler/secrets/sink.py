"""What every destination offers."""

import json
from typing import NamedTuple, Protocol

from reconciler.errors import KeyctlError
from reconciler.masking import Secret


class Credential(NamedTuple):
    id: str
    key_id: Secret
    secret: Secret
    name: str
    organization_id: str

    def reveal(self) -> dict[str, object]:
        return {
            "version": 1,
            "id": self.id,
            "keyId": self.key_id.reveal(),
            "keySecret": self.secret.reveal(),
            "name": self.name,
            "organizationId": self.organization_id,
        }

    def encode(self) -> bytes:
        return json.dumps(self.reveal()).encode() + b"\n"


class Held(NamedTuple):
    """Whose credential a destination holds."""

    id: str
    organization_id: str


def held_in(content: object) -> Held | None:
    try:
        data = json.loads(content) if isinstance(content, str | bytes) else content
    except ValueError:
        return None
    if not isinstance(data, dict) or not data.get("id") or not data.get("keySecret"):
        return None
    return Held(str(data["id"]), str(data.get("organizationId", "")))


class Unclear(KeyctlError):
    """There is no telling what the destination holds."""


class Sink(Protocol):
    """One handle's destination. Every failure is a KeyctlError."""

    where: str

    def check(self) -> None:
        """Fail if a delivery is bound to. Changes nothing that the destination holds."""

    def deliver(self, credential: Credential) -> None:
        """Store it durably. Any error but Unclear means that the old content still stands."""

    def held(self) -> Held | None:
        """None if it holds no credential. Raises Unclear where it cannot be read back."""
