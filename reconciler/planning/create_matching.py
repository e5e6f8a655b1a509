"""Finds the key that an interrupted create made, when its reply never reached the state."""

from collections.abc import Collection, Iterable, Mapping
from datetime import datetime, timedelta

from reconciler.core.text import quote
from reconciler.model.key_labels import label_key
from reconciler.model.keys import LiveKey
from reconciler.model.lifecycle import Stage, UnfinishedCreate
from reconciler.model.prior import CreateMatch
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.remedies.advisor import Advisor

CLOCK_ERROR = timedelta(seconds=3)
LONGEST_CREATE = timedelta(minutes=10)  # This includes waiting for the rate limit.
# The server may truncate a long name, at a length that nobody has confirmed.
_SHORTEST_TRUNCATED_NAME = 32


def match_creates(
    state: State, keys: Mapping[str, LiveKey], spared: Collection[str] = ()
) -> list[CreateMatch]:
    """Find out which unmanaged key, if any, each interrupted create request made.

    Only the requests whose reply was lost need this, since the state has no key ID for them. The
    keys whose IDs are in `spared` are never matched.
    """
    creates = [create for create in state.unfinished_creates() if not create.record.id]
    if not creates:
        return []

    managed_ids = state.handles_by_key_id()
    unmanaged_keys = [
        key for key in keys.values() if key.id not in managed_ids and key.id not in spared
    ]
    # If a key fits several requests, the first request gets it.
    return _assign_keys(_likeliest_first(creates), unmanaged_keys)


def _likeliest_first(creates: list[UnfinishedCreate]) -> list[UnfinishedCreate]:
    """Sort interrupted create requests, beginning with the likeliest to have made a key.

    Say keyctl asks the API for a key, and the reply is lost. The request stays at the stage SENT
    until keyctl searches the API for its key. If the search finds nothing, the request moves to a
    later stage, and probably made no key. So the SENT requests come first, and then the rest, each
    group newest first. No request in `creates` has had its key found.
    """
    newest_first = sorted(creates, key=lambda create: create.started_at, reverse=True)
    not_searched_yet = [create for create in newest_first if create.stage is Stage.SENT]
    searched_in_vain = [create for create in newest_first if create.stage is not Stage.SENT]
    return not_searched_yet + searched_in_vain


def likely_leftover_ids(matches: Iterable[CreateMatch]) -> set[str]:
    """Return the IDs of the keys that interrupted creates probably made, though that is not sure.

    Such a key has the requested name, was created at the right time and was never used. Only its
    settings leave doubt, as when someone has disabled it in the console since.
    """
    return {
        key.id
        for match in matches
        for key in match.uncertain_keys
        if key.used_at is None and _was_created_during_request(match.create, key)
    }


def _assign_keys(creates: list[UnfinishedCreate], keys: Iterable[LiveKey]) -> list[CreateMatch]:
    """Pair each interrupted create request with the key that it made, or may have made."""
    pool = _KeyPool(keys, creates)
    # Take the clear matches out first, so that one request's key is never suggested for another.
    created_keys = [pool.take_key_made_by(create) for create in creates]
    return [
        pool.match_with_other_candidates(create, created_key)
        for create, created_key in zip(creates, created_keys, strict=True)
    ]


class _KeyPool:
    """The keys that interrupted create requests may have made, and that no request has taken."""

    def __init__(self, keys: Iterable[LiveKey], creates: Iterable[UnfinishedCreate]) -> None:
        self._keys = {key.id: key for key in keys}
        self._requested_names = {create.record.settings.name for create in creates}

    def take_key_made_by(self, create: UnfinishedCreate) -> LiveKey | None:
        """Remove and return the key that a create request made, or None if no key clearly fits."""
        for key in self._find_lookalikes(create):
            if reason_to_doubt_match(create, key) is None:
                return self._keys.pop(key.id)
        return None

    def match_with_other_candidates(
        self, create: UnfinishedCreate, best_fit: LiveKey | None
    ) -> CreateMatch:
        """Pair an interrupted create request with every key that it may have made.

        Say keyctl asked the API for a key named `etl`, and the reply was lost. `best_fit` is the
        key that clearly fits the request, if any. Other keys with the requested name or credential
        are listed as uncertain, even beside a clear fit, because they put that fit in doubt. If
        there is no key of either kind, someone may have renamed the new key, so the keys that look
        renamed are listed instead.
        """
        keys_with_same_name_or_credential = self._find_lookalikes(create)
        if best_fit or keys_with_same_name_or_credential:
            return CreateMatch(create, best_fit, uncertain_keys=keys_with_same_name_or_credential)

        renamed_keys = tuple(key for key in self._keys.values() if _looks_renamed(create, key))
        return CreateMatch(create, key=None, renamed_candidates=renamed_keys)

    def _find_lookalikes(self, create: UnfinishedCreate) -> tuple[LiveKey, ...]:
        """Return the keys that look like the key which an interrupted request was to create.

        The request gives the key's name. It may also give a credential that the user supplied.
        """
        lookalikes = []
        for key in self._keys.values():
            if key.id in create.unrelated_key_ids:
                continue  # The key is known to come from elsewhere.
            if _has_other_credential(create, key):
                continue

            # The right credential and time are enough, even if someone has renamed the key.
            has_right_time = _was_created_during_request(create, key)
            is_recognized = has_right_time and _has_requested_credential(create, key)
            if is_recognized or self._has_requested_name(create, key):
                lookalikes.append(key)
        return tuple(lookalikes)

    def _has_requested_name(self, create: UnfinishedCreate, key: LiveKey) -> bool:
        """Return whether a key has the name that a create request asked for, whole or truncated."""
        requested_name = create.record.settings.name
        if key.settings.name == requested_name:
            return True
        if key.settings.name in self._requested_names:
            return False  # This is no truncation: another request asked for exactly this name.
        return _is_truncation(key.settings.name, requested_name)


