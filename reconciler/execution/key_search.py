"""Looks for the keys of unanswered creates, in a list that may lag."""

import math
import threading
import time
from collections.abc import Collection

from reconciler.cloud.client import Cloud
from reconciler.core.errors import KeyctlError
from reconciler.execution.journal import Journal
from reconciler.model.keys import LiveKey
from reconciler.model.lifecycle import UnfinishedCreate
from reconciler.model.prior import CreateMatch
from reconciler.planning import create_matching

LOOKS = (0.0, 1.0, 3.0)  # Seconds after the answer was lost.


class KeySearch:
    """The creates of one run share its listings."""

    def __init__(self, cloud: Cloud, journal: Journal, spared: Collection[str]) -> None:
        self._cloud, self._journal = cloud, journal
        self._spared = {*spared}
        self._lock = threading.Lock()
        self._listed_at = -math.inf
        self._keys: dict[str, LiveKey] = {}

    def look(self, not_before: float) -> list[CreateMatch]:
        """The claims on a list that was asked for no earlier than `not_before`."""
        if (pause := not_before - time.monotonic()) > 0:
            self._cloud.pause("the list of keys may lag", pause)
        with self._lock:
            if self._listed_at < not_before:
                asked = time.monotonic()
                self._keys, self._listed_at = self._cloud.list_keys(), asked
            return create_matching.match_creates(self._journal.snapshot(), self._keys, self._spared)

    def deleted(self, key_id: str) -> None:
        """A list may go on showing this key."""
        self._spared.add(key_id)

    def find(self, intent: UnfinishedCreate, since: float) -> LiveKey | None:
        """The key that `intent` surely made, or None. Raises if that cannot be told."""
        for delay in LOOKS:
            while claim := self._claim(intent, since + delay):
                # The list may be stale, so what counts is how the keys read now.
                listed = [*filter(None, (claim.key, *claim.uncertain_keys))]
                fresh = {key.id: self._cloud.get_key(key.id) for key in listed}
                if gone := [key_id for key_id, key in fresh.items() if key is None]:
                    self._spared.update(gone)
                    continue
                key = fresh[claim.key.id] if claim.key else None
                if (
                    claim.uncertain_keys
                    or key is None
                    or create_matching.why_not_created_by(intent, key)
                ):
                    raise KeyctlError(
                        create_matching.describe_uncertain_match(claim._replace(key=key))
                    )
                return key
        return None

    def _claim(self, intent: UnfinishedCreate, not_before: float) -> CreateMatch | None:
        found = (c for c in self.look(not_before) if c.create.token == intent.token)
        return next((claim for claim in found if claim.key or claim.uncertain_keys), None)
