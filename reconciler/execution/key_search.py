"""Looks for the keys of unanswered creates in the API's list of keys, which may lag."""

import math
import threading
import time
from collections.abc import Collection, Mapping

from reconciler.cloud.client import Cloud
from reconciler.core.errors import KeyctlError
from reconciler.execution.journal import Journal
from reconciler.model.keys import LiveKey
from reconciler.model.lifecycle import UnfinishedCreate
from reconciler.model.prior import CreateMatch
from reconciler.planning import create_matching

LOOKS = (0.0, 1.0, 3.0)  # When to look at the list, in seconds after the answer was lost.


class KeySearch:
    """Matches unfinished creates to live keys. All the creates of a run share its listings.

    Every time that it takes is a reading of `time.monotonic`.
    """

    def __init__(self, cloud: Cloud, journal: Journal, excluded_key_ids: Collection[str]) -> None:
        """Start with no list of keys. An excluded key is never matched to a create."""
        self._cloud = cloud
        self._journal = journal
        self._excluded_key_ids = set(excluded_key_ids)

        self._lock = threading.Lock()
        self._listed_keys: dict[str, LiveKey] = {}
        self._listed_at = -math.inf

    def exclude_deleted_key(self, key_id: str) -> None:
        """Never match this key to a create, though a lagging list may go on showing it."""
        self._excluded_key_ids.add(key_id)

    def match_creates(self, not_before: float) -> list[CreateMatch]:
        """Match the unfinished creates to a list of keys requested no earlier than `not_before`.

        Wait for that time if it is still to come. Reuse the last list if it is recent enough.
        """
        seconds_to_wait = not_before - time.monotonic()
        if seconds_to_wait > 0:
            self._cloud.pause("the list of keys may lag", seconds_to_wait)

        with self._lock:
            if self._listed_at < not_before:
                requested_at = time.monotonic()
                self._listed_keys = self._cloud.list_keys()
                self._listed_at = requested_at
            return create_matching.match_creates(
                self._journal.snapshot(), self._listed_keys, self._excluded_key_ids
            )

    def find_key(self, create: UnfinishedCreate, since: float) -> LiveKey | None:
        """Return the key that a create surely made, or None if none shows after several looks.

        Raise KeyctlError if it is uncertain whether the create made some key.
        """
        for delay in LOOKS:
            key = self._look_for_key(create, not_before=since + delay)
            if key:
                return key
        return None

    def _look_for_key(self, create: UnfinishedCreate, not_before: float) -> LiveKey | None:
        """Return the key that a create made, if one list of keys shows it and it still exists."""
        while True:
            match = self._find_match(create, not_before)
            if match is None:
                return None

            # The list may be stale, so read each candidate again.
            fresh_keys = {key.id: self._cloud.get_key(key.id) for key in _candidates(match)}
            deleted_key_ids = [key_id for key_id, key in fresh_keys.items() if key is None]
            if not deleted_key_ids:
                return _require_certain_key(create, match, fresh_keys)

            # Match again, without the candidates that turned out to be deleted.
            self._excluded_key_ids.update(deleted_key_ids)

    def _find_match(self, create: UnfinishedCreate, not_before: float) -> CreateMatch | None:
        """Return this create's match, or None if no listed key could be the one that it made."""
        for match in self.match_creates(not_before):
            if match.create.token == create.token and _candidates(match):
                return match
        return None


def _candidates(match: CreateMatch) -> list[LiveKey]:
    """Return the keys that a create made or may have made."""
    if match.key:
        return [match.key, *match.uncertain_keys]
    return list(match.uncertain_keys)


def _require_certain_key(
    create: UnfinishedCreate, match: CreateMatch, fresh_keys: Mapping[str, LiveKey | None]
) -> LiveKey:
    """Return the matched key as freshly read, or raise unless the create surely made it."""
    key = fresh_keys[match.key.id] if match.key else None
    if match.uncertain_keys or key is None or create_matching.why_not_created_by(create, key):
        raise KeyctlError(create_matching.describe_uncertain_match(match._replace(key=key)))
    return key
