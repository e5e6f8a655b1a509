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

    # If a key fits several requests, the first request gets it, so sort the likeliest first. A
    # request in the stage SENT comes before one whose key keyctl has already looked for in vain.
    # Apart from that, newer requests come first.
    creates.sort(key=lambda create: (create.stage is Stage.SENT, create.started_at), reverse=True)

    managed_ids = state.handles_by_key_id()
    unmanaged_keys = [
        key for key in keys.values() if key.id not in managed_ids and key.id not in spared
    ]
    return _assign_keys(creates, unmanaged_keys)


def likely_leftover_ids(matches: Iterable[CreateMatch]) -> set[str]:
    """Return the IDs of the keys that interrupted creates probably made, though that is not sure.

    Such a key has the requested name, was created at the right time and was never used. Only its
    settings leave doubt, as when someone has disabled it in the console since.
    """
    return {
        key.id
        for match in matches
        for key in match.uncertain_keys
        if key.used_at is None and _was_created_in_time(match.create, key)
    }


def _assign_keys(creates: list[UnfinishedCreate], keys: Iterable[LiveKey]) -> list[CreateMatch]:
    """Pair each interrupted create request with the key that it made, or may have made.

    A request makes one key at most, and no key goes to two requests. The certain matches are all
    made first, so that one request's key is never listed as a possible key of another.
    """
    names_of_all_creates = {create.record.settings.name for create in creates}
    unassigned = {key.id: key for key in keys}

    created_keys = []
    for create in creates:
        created_key = _find_key_made_by(create, unassigned.values(), names_of_all_creates)
        created_keys.append(created_key)
        if created_key:
            del unassigned[created_key.id]

    matches = []
    for create, created_key in zip(creates, created_keys, strict=True):
        match = CreateMatch(create, created_key)
        matches.append(_with_possible_keys(match, unassigned.values(), names_of_all_creates))
    return matches


def _find_key_made_by(
    create: UnfinishedCreate, keys: Iterable[LiveKey], names_of_all_creates: Collection[str]
) -> LiveKey | None:
    """Return the key that an interrupted create request made, or None if no key clearly fits.

    The key must have the requested name or Key ID suffix, and give no reason for doubt, such as the
    wrong creation time. `names_of_all_creates` has the key name that each interrupted request asked
    for.
    """
    for key in keys:
        if (
            _matches_name_or_suffix(create, key, names_of_all_creates)
            and reason_to_doubt_match(create, key) is None
        ):
            return key
    return None


def _with_possible_keys(
    match: CreateMatch, keys: Collection[LiveKey], names_of_all_creates: Collection[str]
) -> CreateMatch:
    """Add the keys that an interrupted create request may have made, for the user to check.

    `match.key` is the key that the request clearly made, if any. `keys` are the unmanaged keys that
    remain unexplained. `names_of_all_creates` has the name that each interrupted request asked for.
    """
    create = match.create
    uncertain_keys = tuple(
        key for key in keys if _matches_name_or_suffix(create, key, names_of_all_creates)
    )
    if match.key or uncertain_keys:
        return match._replace(uncertain_keys=uncertain_keys)

    # No key has the requested name, so someone may have renamed the key that the request made.
    renamed_candidates = tuple(key for key in keys if _looks_renamed(create, key))
    return match._replace(renamed_candidates=renamed_candidates)


def _matches_name_or_suffix(
    create: UnfinishedCreate, key: LiveKey, names_of_all_creates: Collection[str]
) -> bool:
    """Return whether an existing key looks like the one that an interrupted request was to create.

    Usually only the name can show that. If the user supplied the credential (`hashData`), the
    request also gave the last characters of the Key ID (its suffix), which are better evidence.

    `names_of_all_creates` has the key name that each interrupted request asked for.
    """
    if key.id in create.unrelated_key_ids:
        return False  # The key is known to come from elsewhere, as when it predates the request.

    hash_data = create.record.hash_data_summary
    api_gave_suffix = key.suffix is not None
    if hash_data and api_gave_suffix:
        if key.suffix != hash_data.suffix:
            return False
        # A matching suffix and creation time are enough, even if someone has renamed the key. Two
        # empty suffixes prove nothing, though.
        if key.suffix != "" and _was_created_in_time(create, key):
            return True

    return _has_requested_name(create, key, names_of_all_creates)


def _has_requested_name(
    create: UnfinishedCreate, key: LiveKey, names_of_all_creates: Collection[str]
) -> bool:
    """Return whether a key has the name that a create request asked for, whole or truncated."""
    requested_name = create.record.settings.name
    if key.settings.name == requested_name:
        return True
    if key.settings.name in names_of_all_creates:
        return False  # The name is not a truncation: another request asked for exactly this name.
    return is_named(key, requested_name)


def _looks_renamed(create: UnfinishedCreate, key: LiveKey) -> bool:
    """Return whether an interrupted create request may have made this key, under another name.

    Such a key has the requested roles, and was created while the request was under way.
    """
    if create.record.hash_data_summary:
        # The user supplied this credential. `_matches_name_or_suffix` recognizes such a key by the
        # end of its Key ID even after a rename, so there is no need to guess here.
        return False
    if key.id in create.unrelated_key_ids:
        return False  # The key is known to come from elsewhere, as when it predates the request.
    if key.used_at:
        return False  # The secret was lost with the API's reply, so nobody can have used that key.

    has_same_roles = key.settings.roles == create.record.settings.roles
    return has_same_roles and _was_created_in_time(create, key)


def _was_created_in_time(create: UnfinishedCreate, key: LiveKey) -> bool:
    """Return whether the key was created while the create's request may have been under way."""
    if key.created_at is None:
        return False
    earliest = create.started_at - CLOCK_ERROR
    latest = create.started_at + LONGEST_CREATE
    return earliest <= key.created_at <= latest


def is_named(key: LiveKey, name: str) -> bool:
    """Return whether the key has this name, allowing for the server's truncation of a long name."""
    live_name = key.settings.name
    if live_name == name:
        return True
    return len(live_name) >= _SHORTEST_TRUNCATED_NAME and name.startswith(live_name)


def reason_to_doubt_match(create: UnfinishedCreate, key: LiveKey) -> str | None:
    """Return a reason to doubt that an interrupted create request made this key, or else None.

    The request's key was created at the time of the request, with the requested settings. It is
    also unused, because its secret was lost with the API's reply.
    """
    if key.created_at is None:
        return "its creation time is unknown"
    if not _was_created_in_time(create, key):
        return "it was created at another time"

    hash_data_summary = create.record.hash_data_summary
    if hash_data_summary and key.suffix == hash_data_summary.suffix:
        # The user supplied this credential, and the end of its Key ID identifies the key whatever
        # its settings are. The user also has the secret, and may be using the key already.
        return None

    differing_fields = key.settings.differing_fields(create.record.settings)
    if differing_fields:
        return f"it differs in {', '.join(differing_fields)}"
    if key.used_at:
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
