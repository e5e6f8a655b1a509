"""Decides which of a destination's values keyctl wrote, and so which a delivery may replace."""

from collections.abc import Collection, Hashable
from typing import NamedTuple

from reconciler.core.text import quote_all
from reconciler.model.credential import CREDENTIAL_PARTS, StoredValues, fingerprint

# The parts of a credential that show which key it belongs to.
_IDENTIFYING_PARTS = ("id", *CREDENTIAL_PARTS)


class Ownership(NamedTuple):
    """The evidence by which keyctl recognizes its earlier deliveries to one destination."""

    organization_id: str | None = None
    live_key_ids: Collection[str] = ()
    managed_key_ids: Collection[str] = ()  # Every key in the state.

    # Where keyctl has delivered.
    written_slots: frozenset[Hashable] = frozenset()
    # Where an unfinished delivery may have written.
    attempted_slots: frozenset[Hashable] = frozenset()
    # Where an imported key's secret is said to be.
    claimed_slots: frozenset[Hashable] = frozenset()

    # These four describe the keys that the destination may hold.
    key_ids: tuple[str, ...] = ()
    fingerprints: frozenset[str] = frozenset()
    suffixes: tuple[str, ...] = ()
    field_names: frozenset[str] = frozenset()  # The names that those keys were delivered under.

    # The version, time or hash that identifies keyctl's last write to the destination.
    last_write_marker: str | None = None
    # How many deliveries were cut short. Each may have written since that write.
    unfinished_attempts: int = 0
    # The handles that have other fields in the same secret.
    neighbours: tuple[str, ...] = ()
    # Whether this is a `--replace`, which may overwrite what its handle has delivered there.
    may_reclaim: bool = False
    # Whether only an earlier key went there, so that someone may have reused the destination.
    is_leftover: bool = False

    @property
    def used_slots(self) -> frozenset[Hashable]:
        """Identify the storage that keyctl has written, or that an unfinished delivery may have."""
        return self.written_slots | self.attempted_slots

    def describe_loss(self, stored: StoredValues, written_names: Collection[str]) -> str | None:
        """Say whose data keyctl would destroy by writing a new secret over the `stored` values.

        Return None if it is safe to overwrite them. `written_names` are the fields that keyctl has
        written in this file or secret store before.
        """
        if self._identifies_a_key(stored):
            return self._describe_foreign_credential(stored)
        # The owner is unknown, so judge each stored field by itself.
        return self._describe_foreign_fields(stored, written_names)

    def _describe_foreign_fields(
        self, stored: StoredValues, written_names: Collection[str]
    ) -> str | None:
        """Describe the fields of a stored secret that hold someone else's data, for an error.

        Return None if keyctl can overwrite every field without loss. `written_names` are the fields
        that keyctl has written in this secret before.
        """
        replaceable_names = self._replaceable_names(stored, written_names)
        foreign_names = []
        for name, value in stored.values.items():
            if name not in replaceable_names and not self._recognizes_value(value):
                foreign_names.append(name)

        if not foreign_names:
            return None
        return f"a value for {quote_all(foreign_names)} that keyctl did not write"

    def _identifies_a_key(self, stored: StoredValues) -> bool:
        """Return whether a stored secret has a key ID that shows whose secret it is.

        keyctl asks this before it overwrites the secret, and normally believes any ID that it
        finds. But say a key that keyctl stored here has leaked, and someone has blanked the secret
        with "id": "REVOKED". That dummy could make the secret look like someone else's, and block
        the urgent replacement. So after a leak, only the ID of an existing key counts.
        """
        if not stored.has_default_layout:
            return False  # Only keyctl's default JSON layout is sure to include the key's ID.

        is_replacing_leaked_key = self.may_reclaim
        if is_replacing_leaked_key:
            stored_key_id = stored.values_for("id")[0]
            return stored_key_id in self.live_key_ids
        return True

    def _describe_foreign_credential(self, stored: StoredValues) -> str | None:
        """Describe the stored credential if someone else may need it, or else return None.

        keyctl may overwrite the credential of a key that it manages, or of a deleted key.
        """
        (key_id,) = stored.values_for("id")
        if key_id in self.managed_key_ids:
            return None
        if stored.values_for("organizationId") != [self.organization_id]:
            return "the secret of a key from another organization"
        if key_id in self.live_key_ids:
            return f"the secret of the live key {key_id}, which is not in this state"
        return None  # The key was deleted from this organization, so its secret is useless.

    def _replaceable_names(
        self, stored: StoredValues, written_names: Collection[str]
    ) -> Collection[str]:
        """Return the names of the fields in a stored secret that keyctl may overwrite.

        Usually these are `written_names`, the fields that keyctl has written there before. But
        keyctl must not destroy someone else's credential (a key's ID and secret).
        """
        credential_names = _names_of_id_and_secret(stored)
        has_credential = any(name in stored.values for name in credential_names)
        # keyctl may reclaim a leaked key's fields, since someone may have blanked them by hand.
        may_overwrite_credential = self.may_reclaim or self._recognizes_key(stored)

        if has_credential and not may_overwrite_credential:
            return ()  # Someone else keeps their own key here, so touch nothing.
        if may_overwrite_credential and not written_names:
            # keyctl has never written here, as with an imported key. Any fields besides the
            # credential may be someone else's.
            return credential_names
        return written_names

    def _recognizes_key(self, stored: StoredValues) -> bool:
        """Tell whether the stored values are the credential of a key that keyctl knows.

        The evidence is the key's UUID ("id"), the hash of a credential that keyctl delivered, or
        the last characters of the credential's user name ("keyId"), which the API shows.
        """
        if any(key_id in self.managed_key_ids for key_id in stored.values_for("id")):
            return True

        credential_values = stored.values_for(*CREDENTIAL_PARTS)
        if any(fingerprint(value) in self.fingerprints for value in credential_values):
            return True

        # `suffixes` holds the last characters of each known key's user name.
        return any(value.endswith(self.suffixes) for value in stored.values_for("keyId"))

    def _recognizes_value(self, value: str) -> bool:
        """Tell whether a value is the organization's ID, or part of a delivered credential."""
        return value == self.organization_id or fingerprint(value) in self.fingerprints


def _names_of_id_and_secret(stored: StoredValues) -> set[str]:
    """Return the names of the fields that are meant for a key's UUID, its Key ID or its secret."""
    return {name for name, part in stored.fields if part in _IDENTIFYING_PARTS}
