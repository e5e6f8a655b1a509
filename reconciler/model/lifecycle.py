"""What can happen to a key, and in which order. docs/architecture.md draws it.

A key is made by an `Intent`, which goes through each `Stage`; it is then the handle's current key;
and it ends as an `OldKey`, in one `Phase` or another. A `Keyring` holds all of these for one
handle. Its transitions, which each return a new keyring, are the only code that changes one.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from enum import Enum, StrEnum, auto
from typing import NamedTuple, Self

from reconciler.model.credential import Receipt
from reconciler.model.keys import HashMark, LiveKey, Settings
from reconciler.model.record import Record, Schedule


class Cause(StrEnum):
    """Why a handle gets a new key. It is decided once, and stays on record until that is done."""

    EDIT = "edit"
    SCHEDULE = "schedule"
    CUT_OFF = "cut-off"  # Someone has stopped the current key from working.
    REPLACE = "replace"  # The current key may have leaked, and works until it is deleted.

    @property
    def is_revocation(self) -> bool:
        return self in (Cause.CUT_OFF, Cause.REPLACE)


class Stage(Enum):
    """How far a create has come. Each stage is saved before the step that follows it."""

    SENT = auto()  # The request may have left, so a key may exist.
    UNANSWERED = auto()  # No answer came and no key showed. A lagging list may yet reveal one.
    MADE = auto()  # The key's ID is known, and keyctl has given its secret to nobody.
    DELIVERING = auto()  # The secret may have reached some or all of its destinations.


class Intent(NamedTuple):
    """A create that has begun and not ended."""

    token: str  # Random: tells one attempt from another.
    handle: str
    record: Record  # Gains its ID once the key is known.
    at: datetime  # By the server's clock.
    known: frozenset[str]  # Keys that it did not make, and could be mistaken for its own.
    overlap: timedelta  # How long the key that it replaces keeps working.
    stage: Stage = Stage.SENT
    revoked: bool = False  # A `--replace` came after it, so its key must not be kept.

    @property
    def may_serve(self) -> bool:
        """Whether someone may hold the credential of its key."""
        return self.stage is Stage.DELIVERING or self.record.hashed is not None

    def order(self) -> tuple[datetime, str]:
        return self.at, self.token


class Phase(Enum):
    """Why a key that is not the handle's current one is still there."""

    STANDBY = auto()  # A destination may hold it, so it works until another key is delivered.
    AWAITING = auto()  # keyctl ran with it, so it works until a run has used its successor.
    UNMERGED = auto()  # It works until its successor's file has reached the main branch.
    RETIRING = auto()  # It has a successor, and works until its overlap ends.


class OldKey(NamedTuple):
    id: str
    settings: Settings
    phase: Phase
    since: datetime
    until: datetime | None = None  # Set exactly when it is retiring.
    unfinished: Record | None = None  # On standby: its create's record, with how far it came.
    hashed: HashMark | None = None
    cause: Cause | None = None  # Of the replacement that ended it.
    earliest: datetime | None = None  # With `maxOverlap`: from then on, it ends once it is unused.
    may_be_bound: bool = False  # To a Query API endpoint, whose calls may not show as use.
    fingerprints: tuple[str, ...] = ()  # By which its Key ID finds it.

    @classmethod
    def on_standby(cls, record: Record, now: datetime) -> "OldKey":
        old = cls(record.id, record.settings, Phase.STANDBY, now)
        return old._replace(hashed=record.hashed, fingerprints=record.fingerprints)

    @property
    def record(self) -> Record:
        return Record(self.id, self.settings)

    def retiring(self, now: datetime, overlap: timedelta, longest: timedelta | None) -> "OldKey":
        retiring = self._replace(phase=Phase.RETIRING, since=now, unfinished=None)
        if overlap and longest:
            return retiring._replace(earliest=now + overlap, until=now + longest)
        return retiring._replace(until=now + overlap)

    def limited_to(self, overlap: timedelta, longest: timedelta | None) -> "OldKey":
        if self.until is None:
            return self
        limit = self.retiring(self.since, overlap, longest if self.earliest else None)
        earliest = self.earliest and min(self.earliest, self.since + overlap)
        until = min(self.until, limit.until or self.until)
        return self._replace(until=until, earliest=earliest if overlap and longest else None)

    def superseded(self, handover: "Handover", has_consumer: bool) -> "OldKey":
        overlap, now = handover.overlap, handover.now
        if self.until:
            return self._replace(until=min(self.until, now))
        old = self._replace(may_be_bound=handover.may_be_bound)
        if overlap and self.id in handover.own:
            return old._replace(phase=Phase.AWAITING, since=now, unfinished=None)
        if handover.is_unmerged and has_consumer:
            return old._replace(phase=Phase.UNMERGED, since=now, unfinished=None)
        return old.retiring(now, overlap if has_consumer else timedelta(), handover.longest)


