"""A generated credential: as it is delivered, as it is read back, and as the state remembers it."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from reconciler.core.masking import Secret

# Pairs of a name in a destination and the part of the credential that is stored under that name.
# An empty map stands for ALL_FIELDS.
FieldMap = tuple[tuple[str, str], ...]
ALL_FIELDS: FieldMap = tuple(
    (part, part) for part in ("version", "id", "keyId", "keySecret", "name", "organizationId")
)
CREDENTIAL_PARTS = ("keyId", "keySecret")  # The two halves that a client authenticates with.
# Which region, account or namespace a secret is in, as pairs of a manifest field and its value.
StoreLocation = tuple[tuple[str, str], ...]


def fingerprint(half: str) -> str:
    """Return a hash by which to recognize one half of a credential: its Key ID or its secret.

    Both halves are long and random, so the hash gives neither away.
    """
    return hashlib.sha256(f"keyctl {half}".encode(errors="replace")).hexdigest()[:32]


class Credential(NamedTuple):
    """What keyctl delivers for a key that it has created."""

    id: str  # Names the key in the API, and is not secret.
    key_id: Secret  # The Key ID, which a client sends together with the secret.
    secret: Secret
    name: str
    organization_id: str

    def reveal(self, fields: FieldMap = ()) -> dict[str, object]:
        """Return the credential in plain text, under the names that a destination uses.

        `fields` pairs each name with a part of the credential. By default every part is returned.
        """
        parts = {
            "version": 1,
            "id": self.id,
            "keyId": self.key_id.reveal(),
            "keySecret": self.secret.reveal(),
            "name": self.name,
            "organizationId": self.organization_id,
        }
        field_map = fields or ALL_FIELDS
        return {name: parts[part] for name, part in field_map}

    def encode(self, fields: FieldMap = ()) -> bytes:
        """Return the credential in plain text, as one line of JSON."""
        return json.dumps(self.reveal(fields)).encode() + b"\n"

    @property
    def fingerprints(self) -> tuple[str, ...]:
        """Return the hashes by which to recognize the Key ID and the secret later."""
        return fingerprint(self.key_id.reveal()), fingerprint(self.secret.reveal())


class Receipt(NamedTuple):
    """What the state knows of a key's delivery."""

    fingerprints: tuple[str, ...] = ()  # One for each of CREDENTIAL_PARTS.
    # By the destination's label: a mark, such as a version, by which to recognize the write later.
    write_markers: tuple[tuple[str, str], ...] = ()
    # The IDs of the destinations that are not known to have the key.
    missing_destination_ids: frozenset[str] = frozenset()
    imported: bool = False  # Nothing was delivered. The rest describes a predecessor, if any.
    locations: tuple[tuple[str, StoreLocation], ...] = ()  # By label: where each write went.
    pending_merge: str | None = None  # What to merge, while a file has not reached the main branch.

    def location_at(self, label: str) -> StoreLocation:
        """Return the region, account or namespace that a destination's write went to, if known."""
        return dict(self.locations).get(label, ())

    def with_location(self, label: str, location: StoreLocation) -> "Receipt":
        """Return a copy that records the region, account or namespace where a secret was written.

        `label` names the destination. An empty `location` removes that destination's entry.
        """
        locations = dict(self.locations)
        locations[label] = location
        known_locations = [(name, value) for name, value in locations.items() if value]
        return self._replace(locations=tuple(sorted(known_locations)))

    def write_marker_at(self, label: str) -> str | None:
        """Return what identifies keyctl's last write to the destination named `label`, if known.

        That is a version number, a time or a file's hash.
        """
        return dict(self.write_markers).get(label)

    def with_write_marker(self, label: str, write_marker: str | None) -> "Receipt":
        """Return a copy that records what keyctl last wrote to the destination named `label`.

        `write_marker` is a version number, a time or a file's hash, by which a later run can tell
        whether someone else has written there since. None removes the entry.
        """
        write_markers: dict[str, str | None] = dict(self.write_markers)
        write_markers[label] = write_marker
        known_write_markers = [(name, value) for name, value in write_markers.items() if value]
        return self._replace(write_markers=tuple(sorted(known_write_markers)))

    def with_new_label(self, old_label: str, new_label: str) -> "Receipt":
        """Return a copy of this delivery record in which one destination has a new name (label).

        The record keeps two facts under each label: which version keyctl last wrote
        (`write_marker`), and in which region, account or namespace (`location`). Both move to the
        new label.
        """
        write_marker = self.write_marker_at(old_label)
        location = self.location_at(old_label)

        without_old_label = self.with_write_marker(old_label, None).with_location(old_label, ())
        with_new_marker = without_old_label.with_write_marker(new_label, write_marker)
        return with_new_marker.with_location(new_label, location)


