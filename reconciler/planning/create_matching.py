"""Finds the key that an interrupted create made, when its reply never reached the state."""

from collections.abc import Collection, Iterable, Mapping
from datetime import datetime, timedelta

from reconciler.core.text import quote
from reconciler.model.keys import LiveKey
from reconciler.model.lifecycle import Stage, UnfinishedCreate
from reconciler.model.prior import CreateMatch
from reconciler.model.record import KeyRecord
from reconciler.model.state import State

CLOCK_ERROR = timedelta(seconds=3)
LONGEST_CREATE = timedelta(minutes=10)  # This includes waiting for the rate limit.
# The server may truncate a long name, at a length that nobody has confirmed.
_SHORTEST_TRUNCATED_NAME = 32


def match_creates(
    state: State, keys: Mapping[str, LiveKey], spared: Collection[str] = ()
) -> list[CreateMatch]:
    """Search the unmanaged keys for the key of each unfinished create that has no key ID yet.

    The keys whose IDs are in `spared` are never matched.
    """
    creates = [create for create in state.unfinished_creates() if not create.record.id]
    if not creates:
        return []

    # Creates that are still pending get the first pick of the keys, and then the newest ones.
    creates.sort(key=lambda create: (create.stage is Stage.SENT, create.started_at), reverse=True)

    managed_ids = state.handles_by_key_id()
    unmanaged_keys = [
        key for key in keys.values() if key.id not in managed_ids and key.id not in spared
    ]
    return _assign_keys(creates, unmanaged_keys)


def _assign_keys(creates: list[UnfinishedCreate], keys: Iterable[LiveKey]) -> list[CreateMatch]:
    """Pair each interrupted create with the key that it surely made, and list its other suspects.

    A create makes one key at most, and no key goes to two creates. The sure matches are all made
    first, so that one create's key is never a suspect for another.
    """
    requested_names = {create.record.settings.name for create in creates}
    unassigned = {key.id: key for key in keys}

    sure_keys = []
    for create in creates:
        sure_key = _find_sure_key(create, unassigned.values(), requested_names)
        sure_keys.append(sure_key)
        if sure_key:
            del unassigned[sure_key.id]

    matches = []
    for create, sure_key in zip(creates, sure_keys, strict=True):
        match = CreateMatch(create, sure_key)
        matches.append(_with_suspects(match, unassigned.values(), requested_names))
    return matches


def _find_sure_key(
    create: UnfinishedCreate, keys: Iterable[LiveKey], requested_names: Collection[str]
) -> LiveKey | None:
    """Return the first key that resembles what the create asked for, with nothing against it."""
    for key in keys:
        if _resembles(create, key, requested_names) and why_not_created_by(create, key) is None:
            return key
    return None


def _with_suspects(
    match: CreateMatch, keys: Collection[LiveKey], requested_names: Collection[str]
) -> CreateMatch:
    """Add to a match the keys that its create may have made, though keyctl cannot be sure."""
    create = match.create
    uncertain_keys = tuple(key for key in keys if _resembles(create, key, requested_names))
    if match.key or uncertain_keys:
        return match._replace(uncertain_keys=uncertain_keys)

    # No key resembles the create's, so someone may have renamed the key that it made.
    renamed_candidates = tuple(key for key in keys if _looks_renamed(create, key))
    return match._replace(renamed_candidates=renamed_candidates)


def _resembles(create: UnfinishedCreate, key: LiveKey, requested_names: Collection[str]) -> bool:
    """Return whether the key's name or Key ID suffix suggests that this create made it.

    `requested_names` holds the name that each unfinished create asked for.
    """
    if key.id in create.unrelated_key_ids:
        return False

    hash_data_summary = create.record.hash_data_summary
    if hash_data_summary and key.suffix is not None:
        # With `hashData`, the suffix of the Key ID is known in advance.
        if key.suffix != hash_data_summary.suffix:
            return False
        if key.suffix and _was_created_in_time(create, key):
            return True  # The name does not matter, since someone may have renamed the key.

    requested_name = create.record.settings.name
    if key.settings.name == requested_name:
        return True
    if key.settings.name in requested_names:
        return False  # Another create asked for exactly this name.
    return is_named(key, requested_name)


def _looks_renamed(create: UnfinishedCreate, key: LiveKey) -> bool:
    """Return whether this create may have made the key, supposing that someone renamed it since."""
    if create.record.hash_data_summary:
        return False  # A `hashData` key is recognized by its suffix, under any name.
    if key.id in create.unrelated_key_ids:
        return False
    if key.used_at:
        return False  # Nobody has the secret of the create's key, so nobody can have used it.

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


def why_not_created_by(create: UnfinishedCreate, key: LiveKey) -> str | None:
    """Return a reason to doubt that this interrupted create made the key, if there is any."""
    if key.created_at is None:
        return "its creation time is unknown"
    if not _was_created_in_time(create, key):
        return "it was created at another time"

    hash_data_summary = create.record.hash_data_summary
    if hash_data_summary and key.suffix == hash_data_summary.suffix:
        return None  # The owner of a `hashData` key has its secret, and may be using it already.

    differing_fields = key.settings.differing_fields(create.record.settings)
    if differing_fields:
        return f"it differs in {', '.join(differing_fields)}"
    if key.used_at:
        return "it has been used"
    return None


def describe_uncertain_match(match: CreateMatch) -> str:
    """Write the message that asks the user to find out which key an interrupted create made."""
    create = match.create
    suspects = [*match.uncertain_keys, *match.renamed_candidates]
    if match.key:
        suspects.insert(0, match.key)

    descriptions = []
    for key in suspects:
        objection = why_not_created_by(create, key) or "it is not the only match"
        descriptions.append(f"{key.id} ({objection})")

    return (
        f"{create.handle}: keyctl is not sure whether its interrupted create of "
        f"{quote(create.record.settings.name)} made this key: {'; '.join(descriptions)}. "
        "Check it in the console's activity log. If keyctl made it, delete it there. If someone "
        f"else did, import or rename it, and run `keyctl state rm --pending {create.handle}`."
    )


def unrelated_key_ids(record: KeyRecord, keys: Mapping[str, LiveKey], now: datetime) -> set[str]:
    """List the existing keys that could later be mistaken for the key that is about to be created.

    Those are the keys with the same name, and the keys that may have been created just now.
    """
    key_ids = set()
    for key in keys.values():
        may_be_brand_new = key.created_at is None or key.created_at >= now - CLOCK_ERROR
        if may_be_brand_new or is_named(key, record.settings.name):
            key_ids.add(key.id)
    return key_ids
