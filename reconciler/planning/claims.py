"""Which live key, if any, did a create without an answer make?"""

from collections.abc import Collection, Mapping
from datetime import timedelta
from typing import NamedTuple

from reconciler.model.keys import LiveKey
from reconciler.model.state import Intent, State
from reconciler.text import quote

CLOCK_ERROR = timedelta(seconds=3)
LONGEST_CREATE = timedelta(minutes=10)  # Includes waiting for the rate limit.
_SHORTEST_CUT = 32  # The server may cut a long name, at a length that nobody has confirmed.


class Claim(NamedTuple):
    intent: Intent
    key: LiveKey | None
    doubts: tuple[LiveKey, ...]  # Might be its key. While there are any, nothing is certain.

    def advice(self) -> str:
        handle = self.intent.handle
        keys = "; ".join(
            f"{key.id} ({objection(self.intent, key) or 'it is not the only match'})"
            for key in filter(None, (self.key, *self.doubts))
        )
        return (
            f"{handle}: keyctl is not sure whether its interrupted create of "
            f"{quote(self.intent.record.settings.name)} made this key: {keys}. Check it in the "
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
    if not intent.at - CLOCK_ERROR <= key.created_at <= intent.at + LONGEST_CREATE:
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
    return key.settings.name == name or (key.settings.name not in names and is_named(key, name))


def find(state: State, keys: Mapping[str, LiveKey], spared: Collection[str] = ()) -> list[Claim]:
    """A claim for every intent that has no key ID. One create makes at most one key."""
    intents = [i for i in (*state.pending.values(), *reversed(state.unanswered)) if not i.record.id]
    if not intents:
        return []
    names = {intent.record.settings.name for intent in intents}
    owned = state.owners()
    free = {key.id: key for key in keys.values() if key.id not in owned and key.id not in spared}

    def candidates(intent: Intent) -> list[LiveKey]:
        return [key for key in free.values() if _resembles(intent, key, names)]

    own: list[LiveKey | None] = []
    for intent in intents:
        sure = next((key for key in candidates(intent) if not objection(intent, key)), None)
        own.append(free.pop(sure.id) if sure else None)
    return [Claim(i, key, tuple(candidates(i))) for i, key in zip(intents, own, strict=True)]


def unmanaged(state: State, keys: Mapping[str, LiveKey]) -> list[LiveKey]:
    """The live keys that keyctl neither has on record nor made in an interrupted create."""
    own = {*state.owners(), *(claim.key.id for claim in find(state, keys) if claim.key)}
    return [key for key in keys.values() if key.id not in own]
