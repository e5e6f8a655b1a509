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
from reconciler.model.keys import HashSummary, LiveKey, Settings
from reconciler.model.record import KeyRecord, Schedule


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
    CREATED = auto()  # The key's ID is known, and keyctl has given its secret to nobody.
    DELIVERING = auto()  # The secret may have reached some or all of its destinations.


class UnfinishedCreate(NamedTuple):
    """A create that has begun and not ended."""

    token: str  # Random: tells one attempt from another.
    handle: str
    record: KeyRecord  # Gains its ID once the key is known.
    started_at: datetime  # By the server's clock.
    unrelated_key_ids: frozenset[
        str
    ]  # Keys that it did not make, and could be mistaken for its own.
    overlap: timedelta  # How long the key that it replaces keeps working.
    stage: Stage = Stage.SENT
    revoked: bool = False  # A `--replace` came after it, so its key must not be kept.

    @property
    def may_be_in_use(self) -> bool:
        """Whether someone may hold the credential of its key."""
        return self.stage is Stage.DELIVERING or self.record.hash_summary is not None

    def sort_key(self) -> tuple[datetime, str]:
        return self.started_at, self.token


class Phase(Enum):
    """Why a key that is not the handle's current one is still there."""

    STANDBY = auto()  # A destination may hold it, so it works until another key is delivered.
    AWAITING_SUCCESSOR = (
        auto()
    )  # keyctl ran with it, so it works until a run has used its successor.
    AWAITING_MERGE = auto()  # It works until its successor's file has reached the main branch.
    RETIRING = auto()  # It has a successor, and works until its overlap ends.


class OldKey(NamedTuple):
    id: str
    settings: Settings
    phase: Phase
    overlap_start: datetime
    overlap_end: datetime | None = None  # Set exactly when it is retiring.
    create_record: KeyRecord | None = None  # On standby: its create's record, with how far it came.
    hash_summary: HashSummary | None = None
    cause: Cause | None = None  # Of the replacement that ended it.
    earliest_end: datetime | None = (
        None  # With `maxOverlap`: from then on, it ends once it is unused.
    )
    may_be_bound: bool = False  # To a Query API endpoint, whose calls may not show as use.
    fingerprints: tuple[str, ...] = ()  # By which its Key ID finds it.

    @classmethod
    def on_standby(cls, record: KeyRecord, now: datetime) -> "OldKey":
        old = cls(record.id, record.settings, Phase.STANDBY, now)
        return old._replace(hash_summary=record.hash_summary, fingerprints=record.fingerprints)

    @property
    def record(self) -> KeyRecord:
        return KeyRecord(self.id, self.settings)

    def retiring(self, now: datetime, overlap: timedelta, longest: timedelta | None) -> "OldKey":
        retiring = self._replace(phase=Phase.RETIRING, overlap_start=now, create_record=None)
        if overlap and longest:
            return retiring._replace(earliest_end=now + overlap, overlap_end=now + longest)
        return retiring._replace(overlap_end=now + overlap)

    def limited_to(self, overlap: timedelta, longest: timedelta | None) -> "OldKey":
        if self.overlap_end is None:
            return self
        limit = self.retiring(self.overlap_start, overlap, longest if self.earliest_end else None)
        earliest = self.earliest_end and min(self.earliest_end, self.overlap_start + overlap)
        until = min(self.overlap_end, limit.overlap_end or self.overlap_end)
        return self._replace(
            overlap_end=until, earliest_end=earliest if overlap and longest else None
        )

    def superseded(self, handover: "Handover", has_consumer: bool) -> "OldKey":
        overlap, now = handover.overlap, handover.now
        if self.overlap_end:
            return self._replace(overlap_end=min(self.overlap_end, now))
        old = self._replace(may_be_bound=handover.may_be_bound)
        if overlap and self.id in handover.running_key_ids:
            return old._replace(
                phase=Phase.AWAITING_SUCCESSOR, overlap_start=now, create_record=None
            )
        if handover.waits_for_merge and has_consumer:
            return old._replace(phase=Phase.AWAITING_MERGE, overlap_start=now, create_record=None)
        return old.retiring(now, overlap if has_consumer else timedelta(), handover.max_overlap)


class Handover(NamedTuple):
    """What decides the fate of the keys that a new one supersedes."""

    overlap: timedelta
    max_overlap: timedelta | None  # `maxOverlap`
    now: datetime
    used_key_ids: Collection[str]  # The keys that have ever been used.
    running_key_ids: Collection[str]  # The key that keyctl runs with.
    may_be_bound: bool
    waits_for_merge: (
        bool  # The new key is in a file that awaits its merge, and that may be waited for.
    )


