"""One key as keyctl last applied it."""

from datetime import datetime, timedelta
from typing import NamedTuple

from reconciler.core.clock import format_duration
from reconciler.model.destination import Destination
from reconciler.model.keys import HashMark, Json, Settings, time_json


class Record(NamedTuple):
    """The ID is empty while the key is yet to be made."""

    id: str
    settings: Settings
    created_at: datetime | None = None
    prevent_destroy: bool = False
    expire_after: timedelta | None = None
    trigger: str | None = None
    destination: Destination | None = None
    hashed: HashMark | None = None
    disabled_outside: bool = False  # Stays set until the key is enabled again.

    def extras(self) -> Json:
        """The manifest fields that the API knows nothing of, where they are set."""
        extras = {
            "preventDestroy": self.prevent_destroy,
            "expireAfter": self.expire_after and format_duration(self.expire_after),
            "trigger": self.trigger,
            "secret": self.destination and self.destination.to_json(),
            "hashData": self.hashed and self.hashed._asdict(),
        }
        return {name: value for name, value in extras.items() if value}

    def to_json(self) -> Json:
        facts = {
            "id": self.id,
            "createdAt": time_json(self.created_at),
            "disabledOutside": self.disabled_outside,
        }
        known = {name: value for name, value in facts.items() if value}
        return {**known, **self.settings.to_json(), **self.extras()}
