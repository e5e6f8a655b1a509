"""Finds the key that an interrupted create made."""

from collections.abc import Collection, Mapping
from datetime import datetime, timedelta

from reconciler.core.text import quote
from reconciler.model.keys import LiveKey
from reconciler.model.lifecycle import Stage, UnfinishedCreate
from reconciler.model.prior import CreateMatch
from reconciler.model.record import KeyRecord
from reconciler.model.state import State

CLOCK_ERROR = timedelta(seconds=3)
LONGEST_CREATE = timedelta(minutes=10)  # Includes waiting for the rate limit.
_SHORTEST_CUT = 32  # The server may cut a long name, at a length that nobody has confirmed.


def describe_uncertain_match(claim: CreateMatch) -> str:
    intent, handle = claim.create, claim.create.handle
    keys = "; ".join(
        f"{key.id} ({why_not_created_by(intent, key) or 'it is not the only match'})"
        for key in filter(None, (claim.key, *claim.uncertain_keys, *claim.renamed_candidates))
    )
    return (
        f"{handle}: keyctl is not sure whether its interrupted create of "
        f"{quote(intent.record.settings.name)} made this key: {keys}. Check it in the "
        "console's activity log. If keyctl made it, delete it there. If someone else did, "
        f"import or rename it, and run `keyctl state rm --pending {handle}`."
    )


def is_named(key: LiveKey, name: str) -> bool:
    own = key.settings.name
    return own == name or (len(own) >= _SHORTEST_CUT and name.startswith(own))


def why_not_created_by(intent: UnfinishedCreate, key: LiveKey) -> str | None:
    """Why `key` cannot safely be called the intent's own."""
    if key.created_at is None:
        return "its creation time is unknown"
    if not _made_in_time(intent, key):
        return "it was created at another time"
    if intent.record.hash_summary and key.suffix == intent.record.hash_summary.suffix:
        return None  # Its owner has the secret, and may be using it already.
    if different := key.settings.differing_fields(intent.record.settings):
        return f"it differs in {', '.join(different)}"
    return "it has been used" if key.used_at else None


def _resembles(intent: UnfinishedCreate, key: LiveKey, names: Collection[str]) -> bool:
    name, hashed = intent.record.settings.name, intent.record.hash_summary
    if key.id in intent.unrelated_key_ids or (hashed and key.suffix not in (None, hashed.suffix)):
        return False
    if hashed and key.suffix and _made_in_time(intent, key):
        return True  # Under any name, since someone may have renamed it.
    return key.settings.name == name or (key.settings.name not in names and is_named(key, name))


def _looks_renamed(intent: UnfinishedCreate, key: LiveKey) -> bool:
    same_roles = key.settings.roles == intent.record.settings.roles
    unseen = key.id not in intent.unrelated_key_ids and not key.used_at
    return same_roles and unseen and _made_in_time(intent, key) and not intent.record.hash_summary


def _made_in_time(intent: UnfinishedCreate, key: LiveKey) -> bool:
    born = key.created_at
    return (
        born is not None
        and intent.started_at - CLOCK_ERROR <= born <= intent.started_at + LONGEST_CREATE
    )


def unrelated_key_ids(record: KeyRecord, keys: Mapping[str, LiveKey], now: datetime) -> set[str]:
    """The keys that are there already, and that a create begun now could mistake for its own."""
    name, recent = record.settings.name, now - CLOCK_ERROR
    return {k.id for k in keys.values() if is_named(k, name) or (k.created_at or now) >= recent}


def match_creates(
    state: State, keys: Mapping[str, LiveKey], spared: Collection[str] = ()
) -> list[CreateMatch]:
    """A claim for every intent that has no key ID. One create makes at most one key."""
    intents = [intent for intent in state.unfinished_creates() if not intent.record.id]
    if not intents:
        return []
    intents.sort(key=lambda intent: (intent.stage is Stage.SENT, intent.started_at), reverse=True)
    names = {intent.record.settings.name for intent in intents}
    owned = state.handles_by_key_id()
    free = {key.id: key for key in keys.values() if key.id not in owned and key.id not in spared}

    def candidates(intent: UnfinishedCreate) -> list[LiveKey]:
        return [key for key in free.values() if _resembles(intent, key, names)]

    own: list[LiveKey | None] = []
    for intent in intents:
        sure = next(
            (key for key in candidates(intent) if not why_not_created_by(intent, key)), None
        )
        own.append(free.pop(sure.id) if sure else None)
    found = []
    for intent, key in zip(intents, own, strict=True):
        doubts = tuple(candidates(intent))
        renamed = (k for k in free.values() if not (key or doubts) and _looks_renamed(intent, k))
        found.append(CreateMatch(intent, key, doubts, tuple(renamed)))
    return found