@dataclass(frozen=True)
class Keyring:
    """All the keys of one handle."""

    current: KeyRecord | None = None
    unfinished_creates: tuple[
        UnfinishedCreate, ...
    ] = ()  # Oldest first. All but one at most are unanswered.
    old_keys: tuple[OldKey, ...] = ()  # By ID.
    cause: Cause | None = None  # Of the new key that is under way. Earlier versions kept none.

    @property
    def pending_create(self) -> UnfinishedCreate | None:
        return next((i for i in self.unfinished_creates if i.stage is not Stage.UNANSWERED), None)

    @property
    def schedule(self) -> Schedule | None:
        return self.current.schedule if self.current else None

    @property
    def standby_keys(self) -> list[OldKey]:
        return [old for old in self.old_keys if old.phase is Phase.STANDBY]

    @property
    def owes_new_key(self) -> bool:
        """Whether a new key was begun, and is still owed."""
        return bool(self.pending_create or self.standby_keys or self.cause is Cause.REPLACE)

    @property
    def delivered_records(self) -> list[KeyRecord]:
        """The keys that a destination may hold."""
        begun = [
            intent.record for intent in self.unfinished_creates if intent.stage is Stage.DELIVERING
        ]
        return [
            *filter(None, (self.current, *(old.create_record for old in self.old_keys))),
            *begun,
        ]

    @property
    def key_ids(self) -> list[str]:
        keys = (
            self.current,
            *(intent.record for intent in self.unfinished_creates),
            *self.old_keys,
        )
        return [key.id for key in keys if key and key.id]

    def old_key(self, key_id: str) -> OldKey | None:
        return next((old for old in self.old_keys if old.id == key_id), None)

    # A create, from its intent to the current key.

    def mark_revoked(self) -> Self:
        """`--replace`: every key so far must end. That outlasts any create which fails."""
        creates = tuple(intent._replace(revoked=True) for intent in self.unfinished_creates)
        return replace(self, unfinished_creates=creates, cause=Cause.REPLACE)

    def begin_create(self, intent: UnfinishedCreate, cause: Cause) -> Self:
        """-> SENT. No other create is pending."""
        assert self.pending_create is None
        return replace(self, cause=cause)._with_create(intent)

    def mark_unanswered(self, intent: UnfinishedCreate) -> Self:
        """SENT -> UNANSWERED. The handle is free to try again."""
        return self._with_create(intent._replace(stage=Stage.UNANSWERED))

    def identify_key(self, intent: UnfinishedCreate, key: LiveKey) -> Self:
        """SENT or UNANSWERED -> MADE. The reply or a search has shown which key it made."""
        record = intent.record._replace(id=key.id, created_at=key.created_at or intent.started_at)
        return self._with_create(intent._replace(record=record, stage=Stage.CREATED))

    def rule_out(self, key_id: str) -> Self:
        """Another create made this key. Should it leave the state, none of these may claim it."""
        creates = (
            i._replace(unrelated_key_ids=i.unrelated_key_ids | {key_id})
            if i.stage is Stage.UNANSWERED
            else i
            for i in self.unfinished_creates
        )
        return replace(self, unfinished_creates=tuple(creates))

    def start_delivery(self) -> Self:
        """MADE -> DELIVERING. From here on the key is not deleted without a look at its use."""
        return self._at_stage(Stage.DELIVERING)

    def note_delivery(self, receipt: Receipt) -> Self:
        """The pending key has come this far. Once any part is written, it only goes forward."""
        assert self.pending_create
        record = self.pending_create.record._replace(receipt=receipt)
        return self._with_create(self.pending_create._replace(record=record))

    def fail_delivery(self) -> Self:
        """DELIVERING -> MADE. Surely no destination holds any of the secret."""
        return self._at_stage(Stage.CREATED)

    def resume_delivery(self, intent: UnfinishedCreate, key: LiveKey, cause: Cause) -> Self:
        """Any stage -> DELIVERING. Recovery found the key in service, with these live settings."""
        found = intent._replace(record=intent.record._replace(settings=key.settings))
        return replace(self, cause=cause).identify_key(found, key).start_delivery()

    def abandon_create(self, intent: UnfinishedCreate) -> Self:
        """Any stage -> gone. It made no key, its key is deleted, or it is too old to matter."""
        return replace(
            self,
            unfinished_creates=tuple(i for i in self.unfinished_creates if i.token != intent.token),
        )

    def put_on_standby(self, intent: UnfinishedCreate, key: LiveKey, now: datetime) -> Self:
        """Any stage -> STANDBY. The key cannot become the current one, but may be in use."""
        old = OldKey.on_standby(intent.record._replace(id=key.id, settings=key.settings), now)
        return self.abandon_create(intent)._with_old(old._replace(create_record=intent.record))

    def promote(self, predecessor: KeyRecord | None, handover: Handover) -> Self:
        """The pending key is delivered -> current. Its predecessor and STANDBY -> RETIRING.

        One that keyctl runs with -> AWAITING. With no predecessor, only a standby key that has
        been used has a consumer to wait for. With no overlap, every old key ends now.
        """
        assert self.pending_create
        ring = self.abandon_create(self.pending_create).set_current(self.pending_create.record)
        if predecessor:
            ring = ring._with_old(OldKey.on_standby(predecessor, handover.now))
        for old in ring.old_keys:
            if old.phase in (Phase.STANDBY, Phase.AWAITING_MERGE) or not handover.overlap:
                has_consumer = predecessor is not None or old.id in handover.used_key_ids
                superseded = old.superseded(handover, has_consumer)
                ring = ring._with_old(superseded._replace(cause=self.cause))
        return replace(ring, cause=None)

    def confirm_successor(self, key_id: str, now: datetime) -> Self:
        """AWAITING or UNMERGED -> RETIRING. The current key has reached those who need it."""
        if not ((old := self.old_key(key_id)) and self.current):
            return self
        return self._with_old(old.retiring(now, self.current.overlap, self.current.max_overlap))

    # A key that exists.

    def set_current(self, current: KeyRecord) -> Self:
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
                o
                for o in self.old_keys
                if is_shorter or (o.earliest_end and limits[1] != was.max_overlap)
            )
            return ring._with_old(*(old.limited_to(*limits) for old in changed))
        return ring

    def step_down(self, live: Settings, now: datetime) -> Self:
        """current -> RETIRING. A run that this state missed has replaced it, and set its end."""
        assert self.current
        old = OldKey(self.current.id, live, Phase.RETIRING, now, live.expire_at)
        return replace(self, current=None, cause=None)._with_old(old)

    def update_old_key(self, key_id: str, settings: Settings) -> Self:
        """An old key is updated, or seen as it now is. Its phase stays."""
        old = self.old_key(key_id)
        return self._with_old(old._replace(settings=settings)) if old else self

    def drop(self, key_id: str) -> Self:
        """Any state -> gone. The API has said that the key no longer exists."""
        return replace(
            self,
            current=None if self.current and self.current.id == key_id else self.current,
            unfinished_creates=tuple(
                intent for intent in self.unfinished_creates if intent.record.id != key_id
            ),
            old_keys=tuple(old for old in self.old_keys if old.id != key_id),
        )

    # The handle as a whole.

    def take_over(self, source: "Keyring", handle: str) -> Self:
        """`movedFrom`: every key of `source` joins this handle, which has no current key."""
        ring = replace(self, current=source.current, cause=source.cause)._with_old(*source.old_keys)
        for intent in source.unfinished_creates:
            ring = ring._with_create(intent._replace(handle=handle))
        return ring

    def forget_creates(self) -> Self:
        """Someone has settled the unfinished creates by hand."""
        return replace(self, unfinished_creates=())

    def forget(self) -> Self:
        """Every key -> unmanaged. The live keys stay."""
        return type(self)()

    def without_stale_cause(self) -> Self:
        """Without a cause that nothing is owed for any longer."""
        is_owed = self.owes_new_key and (self.current or self.pending_create or self.old_keys)
        return self if is_owed or self.cause is None else replace(self, cause=None)

    def _at_stage(self, stage: Stage) -> Self:
        assert self.pending_create
        return self._with_create(self.pending_create._replace(stage=stage))

    def _with_create(self, intent: UnfinishedCreate) -> Self:
        creates = (*self.abandon_create(intent).unfinished_creates, intent)
        return replace(
            self, unfinished_creates=tuple(sorted(creates, key=UnfinishedCreate.sort_key))
        )

    def _with_old(self, *keys: OldKey) -> Self:
        by_id = {old.id: old for old in (*self.old_keys, *keys)}
        return replace(self, old_keys=tuple(by_id[key_id] for key_id in sorted(by_id)))
