"""What is keyctl's own in a destination, and so what a delivery may replace."""

from collections.abc import Collection, Hashable
from typing import NamedTuple

from reconciler.core.text import quote_all
from reconciler.model.credential import CREDENTIAL_PARTS, StoredValues, fingerprint


class Ownership(NamedTuple):
    organization_id: str | None = None
    live_key_ids: Collection[str] = ()
    managed_key_ids: Collection[str] = ()  # Every key in the state.
    written_slots: frozenset[Hashable] = frozenset()  # Where keyctl has delivered.
    attempted_slots: frozenset[Hashable] = (
        frozenset()
    )  # Where an unfinished delivery may have written.
    claimed_slots: frozenset[Hashable] = (
        frozenset()
    )  # Where an imported key's secret is said to be.
    # Of the keys that this destination may hold:
    key_ids: tuple[str, ...] = ()
    fingerprints: frozenset[str] = frozenset()
    suffixes: tuple[str, ...] = ()
    field_names: frozenset[str] = frozenset()  # The names that they were delivered under.
    last_stamp: str | None = None  # What keyctl's last write left there.
    unfinished_attempts: int = (
        0  # The deliveries that were cut short, each of which may have written since.
    )
    neighbours: tuple[str, ...] = ()  # The handles with other fields in the same secret.
    may_reclaim: bool = False  # A `--replace` may overwrite what its handle has delivered there.
    is_leftover: bool = False  # Only an earlier key went there, so someone may have used it since.

    def describe_loss(self, held: StoredValues, recorded: Collection[str]) -> str | None:
        """What would be lost, if anything. keyctl has written the `recorded` names before."""
        if held.is_whole_credential and not (
            self.may_reclaim and held.values_for("id")[0] not in self.live_key_ids
        ):
            return self._whose(held)
        telling = {name for name, part in held.fields if part in ("id", *CREDENTIAL_PARTS)}
        if self.may_reclaim or self._is_own(held):
            accounted = recorded or telling
        else:
            accounted = () if telling & held.values.keys() else recorded
        lost = [
            name
            for name, value in held.values.items()
            if name not in accounted and value != self.organization_id
            if fingerprint(value) not in self.fingerprints
        ]
        return f"a value for {quote_all(lost)} that keyctl did not write" if lost else None

    def _is_own(self, held: StoredValues) -> bool:
        return (
            any(value in self.managed_key_ids for value in held.values_for("id"))
            or any(
                fingerprint(value) in self.fingerprints
                for value in held.values_for(*CREDENTIAL_PARTS)
            )
            or any(value.endswith(self.suffixes) for value in held.values_for("keyId"))
        )

    def _whose(self, held: StoredValues) -> str | None:
        (key_id,) = held.values_for("id")
        if key_id in self.managed_key_ids:
            return None
        if held.values_for("organizationId") != [self.organization_id]:
            return "the secret of a key of another organization"
        if key_id in self.live_key_ids:
            return f"the secret of the live key {key_id}, which is not in this state"
        return None
