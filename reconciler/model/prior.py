"""The prior state: the one set of facts that a plan is made from, checked against and run on."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from reconciler.model.keys import LiveKey
from reconciler.model.lifecycle import Keyring, UnfinishedCreate
from reconciler.model.record import KeyRecord
from reconciler.model.state import State


class CreateMatch(NamedTuple):
    """The key that an unfinished create made, as far as the live keys show."""

    create: UnfinishedCreate
    key: LiveKey | None
    uncertain_keys: tuple[
        LiveKey, ...
    ] = ()  # Might be its key. While there are any, nothing is certain.
    renamed_candidates: tuple[
        LiveKey, ...
    ] = ()  # Might be its key, renamed. Nobody has that key's secret.


@dataclass(frozen=True)
class PriorState:
    # With the moves made, and live settings on every key. It has no old key that is gone. A
    # current key that is gone stays, as last applied.
    state: State
    last_applied: Mapping[str, KeyRecord]  # Each current and old key as keyctl left it, by ID.
    moves: Mapping[str, str]  # The old handle of each key that has yet to move.
    create_matches: tuple[CreateMatch, ...]  # One for every unfinished create.
    unmanaged_keys: tuple[LiveKey, ...]  # Neither on record nor claimed.
    newer_keys: Mapping[str, LiveKey]  # By handle: the key that shows the state to be out of date.

    def __getitem__(self, handle: str) -> Keyring:
        return self.state[handle]

    def create_matches_for(self, handle: str) -> list[CreateMatch]:
        return [claim for claim in self.create_matches if claim.create.handle == handle]