class Handover(NamedTuple):
    """What decides the fate of the keys that a new one supersedes."""

    overlap: timedelta
    longest: timedelta | None  # `maxOverlap`
    now: datetime
    used: Collection[str]  # The keys that have ever been used.
    own: Collection[str]  # The key that keyctl runs with.
    may_be_bound: bool
    is_unmerged: bool  # The new key is in a file that awaits its merge, and that may be waited for.


@dataclass(frozen=True)
class Keyring:
    """All the keys of one handle."""

    current: Record | None = None
    creates: tuple[Intent, ...] = ()  # Oldest first. All but one at most are unanswered.
    old: tuple[OldKey, ...] = ()  # By ID.
    cause: Cause | None = None  # Of the new key that is under way. Earlier versions kept none.

    @property
    def pending(self) -> Intent | None:
        return next((i for i in self.creates if i.stage is not Stage.UNANSWERED), None)

    @property
    def schedule(self) -> Schedule | None:
        return self.current.schedule if self.current else None

    @property
    def standby(self) -> list[OldKey]:
        return [old for old in self.old if old.phase is Phase.STANDBY]

    @property
    def is_unfinished(self) -> bool:
        """Whether a new key was begun, and is still owed."""
        return bool(self.pending or self.standby or self.cause is Cause.REPLACE)

    @property
    def delivered(self) -> list[Record]:
        """The keys that a destination may hold."""
        begun = [intent.record for intent in self.creates if intent.stage is Stage.DELIVERING]
        return [*filter(None, (self.current, *(old.unfinished for old in self.old))), *begun]

    @property
    def key_ids(self) -> list[str]:
        keys = (self.current, *(intent.record for intent in self.creates), *self.old)
        return [key.id for key in keys if key and key.id]

    def old_key(self, key_id: str) -> OldKey | None:
        return next((old for old in self.old if old.id == key_id), None)

    # A create, from its intent to the current key.

    def revoke(self) -> Self:
        """`--replace`: every key so far must end. That outlasts any create which fails."""
        creates = tuple(intent._replace(revoked=True) for intent in self.creates)
        return replace(self, creates=creates, cause=Cause.REPLACE)

    def begin(self, intent: Intent, cause: Cause) -> Self:
        """-> SENT. No other create is pending."""
        assert self.pending is None
        return replace(self, cause=cause)._with_create(intent)

    def get_no_answer(self, intent: Intent) -> Self:
        """SENT -> UNANSWERED. The handle is free to try again."""
        return self._with_create(intent._replace(stage=Stage.UNANSWERED))

    def identify(self, intent: Intent, key: LiveKey) -> Self:
        """SENT or UNANSWERED -> MADE. The reply or a search has shown which key it made."""
        record = intent.record._replace(id=key.id, created_at=key.created_at or intent.at)
        return self._with_create(intent._replace(record=record, stage=Stage.MADE))

    def rule_out(self, key_id: str) -> Self:
        """Another create made this key. Should it leave the state, none of these may claim it."""
        creates = (
            i._replace(known=i.known | {key_id}) if i.stage is Stage.UNANSWERED else i
            for i in self.creates
        )
        return replace(self, creates=tuple(creates))

    def start_delivery(self) -> Self:
        """MADE -> DELIVERING. From here on the key is not deleted without a look at its use."""
        return self._at_stage(Stage.DELIVERING)

    def note_delivery(self, receipt: Receipt) -> Self:
        """The pending key has come this far. Once any part is written, it only goes forward."""
        assert self.pending
        record = self.pending.record._replace(receipt=receipt)
        return self._with_create(self.pending._replace(record=record))

    def fail_delivery(self) -> Self:
        """DELIVERING -> MADE. Surely no destination holds any of the secret."""
        return self._at_stage(Stage.MADE)

    def resume(self, intent: Intent, key: LiveKey, cause: Cause) -> Self:
        """Any stage -> DELIVERING. Recovery found the key in service, with these live settings."""
        found = intent._replace(record=intent.record._replace(settings=key.settings))
        return replace(self, cause=cause).identify(found, key).start_delivery()

    def abandon(self, intent: Intent) -> Self:
        """Any stage -> gone. It made no key, its key is deleted, or it is too old to matter."""
        return replace(self, creates=tuple(i for i in self.creates if i.token != intent.token))

    def put_on_standby(self, intent: Intent, key: LiveKey, now: datetime) -> Self:
        """Any stage -> STANDBY. The key cannot become the current one, but may be in use."""
        old = OldKey.on_standby(intent.record._replace(id=key.id, settings=key.settings), now)
        return self.abandon(intent)._with_old(old._replace(unfinished=intent.record))

    def promote(self, predecessor: Record | None, handover: Handover) -> Self:
        """The pending key is delivered -> current. Its predecessor and STANDBY -> RETIRING.

        One that keyctl runs with -> AWAITING. With no predecessor, only a standby key that has
        been used has a consumer to wait for. With no overlap, every old key ends now.
        """
        assert self.pending
        ring = self.abandon(self.pending).record(self.pending.record)
        if predecessor:
            ring = ring._with_old(OldKey.on_standby(predecessor, handover.now))
        for old in ring.old:
            if old.phase in (Phase.STANDBY, Phase.UNMERGED) or not handover.overlap:
                has_consumer = predecessor is not None or old.id in handover.used
                superseded = old.superseded(handover, has_consumer)
                ring = ring._with_old(superseded._replace(cause=self.cause))
        return replace(ring, cause=None)

    def confirm_successor(self, key_id: str, now: datetime) -> Self:
        """AWAITING or UNMERGED -> RETIRING. The current key has reached those who need it."""
        if not ((old := self.old_key(key_id)) and self.current):
            return self
        return self._with_old(old.retiring(now, self.current.overlap, self.current.max_overlap))

    # A key that exists.

    def record(self, current: Record) -> Self:
        """-> current, by an import; or the current key is updated, or seen as it now is.

        An overlap that has become shorter applies to the overlaps that are running.
        """
        ring, was = replace(self, current=current), self.current
        if was and was.id != current.id:  # What was owed for that key is not owed for this one.
            ring = replace(ring, cause=None)
        if was and was.schedule and current.schedule:
            limits = current.overlap, current.max_overlap
            is_shorter = current.overlap < was.overlap
            changed = (
                o for o in self.old if is_shorter or (o.earliest and limits[1] != was.max_overlap)
            )
            return ring._with_old(*(old.limited_to(*limits) for old in changed))
        return ring

    def step_down(self, live: Settings, now: datetime) -> Self:
        """current -> RETIRING. A run that this state missed has replaced it, and set its end."""
        assert self.current
        old = OldKey(self.current.id, live, Phase.RETIRING, now, live.expire_at)
        return replace(self, current=None, cause=None)._with_old(old)

    def record_old(self, key_id: str, settings: Settings) -> Self:
        """An old key is updated, or seen as it now is. Its phase stays."""
        old = self.old_key(key_id)
        return self._with_old(old._replace(settings=settings)) if old else self

    def drop(self, key_id: str) -> Self:
        """Any state -> gone. The API has said that the key no longer exists."""
        return replace(
            self,
            current=None if self.current and self.current.id == key_id else self.current,
            creates=tuple(intent for intent in self.creates if intent.record.id != key_id),
            old=tuple(old for old in self.old if old.id != key_id),
        )

    # The handle as a whole.

    def take_over(self, source: "Keyring", handle: str) -> Self:
        """`movedFrom`: every key of `source` joins this handle, which has no current key."""
        ring = replace(self, current=source.current, cause=source.cause)._with_old(*source.old)
        for intent in source.creates:
            ring = ring._with_create(intent._replace(handle=handle))
        return ring

    def forget_creates(self) -> Self:
        """Someone has settled the unfinished creates by hand."""
        return replace(self, creates=())

    def forget(self) -> Self:
        """Every key -> unmanaged. The live keys stay."""
        return type(self)()

    def tidied(self) -> Self:
        """Without a cause that nothing is owed for any longer."""
        is_owed = self.is_unfinished and (self.current or self.pending or self.old)
        return self if is_owed or self.cause is None else replace(self, cause=None)

    def _at_stage(self, stage: Stage) -> Self:
        assert self.pending
        return self._with_create(self.pending._replace(stage=stage))

    def _with_create(self, intent: Intent) -> Self:
        creates = (*self.abandon(intent).creates, intent)
        return replace(self, creates=tuple(sorted(creates, key=Intent.order)))

    def _with_old(self, *keys: OldKey) -> Self:
        by_id = {old.id: old for old in (*self.old, *keys)}
        return replace(self, old=tuple(by_id[key_id] for key_id in sorted(by_id)))
