"""What keyctl has recorded: a keyring for each handle."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Concatenate, ParamSpec

from reconciler.model.destination import slots
from reconciler.model.keys import HashMark
from reconciler.model.lifecycle import Intent, Keyring, OldKey
from reconciler.model.record import Record

P = ParamSpec("P")
Transition = Callable[Concatenate[Keyring, P], Keyring]
VERSION = 3
MOST_LEFTOVERS = 200
_EMPTY = Keyring()


@dataclass
class State:
    organization_id: str | None = None
    serial: int = 0
    _rings: dict[str, Keyring] = field(default_factory=dict)
    revoked: frozenset[HashMark] = frozenset()  # `hashData` that was cut off. It outlives its key.
    leftovers: tuple[Record, ...] = ()  # Earlier keys, with the destinations that still hold them.
    # By pull request, in the order seen: the digests of its reviewed changes that are still due.
    approvals: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    applied_with: str | None = None  # The managed key that a run last changed keys with.
    version: int = VERSION  # Of the stored document. An apply upgrades it.

    def __getitem__(self, handle: str) -> Keyring:
        return self._rings.get(handle, _EMPTY)

    def step(self, handle: str, transition: Transition[P], /, *a: P.args, **k: P.kwargs) -> None:
        """Take one of a keyring's transitions."""
        self._rings[handle] = transition(self[handle], *a, **k).tidied()
        if self._rings[handle] == _EMPTY:
            del self._rings[handle]

    def note_leftovers(self, was: Keyring, now: Keyring) -> None:
        """After a step. A destination keeps a dead credential until another key is sent there."""
        taken = slots(each for record in now.delivered for each in record.destinations)
        covered = slots(now.current.destinations) if now.current else frozenset()
        kept = [(record, covered) for record in self.leftovers]
        kept += [(record, taken) for record in was.delivered if not record.never_held]
        leftovers = []
        for record, overwritten in kept:
            # The secrets folder and a command are never searched for what was left in them.
            left = [d for d in record.destinations if not (d.needs or d.slots <= overwritten)]
            leftovers += [record._replace(destinations=tuple(left))] if left else []
        self.leftovers = tuple(leftovers[-MOST_LEFTOVERS:])

    def move(self, source: str, handle: str) -> None:
        self.step(handle, Keyring.take_over, self[source], handle)
        self.step(source, Keyring.forget)

    def copy(self) -> "State":
        return replace(self, _rings=dict(self._rings))

    def handles(self) -> list[str]:
        return sorted(self._rings)

    def current(self) -> dict[str, Record]:
        return {handle: ring.current for handle, ring in self._rings.items() if ring.current}

    def creates(self) -> list[Intent]:
        return [intent for ring in self._rings.values() for intent in ring.creates]

    def pending(self) -> dict[str, Intent]:
        return {h: ring.pending for h, ring in self._rings.items() if ring.creates and ring.pending}

    def old(self) -> list[tuple[str, OldKey]]:
        return [(handle, old) for handle, ring in self._rings.items() for old in ring.old]

    def owners(self) -> dict[str, str]:
        """The handle of every key whose ID is on record."""
        return {key_id: handle for handle, ring in self._rings.items() for key_id in ring.key_ids}
