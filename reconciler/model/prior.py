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
    # Keys that the create might have made. While there are any, nothing is certain.
    uncertain_keys: tuple[LiveKey, ...] = ()
    # Keys that it might have made, if they were renamed since. Nobody has the secret of its key.
    renamed_candidates: tuple[LiveKey, ...] = ()


@dataclass(frozen=True)
class PriorState:
    """The stored state, brought up to date with the live organization before anything changes."""

    # In this state the moves are made, and every key has its live settings. An old key that is gone
    # is left out. A current key that is gone stays, as it was last applied.
    state: State
    last_applied: Mapping[str, KeyRecord]  # Each current and old key as keyctl left it, by ID.
    moves: Mapping[str, str]  # The old handle of each key that has yet to move.
    create_matches: tuple[CreateMatch, ...]  # One for every unfinished create.
    unmanaged_keys: tuple[LiveKey, ...]  # Neither in the state nor matched to a create.
    newer_keys: Mapping[str, LiveKey]  # By handle: the key that shows the state to be out of date.

    def __getitem__(self, handle: str) -> Keyring:
        return self.state[handle]

    def create_matches_for(self, handle: str) -> list[CreateMatch]:
        """Return each of a handle's unfinished creates, with the live key that it made, if any."""
        return [match for match in self.create_matches if match.create.handle == handle]
