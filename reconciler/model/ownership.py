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

    # The stamp of keyctl's last write to the destination.
    last_write_marker: str | None = None
    # How many deliveries were cut short. Each may have written since the last stamp.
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
        """Say what someone else would lose if a delivery overwrote the stored values.

        Return None if nothing would be lost. `written_names` are the names under which keyctl
        has written to this destination before.
        """
        if stored.has_default_layout and not self._may_reclaim_deleted_key(stored):
            return self._describe_foreign_credential(stored)

        replaceable_names = self._replaceable_names(stored, written_names)
        lost_names = []
        for name, value in stored.values.items():
            if name not in replaceable_names and not self._recognizes_value(value):
                lost_names.append(name)

        if not lost_names:
            return None
        return f"a value for {quote_all(lost_names)} that keyctl did not write"

    def _may_reclaim_deleted_key(self, stored: StoredValues) -> bool:
        """Tell whether a `--replace` is overwriting the credential of a key that is not live."""
        return self.may_reclaim and stored.values_for("id")[0] not in self.live_key_ids

    def _describe_foreign_credential(self, stored: StoredValues) -> str | None:
        """Say whose credential a destination holds, unless keyctl may overwrite it.

        keyctl may overwrite the credential of a managed key, or of a key that was deleted from
        this organization.
        """
        (key_id,) = stored.values_for("id")
        if key_id in self.managed_key_ids:
            return None
        if stored.values_for("organizationId") != [self.organization_id]:
            return "the secret of a key of another organization"
        if key_id in self.live_key_ids:
            return f"the secret of the live key {key_id}, which is not in this state"
        return None

    def _replaceable_names(
        self, stored: StoredValues, written_names: Collection[str]
    ) -> Collection[str]:
        """Return the field names that a delivery may overwrite, whatever values they hold."""
        identifying_names = {name for name, part in stored.fields if part in _IDENTIFYING_PARTS}

        if self.may_reclaim or self._recognizes_key(stored):
            # With no record of an earlier write, only the credential itself counts as keyctl's.
            return written_names or identifying_names

        holds_an_unknown_key = any(name in stored.values for name in identifying_names)
        if holds_an_unknown_key:
            return ()
        return written_names

    def _recognizes_key(self, stored: StoredValues) -> bool:
        """Tell whether stored values belong to a managed key, by its ID, fingerprint or suffix."""
        if any(key_id in self.managed_key_ids for key_id in stored.values_for("id")):
            return True

        credential_values = stored.values_for(*CREDENTIAL_PARTS)
        if any(fingerprint(value) in self.fingerprints for value in credential_values):
            return True

        return any(value.endswith(self.suffixes) for value in stored.values_for("keyId"))

    def _recognizes_value(self, value: str) -> bool:
        """Tell whether a value is the organization's ID, or part of a delivered credential."""
        return value == self.organization_id or fingerprint(value) in self.fingerprints
