"""The versions of a secret in a store, and how keyctl copes with reads that show an old version."""

import json
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self

from reconciler.core.errors import KeyctlError
from reconciler.model.keys import Json
from reconciler.model.ownership import Ownership

# The pauses, in seconds, between the reads that wait for a write to become visible.
LAG_PAUSES: tuple[float, ...] = (0.1, 0.2, 0.4, 0.8, 1.5, 3.0)


@dataclass(frozen=True)
class SecretVersion:
    """One version of a secret in a store."""

    content: Json | None = field(repr=False)  # None if the secret is not a JSON object.
    version_id: str  # Empty if the secret has never had a version.
    # Whatever the store's next write must repeat, such as tags. Only the store looks at this.
    details: Any = None

    @classmethod
    def from_text(cls, text: str | bytes | None, version_id: str, details: Any = None) -> Self:
        """Build a version from the text that a store holds. Pass None if the value is not text."""
        return cls(_parse_json_object(text), version_id, details)


MISSING_SECRET = SecretVersion(content={}, version_id="")


def _parse_json_object(text: str | bytes | None) -> Json | None:
    """Parse a secret's text as a JSON object, or return None. Blank text is an empty object."""
    if text is None:
        return None

    try:
        content = json.loads(text.strip() or "{}")
    except (ValueError, RecursionError):
        return None
    return content if isinstance(content, dict) else None


def to_text(content: Json) -> str:
    """Return a secret's fields as JSON text, for a store that holds text."""
    return json.dumps(content, ensure_ascii=False)


def own_version_numbers(ownership: Ownership) -> range:
    """Return the version numbers that keyctl's latest write to a secret could have.

    This is for secret stores that count versions 1, 2, 3. `ownership` is what the state records
    about keyctl's writes. The range is empty if the state has no version number.
    """
    last_write = ownership.last_write_marker
    if not last_write or not last_write.isdecimal():
        return range(0)

    # Each interrupted write may have added a version that the state does not record.
    recorded_version = int(last_write)
    return range(recorded_version, recorded_version + ownership.unfinished_attempts + 1)


class KnownVersions:
    """The versions of one secret that this run has replaced or written.

    Just after a write, a store may still return an earlier version. If keyctl built its next write
    on that version, it would bring an old credential back.
    """

    def __init__(self) -> None:
        self._version_ids: set[str] = set()
        self._last_written = MISSING_SECRET

    def record_write(self, *, replaced: SecretVersion, written: SecretVersion) -> None:
        self._version_ids.update((replaced.version_id, written.version_id))
        self._last_written = written

    def newest(self, visible: SecretVersion) -> SecretVersion:
        """Return the secret's newest version, given the version that a read has just shown."""
        if visible.version_id in self._version_ids:
            return self._last_written
        return visible  # This run has not written, or someone else has written since.

    def wait_until_visible(self, read_version: Callable[[], SecretVersion]) -> None:
        """After writing a secret, wait a few seconds at most until reads show the new version.

        A store's reads can lag behind its writes. A run that starts right after this one could
        otherwise read the old version.
        """
        # The write has succeeded, so a failed read only ends the wait.
        with suppress(KeyctlError):
            for pause in LAG_PAUSES:
                visible_id = read_version().version_id
                if visible_id == self._last_written.version_id:
                    return
                if visible_id not in self._version_ids:
                    # It is no version that this run wrote or replaced, so someone wrote since.
                    return
                time.sleep(pause)

    def wait_for_unanswered_write(
        self, replaced: SecretVersion, read_version: Callable[[], SecretVersion]
    ) -> None:
        """After a write to a secret got no clear reply, watch briefly to see if it took effect.

        `replaced` is the secret's version from before the write. If a newer version shows up,
        remember it. This run's next write could otherwise start from outdated content.
        """
        # The caller reports the write's failure, so a failed read only ends the wait.
        with suppress(KeyctlError):
            for pause in LAG_PAUSES:
                newest = self.newest(read_version())
                if newest.version_id != replaced.version_id:
                    self.record_write(replaced=replaced, written=newest)
                    return
                time.sleep(pause)
