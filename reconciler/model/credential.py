"""A generated credential: as it is delivered, as it is read back, and as the state remembers it."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from reconciler.core.masking import Secret
from reconciler.model.keys import Json

# A destination's names, each with the part of the credential that it gets. Empty for WHOLE.
Fields = tuple[tuple[str, str], ...]
WHOLE: Fields = tuple(
    (part, part) for part in ("version", "id", "keyId", "keySecret", "name", "organizationId")
)
HALVES = ("keyId", "keySecret")
# Which region, account or namespace a secret is in, by the manifest's name for each.
Place = tuple[tuple[str, str], ...]


def fingerprint(half: str) -> str:
    """Recognizes a half of a credential. Both are long and random, so it gives neither away."""
    return hashlib.sha256(f"keyctl {half}".encode(errors="replace")).hexdigest()[:32]


class Credential(NamedTuple):
    id: str
    key_id: Secret
    secret: Secret
    name: str
    organization_id: str

    def reveal(self, fields: Fields = ()) -> dict[str, object]:
        parts = {
            "version": 1,
            "id": self.id,
            "keyId": self.key_id.reveal(),
            "keySecret": self.secret.reveal(),
            "name": self.name,
            "organizationId": self.organization_id,
        }
        return {name: parts[part] for name, part in fields or WHOLE}

    def encode(self, fields: Fields = ()) -> bytes:
        return json.dumps(self.reveal(fields)).encode() + b"\n"

    @property
    def fingerprints(self) -> tuple[str, ...]:
        return fingerprint(self.key_id.reveal()), fingerprint(self.secret.reveal())


class Receipt(NamedTuple):
    """What the state knows of a key's delivery."""

    fingerprints: tuple[str, ...] = ()  # One for each of HALVES.
    stamps: tuple[tuple[str, str], ...] = ()  # What a write left, by the destination's label.
    missing: frozenset[str] = frozenset()  # The tags of destinations not known to have the key.
    imported: bool = False  # Nothing was delivered. The rest describes a predecessor, if any.
    places: tuple[tuple[str, Place], ...] = ()  # Where each write went, by the same label.
    unmerged: str | None = None  # What to merge, while a file has not reached the main branch.

    def place_at(self, label: str) -> Place:
        return dict(self.places).get(label, ())

    def placed(self, label: str, place: Place) -> "Receipt":
        places = {**dict(self.places), label: place}
        return self._replace(places=tuple(sorted((k, v) for k, v in places.items() if v)))

    def relabelled(self, was: str, now: str) -> "Receipt":
        stamp, place = self.stamp_at(was), self.place_at(was)
        return self.stamped(was, None).stamped(now, stamp).placed(was, ()).placed(now, place)

    def stamp_at(self, label: str) -> str | None:
        return dict(self.stamps).get(label)

    def stamped(self, label: str, stamp: str | None) -> "Receipt":
        stamps = {**dict(self.stamps), label: stamp}
        return self._replace(stamps=tuple(sorted((k, v) for k, v in stamps.items() if v)))

    def to_json(self) -> Json:
        known = {
            "fingerprints": list(self.fingerprints),
            "written": dict(self.stamps),
            "missing": sorted(self.missing),
            "imported": self.imported,
            "unmerged": self.unmerged,
            "places": {label: dict(place) for label, place in self.places},
        }
        return {name: value for name, value in known.items() if value}

    @classmethod
    def from_json(cls, data: Json) -> "Receipt":
        return cls(
            tuple(data.get("fingerprints", ())),
            tuple(sorted(data.get("written", {}).items())),
            frozenset(data.get("missing", ())),
            data.get("imported", False),
            tuple(sorted((k, tuple(sorted(v.items()))) for k, v in data.get("places", {}).items())),
            data.get("unmerged"),
        )


@dataclass(frozen=True)
class Content:
    """What a destination holds under the names that a delivery writes."""

    fields: Fields
    values: Mapping[str, str] = field(repr=False)

    def of(self, *parts: str) -> list[str]:
        return [self.values[n] for n, part in self.fields if part in parts and n in self.values]

    @property
    def is_keyctls_json(self) -> bool:
        return self.fields == WHOLE and bool(self.of("id") and self.of("keySecret"))

    def is_key(self, key_id: str, receipt: Receipt | None, suffix: str | None) -> bool:
        """Whether it is this key's whole credential, by all the evidence that there is."""
        if len(self.values) < len(self.fields) or {*self.of("id")} - {key_id}:
            return False
        if receipt and receipt.fingerprints and not receipt.imported:
            pairs = zip(HALVES, receipt.fingerprints, strict=False)
            return all(fingerprint(v) == known for part, known in pairs for v in self.of(part))
        return all(value.endswith(suffix or "") for value in self.of("keyId"))


def content_in(content: object, fields: Fields = ()) -> Content | None:
    """None if `content` is no JSON object, or has none of the names."""
    try:
        data = json.loads(content) if isinstance(content, str | bytes) else content
    except (ValueError, RecursionError):
        return None
    if not isinstance(data, dict):
        return None
    fields = fields or WHOLE
    values = {name: str(data[name]) for name, _ in fields if data.get(name) not in (None, "")}
    return Content(fields, values) if values else None
