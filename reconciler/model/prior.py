"""The prior state: the one set of facts that a plan is made from, checked against and run on."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from reconciler.model.keys import LiveKey
from reconciler.model.lifecycle import Intent, Keyring
from reconciler.model.record import Record
from reconciler.model.state import State


class Claim(NamedTuple):
    """The key that an unfinished create made, as far as the live keys show."""

    intent: Intent
    key: LiveKey | None
    doubts: tuple[LiveKey, ...] = ()  # Might be its key. While there are any, nothing is certain.
    lookalikes: tuple[LiveKey, ...] = ()  # Might be its key, renamed. Nobody has that key's secret.


@dataclass(frozen=True)
class Prior:
    # With the moves made, and live settings on every key. It has no old key that is gone. A
    # current key that is gone stays, as last applied.
    state: State
    applied: Mapping[str, Record]  # Each current and old key as keyctl left it, by ID.
    moves: Mapping[str, str]  # The old handle of each key that has yet to move.
    claims: tuple[Claim, ...]  # One for every unfinished create.
    unmanaged: tuple[LiveKey, ...]  # Neither on record nor claimed.
    newer: Mapping[str, LiveKey]  # By handle: the key that shows the state to be out of date.

    def __getitem__(self, handle: str) -> Keyring:
        return self.state[handle]

    def claims_of(self, handle: str) -> list[Claim]:
        return [claim for claim in self.claims if claim.intent.handle == handle]
