"""What keyctl has recorded: a keyring for each handle."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Concatenate, NamedTuple, ParamSpec

from reconciler.model.destination import slots_of
from reconciler.model.keys import HashSummary
from reconciler.model.lifecycle import Keyring, OldKey, UnfinishedCreate
from reconciler.model.record import KeyRecord

P = ParamSpec("P")
Transition = Callable[Concatenate[Keyring, P], Keyring]
VERSION = 3
MAX_LEFTOVERS = 200
_EMPTY = Keyring()


class HandleAndOldKey(NamedTuple):
    handle: str
    old_key: OldKey


@dataclass
class State:
    """Everything that keyctl remembers between runs."""

    organization_id: str | None = None
    serial: int = 0
    _keyrings: dict[str, Keyring] = field(default_factory=dict)
    # The `hashData` of keys that were cut off. It is remembered after those keys are gone.
    revoked_hashes: frozenset[HashSummary] = frozenset()
    # Earlier keys, each with the destinations that still hold its credential.
    leftovers: tuple[KeyRecord, ...] = ()
    # By pull request, in the order seen: the digests of its reviewed changes that are still due.
    approvals: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    applied_with_key_id: str | None = None  # The managed key that a run last changed keys with.
    version: int = VERSION  # Of the stored document. An apply upgrades it.

    def __getitem__(self, handle: str) -> Keyring:
        """Return all the keys of a handle. A handle that is not on record has an empty keyring."""
        return self._keyrings.get(handle, _EMPTY)

    def transition(
        self, handle: str, transition: Transition[P], /, *args: P.args, **kwargs: P.kwargs
    ) -> None:
        """Change a handle's keyring by calling `transition`, which is a method of `Keyring`.

        A handle that is left without any key is removed from the state.
        """
        keyring = transition(self[handle], *args, **kwargs).without_stale_cause()
        if keyring == _EMPTY:
            self._keyrings.pop(handle, None)
        else:
            self._keyrings[handle] = keyring

    def note_leftovers(self, before: Keyring, after: Keyring) -> None:
        """Update the list of leftovers after a handle's keyring changed from `before` to `after`.

        A leftover is an earlier key's credential, which a destination holds until another key is
        written to the same slot.
        """
        # An existing leftover is gone once the current key has overwritten it.
        current_destinations = after.current.destinations if after.current else ()
        leftovers = _not_overwritten(self.leftovers, slots_of(current_destinations))

        # A delivered key becomes a leftover in each slot that none of the handle's keys uses now.
        slots_in_use: set[Hashable] = set()
        for record in after.delivered_records:
            slots_in_use |= slots_of(record.destinations)
        delivered_before = [
            record for record in before.delivered_records if not record.awaits_first_delivery
        ]
        leftovers += _not_overwritten(delivered_before, frozenset(slots_in_use))

        self.leftovers = tuple(leftovers[-MAX_LEFTOVERS:])

    def move(self, source: str, handle: str) -> None:
        """Move all the keys of the handle `source` to `handle`."""
        self.transition(handle, Keyring.take_over, self[source], handle)
        self.transition(source, Keyring.forget)

    def copy(self) -> "State":
        """Return a copy that can be changed without affecting this state."""
        return replace(self, _keyrings=dict(self._keyrings))

    def handles(self) -> list[str]:
        return sorted(self._keyrings)

    def current_keys(self) -> dict[str, KeyRecord]:
        """Return the current key of every handle that has one, by handle."""
        return {
            handle: keyring.current for handle, keyring in self._keyrings.items() if keyring.current
        }

    def unfinished_creates(self) -> list[UnfinishedCreate]:
        """Return the creates of every handle that have begun and not ended."""
        creates: list[UnfinishedCreate] = []
        for keyring in self._keyrings.values():
            creates += keyring.unfinished_creates
        return creates

    def pending_creates(self) -> dict[str, UnfinishedCreate]:
        """Return the creates that are under way, by handle, without those that got no answer."""
        creates = {}
        for handle, keyring in self._keyrings.items():
            create = keyring.pending_create
            if create is not None:
                creates[handle] = create
        return creates

    def old_keys(self) -> list[HandleAndOldKey]:
        """Return every key on record that is no longer current, each with its handle."""
        old_keys = []
        for handle, keyring in self._keyrings.items():
            for old_key in keyring.old_keys:
                old_keys.append(HandleAndOldKey(handle, old_key))
        return old_keys

    def handles_by_key_id(self) -> dict[str, str]:
        """Return the handle of every key whose ID is on record."""
        handles = {}
        for handle, keyring in self._keyrings.items():
            for key_id in keyring.key_ids:
                handles[key_id] = handle
        return handles


def _not_overwritten(
    records: Iterable[KeyRecord], overwritten_slots: frozenset[Hashable]
) -> list[KeyRecord]:
    """Narrow each record to the destinations that still hold its key, and drop those with none.

    A slot is the place of one value in a destination.
    """
    remaining_records = []
    for record in records:
        destinations = []
        for destination in record.destinations:
            if destination.required_permission:
                continue  # keyctl never searches the secrets folder or a command for leftovers.
            if not destination.slots.issubset(overwritten_slots):
                destinations.append(destination)

        if destinations:
            remaining_records.append(record._replace(destinations=tuple(destinations)))
    return remaining_records