def _has_requested_credential(create: UnfinishedCreate, key: LiveKey) -> bool:
    """Return whether a key seems to have the credential that the user gave in a create request.

    The API shows only the last characters (the suffix) of a credential's user name.
    """
    requested_credential = create.record.hash_data_summary
    if requested_credential is None or not key.suffix:
        return False  # There is nothing to compare.
    return key.suffix == requested_credential.suffix


def _has_other_credential(create: UnfinishedCreate, key: LiveKey) -> bool:
    """Return whether a key's credential differs from the one that the user gave in a request.

    The API shows only the last characters (the suffix) of a credential's user name.
    """
    requested_credential = create.record.hash_data_summary
    if requested_credential is None or key.suffix is None:
        return False  # There is nothing to compare.
    return key.suffix != requested_credential.suffix


def _looks_renamed(create: UnfinishedCreate, key: LiveKey) -> bool:
    """Return whether an interrupted create request may have made this key, under another name.

    Such a key has the requested roles, and was created while the request was under way.
    """
    user_supplied_credential = create.record.hash_data_summary is not None
    if user_supplied_credential:
        return False  # keyctl recognizes that credential under any name, so it need not guess.
    if key.id in create.unrelated_key_ids:
        return False  # The key is known to come from elsewhere, as when it predates the request.
    if key.used_at:
        return False  # The new secret was lost with the API's reply, so nobody can have used it.

    has_same_roles = key.settings.roles == create.record.settings.roles
    return has_same_roles and _was_created_during_request(create, key)


def _was_created_during_request(create: UnfinishedCreate, key: LiveKey) -> bool:
    """Return whether a key appeared while an interrupted request to create a key was under way.

    A key that appeared at any other time cannot have come from that request.
    """
    if key.created_at is None:
        return False
    earliest = create.started_at - CLOCK_ERROR
    latest = create.started_at + LONGEST_CREATE
    return earliest <= key.created_at <= latest


def is_named(key: LiveKey, name: str) -> bool:
    """Return whether the key has this name, allowing for the server's truncation of a long name."""
    return key.settings.name == name or _is_truncation(key.settings.name, name)


def _is_truncation(name: str, full_name: str) -> bool:
    """Return whether the server may have produced `name` by cutting a long `full_name` short."""
    return len(name) >= _SHORTEST_TRUNCATED_NAME and full_name.startswith(name)


def reason_to_doubt_match(create: UnfinishedCreate, key: LiveKey) -> str | None:
    """Return a reason to doubt that an interrupted create request made this key, or else None."""
    if key.created_at is None:
        return "its creation time is unknown"
    if not _was_created_during_request(create, key):
        return "it was created at another time"

    # A user may supply the credential for a new key. The API shows its last characters (`suffix`).
    supplied_credential = create.record.hash_data_summary
    if supplied_credential and key.suffix == supplied_credential.suffix:
        return None  # The credential identifies the key, even if it has been edited or used.

    differing_fields = key.settings.differing_fields(create.record.settings)
    if differing_fields:
        return f"it differs in {', '.join(differing_fields)}"
    if key.used_at:
        # The secret was lost with the API's reply, so nobody can have used the request's key.
        return "it has been used"
    return None


def describe_uncertain_match(match: CreateMatch, advisor: Advisor) -> str:
    """Write the message that asks the user to find out which key an interrupted create made."""
    create = match.create
    possible_keys = [*match.uncertain_keys, *match.renamed_candidates]
    if match.key:
        possible_keys.insert(0, match.key)

    descriptions = []
    for key in possible_keys:
        objection = reason_to_doubt_match(create, key) or "it is not the only match"
        descriptions.append(f"{label_key(key)}, but {objection}")

    forget_command = advisor.command("state", "rm", "--pending", create.handle)
    return (
        f"{create.handle}: keyctl is not sure whether its interrupted create of "
        f"{quote(create.record.settings.name)} made this key: {'; '.join(descriptions)}. Look up "
        "the key in the console's activity log. If keyctl made the key, delete it in the console. "
        f"If someone else made the key, import or rename it, and then run {forget_command}."
    )


def unrelated_key_ids(record: KeyRecord, keys: Mapping[str, LiveKey], now: datetime) -> set[str]:
    """List the existing keys that could be mistaken for a key that keyctl is about to create.

    If the reply to the create request is lost, keyctl searches for the new key by name and creation
    time. These IDs are saved beforehand, so that the search can skip them.
    """
    key_ids = set()
    for key in keys.values():
        may_be_brand_new = key.created_at is None or key.created_at >= now - CLOCK_ERROR
        if may_be_brand_new or is_named(key, record.settings.name):
            key_ids.add(key.id)
    return key_ids
