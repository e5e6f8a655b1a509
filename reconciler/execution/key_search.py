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
from reconciler.remedies.advisor import Advisor

LOOKS = (0.0, 1.0, 3.0)  # When to look at the list, in seconds after the answer was lost.


class KeySearch:
    """Finds the keys of create requests that got no reply. A run's searches share their listings.

    Every time that it takes is a reading of `time.monotonic`.
    """

    def __init__(
        self, cloud: Cloud, journal: Journal, *, excluded_key_ids: Collection[str], advisor: Advisor
    ) -> None:
        """Prepare to search for keys that were created by requests whose reply was lost.

        The search ignores `excluded_key_ids`, such as the keys that the manifest imports.
        """
        self._cloud = cloud
        self._journal = journal
        self._advisor = advisor
        self._excluded_key_ids = set(excluded_key_ids)

        self._lock = threading.Lock()
        self._listed_keys: dict[str, LiveKey] = {}
        self._listed_at = -math.inf

    def exclude_deleted_key(self, key_id: str) -> None:
        """Never match this key to a create, though a lagging list may go on showing it."""
        self._excluded_key_ids.add(key_id)

    def match_creates(self, not_before: float) -> list[CreateMatch]:
        """Pair each unfinished create request with the live key that it seems to have made.

        A new key takes a while to appear in the API's list of keys. So the list must be fetched no
        earlier than `not_before`, a `time.monotonic` reading, and this waits for that time if
        needed.
        """
        seconds_to_wait = not_before - time.monotonic()
        if seconds_to_wait > 0:
            self._cloud.pause("a new key may not be listed yet", seconds_to_wait)

        with self._lock:
            cached_list_is_too_old = self._listed_at < not_before
            if cached_list_is_too_old:
                requested_at = time.monotonic()
                self._listed_keys = self._cloud.list_keys()
                self._listed_at = requested_at
            return create_matching.match_creates(
                self._journal.snapshot(), self._listed_keys, self._excluded_key_ids
            )

    def find_key(self, create: UnfinishedCreate, since: float) -> LiveKey | None:
        """Find the key that a create request made, after its reply was lost. Return None if none.

        A new key takes a while to be listed, so this looks several times. `since` is the
        `time.monotonic` reading from which the waits count. Raise KeyctlError if a key might be the
        right one, but that is not certain.
        """
        times_to_look = [since + seconds_to_wait for seconds_to_wait in LOOKS]
        for time_to_look in times_to_look:
            key = self._look_for_key(create, time_to_look)
            if key:
                return key
        return None

    def _look_for_key(self, create: UnfinishedCreate, time_to_look: float) -> LiveKey | None:
        """Return the key that an unanswered create request made, or None if the API lists none.

        This first waits until `time_to_look`. Raise KeyctlError if the right key is uncertain.
        """
        while True:
            search_result = self._find_match(create, time_to_look)  # Skips `_excluded_key_ids`.
            if search_result is None:
                return None

            # The API's list may still show deleted keys, so fetch each candidate by its ID.
            candidates = _candidates(search_result)
            fresh_keys = {key.id: self._cloud.get_key(key.id) for key in candidates}
            deleted_key_ids = [key_id for key_id, key in fresh_keys.items() if key is None]
            if not deleted_key_ids:
                return _require_certain_key(search_result, fresh_keys, self._advisor)

            # Search again without the deleted keys. Each round has fewer keys, so the loop ends.
            self._excluded_key_ids.update(deleted_key_ids)

    def _find_match(self, create: UnfinishedCreate, not_before: float) -> CreateMatch | None:
        """Find the keys that one unanswered create request may have made, or None if none shows.

        A new key takes a while to be listed. So this uses a list of keys that was fetched no
        earlier than `not_before`, a `time.monotonic` reading.
        """
        for match in self.match_creates(not_before):
            is_same_request = match.create.token == create.token  # The token is a request's ID.
            if is_same_request and _candidates(match):
                return match
        return None


def _candidates(match: CreateMatch) -> list[LiveKey]:
    """Return the keys that a create made or may have made."""
    if match.key:
        return [match.key, *match.uncertain_keys]
    return list(match.uncertain_keys)


def _require_certain_key(
    search_result: CreateMatch, fresh_keys: Mapping[str, LiveKey | None], advisor: Advisor
) -> LiveKey:
    """Return the key that an unanswered create request made, or raise if there is any doubt.

    keyctl may go on to delete the key, so it must not pick someone else's.
    """
    request = search_result.create
    has_other_candidates = bool(search_result.uncertain_keys)

    likeliest_key = search_result.key
    if likeliest_key:
        # The search used a list that may be stale. Take the key as it is now (None if deleted).
        likeliest_key = fresh_keys[likeliest_key.id]

    if likeliest_key is not None and not has_other_candidates:
        reason_to_doubt = create_matching.reason_to_doubt_match(request, likeliest_key)
        if not reason_to_doubt:
            return likeliest_key

    fresh_result = search_result._replace(key=likeliest_key)
    raise KeyctlError(create_matching.describe_uncertain_match(fresh_result, advisor))