@dataclass(frozen=True)
class StoredValues:
    """What a destination holds under the names that a delivery writes."""

    fields: FieldMap
    values: Mapping[str, str] = field(repr=False)

    def values_for(self, *parts: str) -> list[str]:
        """Return the values that are stored for these parts of a credential, such as "keyId"."""
        names = [name for name, part in self.fields if part in parts]
        return [self.values[name] for name in names if name in self.values]

    @property
    def has_default_layout(self) -> bool:
        """Return whether the values are in keyctl's default layout, with an ID and a secret."""
        if self.fields != ALL_FIELDS:
            return False
        return bool(self.values_for("id") and self.values_for("keySecret"))

    def matches_key(self, resource_id: str, receipt: Receipt | None, suffix: str | None) -> bool:
        """Return whether the values read from a secret store seem to belong to one given API key.

        `resource_id` is the key's UUID, and `suffix` is the end of its user name. `receipt` is what
        keyctl noted when it stored the key's credential.
        """
        has_every_field = len(self.values) >= len(self.fields)
        if not has_every_field:
            return False
        if any(stored_uuid != resource_id for stored_uuid in self.values_for("id")):
            return False

        # Hashes of the credential (fingerprints) are the best evidence. But keyctl never saw the
        # secret of an imported key, so any hashes on record are of the key that it replaced.
        if receipt and receipt.fingerprints and not receipt.imported:
            return self._matches_fingerprints(receipt.fingerprints)
        if suffix:
            return self._user_names_end_with(suffix)
        return True  # Nothing suggests that the values belong to another key.

    def _user_names_end_with(self, suffix: str) -> bool:
        """Return whether every stored user name (a "Key ID" in ClickHouse) ends with `suffix`."""
        return all(user_name.endswith(suffix) for user_name in self.values_for("keyId"))

    def _matches_fingerprints(self, fingerprints: tuple[str, ...]) -> bool:
        """Return whether the stored Key ID and secret have the expected hashes.

        `fingerprints` has the Key ID's hash and then the secret's hash, in the order of
        `CREDENTIAL_PARTS`. A part that is not stored is not compared.
        """
        for part, expected in zip(CREDENTIAL_PARTS, fingerprints, strict=False):
            for value in self.values_for(part):
                if fingerprint(value) != expected:
                    return False
        return True


def parse_stored_values(content: object, fields: FieldMap = ()) -> StoredValues | None:
    """Pick a credential's fields out of JSON text or a dict, or return None if it has none.

    `fields` pairs each name to look for with its meaning, as in `("password", "keySecret")`. If
    `fields` is empty, look for all the standard names.
    """
    if isinstance(content, str | bytes):
        try:
            content = json.loads(content)
        except (ValueError, RecursionError):
            return None
    if not isinstance(content, dict):
        return None

    field_map = fields or ALL_FIELDS
    values = {}
    for name, _meaning in field_map:
        value = content.get(name)
        if value not in (None, ""):
            values[name] = str(value)

    if not values:
        return None
    return StoredValues(field_map, values)
