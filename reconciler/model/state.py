"""What keyctl has recorded: a keyring for each handle."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Concatenate, ParamSpec

from reconciler.model.destination import slots_of
from reconciler.model.keys import HashSummary
from reconciler.model.lifecycle import Keyring, OldKey, UnfinishedCreate
from reconciler.model.record import KeyRecord

P = ParamSpec("P")
Transition = Callable[Concatenate[Keyring, P], Keyring]
VERSION = 3
MOST_LEFTOVERS = 200
_EMPTY = Keyring()


@dataclass
class State:
    organization_id: str | None = None
    serial: int = 0
    _keyrings: dict[str, Keyring] = field(default_factory=dict)
    revoked_hashes: frozenset[HashSummary] = (
        frozenset()
    )  # `hashData` that was cut off. It outlives its key.
    leftovers: tuple[
        KeyRecord, ...
    ] = ()  # Earlier keys, with the destinations that still hold them.
    # By pull request, in the order seen: the digests of its reviewed changes that are still due.
    approvals: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    applied_with_key_id: str | None = None  # The managed key that a run last changed keys with.
    version: int = VERSION  # Of the stored document. An apply upgrades it.

    def __getitem__(self, handle: str) -> Keyring:
        return self._keyrings.get(handle, _EMPTY)

    def transition(
        self, handle: str, transition: Transition[P], /, *a: P.args, **k: P.kwargs
    ) -> None:
        """Take one of a keyring's transitions."""
        self._keyrings[handle] = transition(self[handle], *a, **k).without_stale_cause()
        if self._keyrings[handle] == _EMPTY:
            del self._keyrings[handle]

    def note_leftovers(self, was: Keyring, now: Keyring) -> None:
        """After a step. A destination keeps a dead credential until another key is sent there."""
        taken = slots_of(each for record in now.delivered_records for each in record.destinations)
        covered = slots_of(now.current.destinations) if now.current else frozenset()
        kept = [(record, covered) for record in self.leftovers]
        kept += [
            (record, taken) for record in was.delivered_records if not record.awaits_first_delivery
        ]
        leftovers = []
        for record, overwritten in kept:
            # The secrets folder and a command are never searched for what was left in them.
            left = [
                d
                for d in record.destinations
                if not (d.required_permission or d.slots <= overwritten)
            ]
            leftovers += [record._replace(destinations=tuple(left))] if left else []
        self.leftovers = tuple(leftovers[-MOST_LEFTOVERS:])

    def move(self, source: str, handle: str) -> None:
        self.transition(handle, Keyring.take_over, self[source], handle)
        self.transition(source, Keyring.forget)

    def copy(self) -> "State":
        return replace(self, _keyrings=dict(self._keyrings))

    def handles(self) -> list[str]:
        return sorted(self._keyrings)

    def current_keys(self) -> dict[str, KeyRecord]:
        return {handle: ring.current for handle, ring in self._keyrings.items() if ring.current}

    def unfinished_creates(self) -> list[UnfinishedCreate]:
        return [intent for ring in self._keyrings.values() for intent in ring.unfinished_creates]

    def pending_creates(self) -> dict[str, UnfinishedCreate]:
        return {
            h: ring.pending_create
            for h, ring in self._keyrings.items()
            if ring.unfinished_creates and ring.pending_create
        }

    def old_keys(self) -> list[tuple[str, OldKey]]:
        return [(handle, old) for handle, ring in self._keyrings.items() for old in ring.old_keys]

    def handles_by_key_id(self) -> dict[str, str]:
        """The handle of every key whose ID is on record."""
        return {
            key_id: handle for handle, ring in self._keyrings.items() for key_id in ring.key_ids
        }
