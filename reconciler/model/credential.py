"""A generated credential: as it is delivered, as it is read back, and as the state remembers it."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from reconciler.core.masking import Secret

# A destination's names, each with the part of the credential that it gets. Empty for WHOLE.
FieldMap = tuple[tuple[str, str], ...]
ALL_FIELDS: FieldMap = tuple(
    (part, part) for part in ("version", "id", "keyId", "keySecret", "name", "organizationId")
)
CREDENTIAL_PARTS = ("keyId", "keySecret")
# Which region, account or namespace a secret is in, by the manifest's name for each.
StoreLocation = tuple[tuple[str, str], ...]


def fingerprint(half: str) -> str:
    """Recognizes a half of a credential. Both are long and random, so it gives neither away."""
    return hashlib.sha256(f"keyctl {half}".encode(errors="replace")).hexdigest()[:32]


class Credential(NamedTuple):
    id: str
    key_id: Secret
    secret: Secret
    name: str
    organization_id: str

    def reveal(self, fields: FieldMap = ()) -> dict[str, object]:
        parts = {
            "version": 1,
            "id": self.id,
            "keyId": self.key_id.reveal(),
            "keySecret": self.secret.reveal(),
            "name": self.name,
            "organizationId": self.organization_id,
        }
        return {name: parts[part] for name, part in fields or ALL_FIELDS}

    def encode(self, fields: FieldMap = ()) -> bytes:
        return json.dumps(self.reveal(fields)).encode() + b"\n"

    @property
    def fingerprints(self) -> tuple[str, ...]:
        return fingerprint(self.key_id.reveal()), fingerprint(self.secret.reveal())


class Receipt(NamedTuple):
    """What the state knows of a key's delivery."""

    fingerprints: tuple[str, ...] = ()  # One for each of HALVES.
    stamps: tuple[tuple[str, str], ...] = ()  # What a write left, by the destination's label.
    missing_tags: frozenset[str] = (
        frozenset()
    )  # The tags of destinations not known to have the key.
    imported: bool = False  # Nothing was delivered. The rest describes a predecessor, if any.
    locations: tuple[
        tuple[str, StoreLocation], ...
    ] = ()  # Where each write went, by the same label.
    pending_merge: str | None = None  # What to merge, while a file has not reached the main branch.

    def location_at(self, label: str) -> StoreLocation:
        return dict(self.locations).get(label, ())

    def with_location(self, label: str, place: StoreLocation) -> "Receipt":
        places = {**dict(self.locations), label: place}
        return self._replace(locations=tuple(sorted((k, v) for k, v in places.items() if v)))

    def with_new_label(self, was: str, now: str) -> "Receipt":
        stamp, place = self.stamp_at(was), self.location_at(was)
        return (
            self.with_stamp(was, None)
            .with_stamp(now, stamp)
            .with_location(was, ())
            .with_location(now, place)
        )

    def stamp_at(self, label: str) -> str | None:
        return dict(self.stamps).get(label)

    def with_stamp(self, label: str, stamp: str | None) -> "Receipt":
        stamps = {**dict(self.stamps), label: stamp}
        return self._replace(stamps=tuple(sorted((k, v) for k, v in stamps.items() if v)))


@dataclass(frozen=True)
class StoredValues:
    """What a destination holds under the names that a delivery writes."""

    fields: FieldMap
    values: Mapping[str, str] = field(repr=False)

    def values_for(self, *parts: str) -> list[str]:
        return [self.values[n] for n, part in self.fields if part in parts and n in self.values]

    @property
    def is_whole_credential(self) -> bool:
        return self.fields == ALL_FIELDS and bool(
            self.values_for("id") and self.values_for("keySecret")
        )

    def matches_key(self, key_id: str, receipt: Receipt | None, suffix: str | None) -> bool:
        """Whether it is this key's whole credential, by all the evidence that there is."""
        if len(self.values) < len(self.fields) or {*self.values_for("id")} - {key_id}:
            return False
        if receipt and receipt.fingerprints and not receipt.imported:
            pairs = zip(CREDENTIAL_PARTS, receipt.fingerprints, strict=False)
            return all(
                fingerprint(v) == known for part, known in pairs for v in self.values_for(part)
            )
        return all(value.endswith(suffix or "") for value in self.values_for("keyId"))


def parse_stored_values(content: object, fields: FieldMap = ()) -> StoredValues | None:
    """None if `content` is no JSON object, or has none of the names."""
    try:
        data = json.loads(content) if isinstance(content, str | bytes) else content
    except (ValueError, RecursionError):
        return None
    if not isinstance(data, dict):
        return None
    fields = fields or ALL_FIELDS
    values = {name: str(data[name]) for name, _ in fields if data.get(name) not in (None, "")}
    return StoredValues(fields, values) if values else None
