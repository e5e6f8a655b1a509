"""Finds the key that an interrupted create made."""

from collections.abc import Collection, Mapping
from datetime import datetime, timedelta

from reconciler.core.text import quote
from reconciler.model.keys import LiveKey
from reconciler.model.lifecycle import Intent, Stage
from reconciler.model.prior import Claim
from reconciler.model.record import Record
from reconciler.model.state import State

CLOCK_ERROR = timedelta(seconds=3)
LONGEST_CREATE = timedelta(minutes=10)  # Includes waiting for the rate limit.
_SHORTEST_CUT = 32  # The server may cut a long name, at a length that nobody has confirmed.


def advice(claim: Claim) -> str:
    intent, handle = claim.intent, claim.intent.handle
    keys = "; ".join(
        f"{key.id} ({objection(intent, key) or 'it is not the only match'})"
        for key in filter(None, (claim.key, *claim.doubts, *claim.lookalikes))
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


def objection(intent: Intent, key: LiveKey) -> str | None:
    """Why `key` cannot safely be called the intent's own."""
    if key.created_at is None:
        return "its creation time is unknown"
    if not _made_in_time(intent, key):
        return "it was created at another time"
    if intent.record.hashed and key.suffix == intent.record.hashed.suffix:
        return None  # Its owner has the secret, and may be using it already.
    if different := key.settings.differences(intent.record.settings):
        return f"it differs in {', '.join(different)}"
    return "it has been used" if key.used_at else None


def _resembles(intent: Intent, key: LiveKey, names: Collection[str]) -> bool:
    name, hashed = intent.record.settings.name, intent.record.hashed
    if key.id in intent.known or (hashed and key.suffix not in (None, hashed.suffix)):
        return False
    if hashed and key.suffix and _made_in_time(intent, key):
        return True  # Under any name, since someone may have renamed it.
    return key.settings.name == name or (key.settings.name not in names and is_named(key, name))


def _looks_renamed(intent: Intent, key: LiveKey) -> bool:
    same_roles = key.settings.roles == intent.record.settings.roles
    unseen = key.id not in intent.known and not key.used_at
    return same_roles and unseen and _made_in_time(intent, key) and not intent.record.hashed


def _made_in_time(intent: Intent, key: LiveKey) -> bool:
    born = key.created_at
    return born is not None and intent.at - CLOCK_ERROR <= born <= intent.at + LONGEST_CREATE


def known_keys(record: Record, keys: Mapping[str, LiveKey], now: datetime) -> set[str]:
    """The keys that are there already, and that a create begun now could mistake for its own."""
    name, recent = record.settings.name, now - CLOCK_ERROR
    return {k.id for k in keys.values() if is_named(k, name) or (k.created_at or now) >= recent}


def find(state: State, keys: Mapping[str, LiveKey], spared: Collection[str] = ()) -> list[Claim]:
    """A claim for every intent that has no key ID. One create makes at most one key."""
    intents = [intent for intent in state.creates() if not intent.record.id]
    if not intents:
        return []
    intents.sort(key=lambda intent: (intent.stage is Stage.SENT, intent.at), reverse=True)
    names = {intent.record.settings.name for intent in intents}
    owned = state.owners()
    free = {key.id: key for key in keys.values() if key.id not in owned and key.id not in spared}

    def candidates(intent: Intent) -> list[LiveKey]:
        return [key for key in free.values() if _resembles(intent, key, names)]

    own: list[LiveKey | None] = []
    for intent in intents:
        sure = next((key for key in candidates(intent) if not objection(intent, key)), None)
        own.append(free.pop(sure.id) if sure else None)
    found = []
    for intent, key in zip(intents, own, strict=True):
        doubts = tuple(candidates(intent))
        renamed = (k for k in free.values() if not (key or doubts) and _looks_renamed(intent, k))
        found.append(Claim(intent, key, doubts, tuple(renamed)))
    return found
