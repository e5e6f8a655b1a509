"""What keyctl has recorded: a keyring for each handle."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Concatenate, NamedTuple, ParamSpec

from reconciler.model.destination import Destination, slots_of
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
        """Change the keys of one manifest entry (`handle`) by calling a method of `Keyring`.

        If the change leaves no replacement under way, the stored reason for one is cleared. An
        entry that is left without any key is removed from the state.
        """
        keyring = transition(self[handle], *args, **kwargs).without_stale_cause()
        if keyring == _EMPTY:
            self._keyrings.pop(handle, None)
        else:
            self._keyrings[handle] = keyring

    def note_leftovers(self, before: Keyring, after: Keyring) -> None:
        """Track where earlier keys' secrets remain, after one entry's keys changed to `after`.

        keyctl leaves an earlier key's secret in its file or secret store. It remembers the latest
        of these leftovers, so that a later key may overwrite them as keyctl's own.
        """
        # An existing leftover is gone once the current key has been written over it.
        current_destinations = after.current.destinations if after.current else ()
        remaining = _narrow_to_other_storage(self.leftovers, slots_of(current_destinations))

        leftovers = remaining + _secrets_left_behind(before, after)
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
        """Return each attempt to create a key that keyctl is still carrying out, by handle."""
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


def _secrets_left_behind(before: Keyring, after: Keyring) -> list[KeyRecord]:
    """Return the keys of `before` whose secrets are stored where no key of `after` is delivered.

    Each returned record lists only those abandoned destinations.
    """
    storage_in_use: set[Hashable] = set()
    for record in after.delivered_records:
        storage_in_use |= slots_of(record.destinations)

    # An imported key can declare destinations although keyctl has never written to them.
    written_by_keyctl = [
        record for record in before.delivered_records if not record.awaits_first_delivery
    ]
    return _narrow_to_other_storage(written_by_keyctl, frozenset(storage_in_use))


def _narrow_to_other_storage(
    records: Iterable[KeyRecord], excluded_storage: frozenset[Hashable]
) -> list[KeyRecord]:
    """Keep only each key's destinations that may hold its secret outside `excluded_storage`.

    A key with no such destination is left out.
    """
    narrowed_records = []
    for record in records:
        destinations = tuple(
            destination
            for destination in record.destinations
            if _may_hold_leftover(destination, excluded_storage)
        )
        if destinations:
            narrowed_records.append(record._replace(destinations=destinations))
    return narrowed_records


def _may_hold_leftover(destination: Destination, excluded_storage: frozenset[Hashable]) -> bool:
    """Tell whether a destination may keep an earlier key's secret outside `excluded_storage`."""
    # Only the secrets folder and commands need a permission, and neither is worth tracking. keyctl
    # removes a deleted key's file from the folder, and cannot see what a command has stored.
    is_folder_or_command = destination.required_permission is not None
    if is_folder_or_command:
        return False

    written_storage = destination.slots
    return not written_storage.issubset(excluded_storage)
