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
        """Update the keys of one manifest entry (`handle`), and keep the result in this state.

        `transition` is a method of `Keyring` that returns the entry's updated keys. It is called
        with the remaining arguments.
        """
        keyring = transition(self[handle], *args, **kwargs)
        # The reason for replacing a key (its cause) is kept only until the replacement is over.
        keyring = keyring.without_stale_cause()
        if keyring == _EMPTY:  # Nothing is left to remember about this entry.
            self._keyrings.pop(handle, None)
        else:
            self._keyrings[handle] = keyring

    def note_leftovers(self, before: Keyring, after: Keyring) -> None:
        """Update the list of "leftovers": old keys' secrets that remain in a file or secret store.

        keyctl remembers leftovers so that it can later overwrite them without mistaking them for
        someone else's data. `before` and `after` are one manifest entry's keys before and after a
        change.
        """
        # An existing leftover is gone once the current key has been written over it.
        current_keys = [after.current] if after.current else []
        remaining = _surviving_secrets(self.leftovers, overwritten_by=current_keys)

        leftovers = remaining + _secrets_left_behind(before, after)
        self.leftovers = tuple(leftovers[-MAX_LEFTOVERS:])  # Keep only the newest.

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
        """Return every attempt to create a key that has begun but not finished."""
        creates: list[UnfinishedCreate] = []
        for keyring in self._keyrings.values():
            creates += keyring.unfinished_creates
        return creates

    def pending_creates(self) -> dict[str, UnfinishedCreate]:
        """Return the key creations that are still under way, by each key's name in the manifest."""
        creates = {}
        for handle, keyring in self._keyrings.items():
            create = keyring.pending_create
            if create is not None:
                creates[handle] = create
        return creates

    def old_keys(self) -> list[HandleAndOldKey]:
        """Return every key that is on record but no longer current, with its manifest name."""
        old_keys = []
        for handle, keyring in self._keyrings.items():
            for old_key in keyring.old_keys:
                old_keys.append(HandleAndOldKey(handle, old_key))
        return old_keys

    def handles_by_key_id(self) -> dict[str, str]:
        """Map the ID of every recorded key to that key's name in the manifest (its handle)."""
        handles = {}
        for handle, keyring in self._keyrings.items():
            for key_id in keyring.key_ids:
                handles[key_id] = handle
        return handles


def _secrets_left_behind(before: Keyring, after: Keyring) -> list[KeyRecord]:
    """Return the keys whose secrets a change leaves behind in an unused file or secret store.

    `before` and `after` are one manifest entry's keys before and after the change. For example, if
    the entry moves from one Vault path to another, the old key's secret stays at the old path. Each
    returned record lists only such abandoned destinations.
    """
    # Skip an imported key, which "awaits its first delivery": keyctl never stored its secret.
    stored_before = [key for key in before.delivered_records if not key.awaits_first_delivery]
    return _surviving_secrets(stored_before, overwritten_by=after.delivered_records)


def _surviving_secrets(
    old_keys: Iterable[KeyRecord], *, overwritten_by: Iterable[KeyRecord]
) -> list[KeyRecord]:
    """Return the old keys whose secrets are still stored somewhere after newer keys are written.

    Each returned key lists only the files or stores (destinations) that may still hold its secret.
    """
    # A slot is the place of one stored value, such as one field of a Vault secret.
    overwritten_slots: set[Hashable] = set()
    for new_key in overwritten_by:
        overwritten_slots |= slots_of(new_key.destinations)

    surviving_keys = []
    for old_key in old_keys:
        destinations = tuple(
            destination
            for destination in old_key.destinations
            if _may_hold_leftover(destination, overwritten_slots)
        )
        if destinations:
            surviving_keys.append(old_key._replace(destinations=destinations))
    return surviving_keys


def _may_hold_leftover(destination: Destination, overwritten_slots: set[Hashable]) -> bool:
    """Return whether part of an old key's secret may remain in a file or secret store.

    A slot is the place of one stored value, such as one field of a Vault secret.
    """
    if _is_secrets_folder_or_command(destination):
        # keyctl removes a deleted key's file from the folder, and cannot see what a command stores.
        return False
    return any(slot not in overwritten_slots for slot in destination.slots)


def _is_secrets_folder_or_command(destination: Destination) -> bool:
    """Return whether a secret goes to the local secrets folder or to a user's command."""
    # These are the only two kinds of destination that need the user's permission.
    return destination.required_permission is not None
