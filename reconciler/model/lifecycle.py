"""What can happen to a key, and in which order. docs/architecture.md draws it.

A key begins as an `UnfinishedCreate`, which goes through each `Stage`. It is then its handle's
current key. It ends as an `OldKey`, in one `Phase` or another.

A `Keyring` holds all of these for one handle. Only its transitions change it, and each of them
returns a new keyring.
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
    """Why a handle gets a new key. It is decided once, and stored until the key is delivered."""

    EDIT = "edit"  # A person asked for the key, by an edit or with `keyctl rotate HANDLE`.
    SCHEDULE = "schedule"
    CUT_OFF = "cut-off"  # Someone has stopped the current key from working.
    # Someone ran `--replace`. The current key works until it is deleted.
    SUSPECTED_LEAK = "replace"

    @property
    def is_revocation(self) -> bool:
        """Return whether the new key is made in order to end the access of the current key."""
        return self in (Cause.CUT_OFF, Cause.SUSPECTED_LEAK)


class Stage(Enum):
    """How far a create has come. Each stage is saved before the step that follows it."""

    SENT = auto()  # The request may have left, so a key may exist.
    UNANSWERED = auto()  # No answer came and no key showed. A lagging list may yet reveal one.
    CREATED = auto()  # The key's ID is known, and keyctl has given its secret to nobody.
    DELIVERING = auto()  # The secret may have reached some or all of its destinations.


class UnfinishedCreate(NamedTuple):
    """A create that has begun and not ended."""

    token: str  # A random value that tells one attempt from another.
    handle: str
    record: KeyRecord  # Gains its ID once the key is known.
    started_at: datetime  # By the server's clock.
    # Keys that this create did not make, but that could be mistaken for its key.
    unrelated_key_ids: frozenset[str]
    overlap: timedelta  # How long the key that it replaces keeps working.
    stage: Stage = Stage.SENT
    revoked: bool = False  # A `--replace` came after it, so its key must not be kept.

    @property
    def may_be_in_use(self) -> bool:
        """Return whether someone may hold the credential of the key that this create made.

        The owner of a `hashData` key has its credential from the start.
        """
        return self.stage is Stage.DELIVERING or self.record.hash_data_summary is not None

    def sort_key(self) -> tuple[datetime, str]:
        """Order creates from oldest to newest."""
        return self.started_at, self.token


class Phase(Enum):
    """Why a key that is not the handle's current one is still there."""

    # A destination may hold the key, so it works until another key is delivered.
    STANDBY = auto()
    # keyctl ran with the key, so it works until a run has used its successor.
    AWAITING_SUCCESSOR = auto()
    # The key works until its successor's file has reached the main branch.
    AWAITING_MERGE = auto()
    # The key has a successor, and works until its overlap ends.
    RETIRING = auto()


class Handover(NamedTuple):
    """The facts that decide what becomes of the keys which a new key supersedes."""

    overlap: timedelta
    max_overlap: timedelta | None
    now: datetime
    used_key_ids: Collection[str]  # The keys that have ever been used.
    running_key_ids: Collection[str]  # The key that keyctl runs with.
    may_be_bound: bool  # The superseded keys may be bound to a Query API endpoint.
    # The new key is in a file that has yet to be merged, and the old keys may wait for that.
    waits_for_merge: bool


class OldKey(NamedTuple):
    """A key that still exists, but is not its handle's current key."""

    id: str
    settings: Settings
    phase: Phase
    overlap_start: datetime
    overlap_end: datetime | None = None  # Set exactly when the key is retiring.
    # For a standby key: the record of its create, which says how far the delivery came.
    create_record: KeyRecord | None = None
    hash_data_summary: HashSummary | None = None
    cause: Cause | None = None  # Why the key was replaced.
    # With `maxOverlap`: from this time on, the key ends as soon as it is unused.
    earliest_end: datetime | None = None
    may_be_bound: bool = False  # To a Query API endpoint, whose calls may not show as use.
    fingerprints: tuple[str, ...] = ()  # These let a user find the key by its Key ID.

    @classmethod
    def on_standby(cls, record: KeyRecord, now: datetime) -> "OldKey":
        """Make a standby key of a record: an old key that works until another key is delivered."""
        return cls(
            id=record.id,
            settings=record.settings,
            phase=Phase.STANDBY,
            overlap_start=now,
            hash_data_summary=record.hash_data_summary,
            fingerprints=record.fingerprints,
        )

    @property
    def record(self) -> KeyRecord:
        return KeyRecord(self.id, self.settings)

    def retiring(
        self, now: datetime, overlap: timedelta, max_overlap: timedelta | None
    ) -> "OldKey":
        """Return a copy of this replaced key that is scheduled to stop working, counting from now.

        `overlap` is the grace period in which the key's users switch to the new key. If
        `max_overlap` is set, a key that is still in use after that may last up to `max_overlap`.
        """
        old_key = self._entering(Phase.RETIRING, now)
        if not overlap or not max_overlap:
            # The deadline is fixed. A zero `overlap` means "end now", even if the key is in use.
            return old_key._replace(overlap_end=now + overlap)

        # The key ends once it is unused, between `earliest_end` and the deadline (`overlap_end`).
        return old_key._replace(earliest_end=now + overlap, overlap_end=now + max_overlap)

    @property
    def lacks_recorded_end(self) -> bool:
        """Return whether this key's overlap has begun, but its recorded expiry is after the end."""
        if self.overlap_end is None:
            return False
        return self.settings.expire_at is None or self.settings.expire_at > self.overlap_end

    @property
    def is_kept_while_in_use(self) -> bool:
        """Return whether `maxOverlap` lets this replaced key live longer if it still has users."""
        return self.earliest_end is not None

    def limited_to(self, overlap: timedelta, max_overlap: timedelta | None) -> "OldKey":
        """Return this replaced key with its deadlines cut to fit a new grace period (`overlap`).

        If `max_overlap` is set, a key that is still in use may work for up to that long instead. No
        deadline is ever moved later.
        """
        if self.overlap_end is None:
            return self  # The key's end has not been scheduled yet.

        end_by_overlap = self.overlap_start + overlap
        if overlap and max_overlap:
            # The key ends at `earliest_end` if nobody uses it, and at `overlap_end` at the latest.
            end_by_max_overlap = self.overlap_start + max_overlap
            previous_earliest_end = self.earliest_end or self.overlap_end
            return self._replace(
                earliest_end=min(previous_earliest_end, end_by_overlap),
                overlap_end=min(self.overlap_end, end_by_max_overlap),
            )

        # The key gets no extra time for being in use, so it has just one deadline.
        return self._replace(earliest_end=None, overlap_end=min(self.overlap_end, end_by_overlap))

    def rescheduled_for(self, current: KeyRecord) -> "OldKey":
        """Return this retiring key as if its overlap had begun under the limits of `current`."""
        return self.retiring(self.overlap_start, current.overlap, current.max_overlap)

    def kept_at_least(self, overlap: timedelta) -> "OldKey":
        """Return this replaced key with the time for which it is kept even if unused set anew.

        Only a key under `maxOverlap` has such a time. The key's latest end does not move.
        """
        if self.earliest_end is None or self.overlap_end is None:
            return self
        return self._replace(earliest_end=min(self.overlap_start + overlap, self.overlap_end))

    def superseded(self, handover: Handover, may_have_users: bool) -> "OldKey":
        """Return this old key with its phase-out begun, because a new key has been delivered.

        `handover` holds the facts of the replacement, such as the current time. `may_have_users`
        says whether anyone may be using this old key, and so needs time to switch.
        """
        if self.overlap_end:
            # The key already has an end date from an earlier rotation. Such a key is passed here
            # only if the replacement allows no grace period, so the key must end now.
            return self._replace(overlap_end=min(self.overlap_end, handover.now))

        # `may_be_bound` means that the key may have access to a Query API endpoint. Calls there may
        # not show as use of the key, so remember that the key can have users though it looks idle.
        old_key = self._replace(may_be_bound=handover.may_be_bound)
        return old_key._retiring_or_waiting(handover, may_have_users)

    def _retiring_or_waiting(self, handover: Handover, may_have_users: bool) -> "OldKey":
        """Schedule this replaced key's end, or wait until the new key has reached its users.

        `handover.overlap` is how long the users get to switch, and is zero if the key must end now.
        """
        now = handover.now
        keyctl_authenticates_with_key = self.id in handover.running_key_ids
        if keyctl_authenticates_with_key and handover.overlap:
            # Wait until a run has used the new key, so that a bad delivery cannot lock keyctl out.
            return self._entering(Phase.AWAITING_SUCCESSOR, now)
        if not may_have_users:
            # Nobody needs time to switch, so the key ends at once.
            return self.retiring(now, overlap=timedelta(0), max_overlap=None)
        if handover.waits_for_merge:
            # Users cannot get the new key until its encrypted file is merged into the main branch.
            return self._entering(Phase.AWAITING_MERGE, now)
        return self.retiring(now, handover.overlap, handover.max_overlap)

    def _entering(self, phase: Phase, now: datetime) -> "OldKey":
        """Return this old key in a new phase, without the record that only a standby key needs."""
        return self._replace(phase=phase, overlap_start=now, create_record=None)


@dataclass(frozen=True)
class Keyring:
    """All the keys of one handle: its current key, its unfinished creates and its old keys."""

    current: KeyRecord | None = None
    # Oldest first. At most one of them is pending, and the others are unanswered.
    unfinished_creates: tuple[UnfinishedCreate, ...] = ()
    old_keys: tuple[OldKey, ...] = ()  # Sorted by ID.
    cause: Cause | None = None  # Why a new key is under way. Earlier versions stored no cause.

    @property
    def pending_create(self) -> UnfinishedCreate | None:
        """Return the attempt to create a key that keyctl is still carrying out, if there is one.

        An UNANSWERED attempt is skipped, because keyctl has given up on it and may try again. It
        stays on record only in case its key shows up late.
        """
        for create in self.unfinished_creates:
            if create.stage is not Stage.UNANSWERED:
                return create
        return None

    @property
    def schedule(self) -> Schedule | None:
        """Return the rotation schedule of the current key, if there is such a key."""
        return self.current.schedule if self.current else None

    @property
    def standby_keys(self) -> list[OldKey]:
        """Return the old keys that must keep working until another key is delivered."""
        return [old_key for old_key in self.old_keys if old_key.phase is Phase.STANDBY]

    @property
    def owes_new_key(self) -> bool:
        """Return whether a run began to give this handle a new key, and did not finish."""
        return bool(self.pending_create or self.standby_keys or self.cause is Cause.SUSPECTED_LEAK)

    @property
    def has_unfinished_revocation(self) -> bool:
        """Return whether a run began to replace a leaked or cut-off key, and did not finish."""
        return self.owes_new_key and self.cause is not None and self.cause.is_revocation

    @property
    def delivered_records(self) -> list[KeyRecord]:
        """Return each key here whose secret may now be in the configured files or secret stores.

        Those are the current key, and any key whose secret keyctl began to write there but did not
        finish writing.
        """
        records = []
        if self.current:
            records.append(self.current)
        for old_key in self.old_keys:
            # An old key has a `create_record` only if the writing of its secret was interrupted,
            # and no other key's secret has been completely written since.
            if old_key.create_record:
                records.append(old_key.create_record)
        for create in self.unfinished_creates:
            if create.stage is Stage.DELIVERING:
                records.append(create.record)
        return records

    @property
    def key_ids(self) -> list[str]:
        """Return the IDs of this keyring's current key, keys being created, and old keys."""
        key_ids = []
        if self.current:
            key_ids.append(self.current.id)
        key_ids += [create.record.id for create in self.unfinished_creates]
        key_ids += [old_key.id for old_key in self.old_keys]
        # A key that is being created has an empty ID until keyctl learns the real ID.
        return [key_id for key_id in key_ids if key_id]

    def old_key(self, key_id: str) -> OldKey | None:
        for old_key in self.old_keys:
            if old_key.id == key_id:
                return old_key
        return None

    # Transitions of a create, from its request to the current key.

    def mark_revoked(self) -> Self:
        """Record that `--replace` was asked for, so that every key made so far must end.

        The keys may have leaked. The request stays on record even if making the new key fails, so
        that a later run still ends them.
        """
        creates = tuple(create._replace(revoked=True) for create in self.unfinished_creates)
        return replace(self, unfinished_creates=creates, cause=Cause.SUSPECTED_LEAK)

    def begin_create(self, create: UnfinishedCreate, cause: Cause) -> Self:
        """Record a create whose request is about to be sent (-> SENT)."""
        assert self.pending_create is None
        return replace(self, cause=cause)._add_or_update_create(create)

    def renew_create(self, create: UnfinishedCreate) -> Self:
        """Replace the saved placeholder for a new key with the real request for it (`create`).

        `keyctl rotate a b` saves a placeholder for both keys before it sends any request. If the
        run is killed, the placeholders tell the next run which keys still need rotating.
        """
        placeholder = self.pending_create
        assert placeholder
        # A placeholder is saved with the initial stage, SENT, although nothing was sent for it.
        assert placeholder.stage is Stage.SENT

        without_placeholder = self.abandon_create(placeholder)
        return without_placeholder._add_or_update_create(create)

    def mark_unanswered(self, create: UnfinishedCreate) -> Self:
        """Record that a create got no answer, so the handle may try again (SENT -> UNANSWERED)."""
        return self._add_or_update_create(create._replace(stage=Stage.UNANSWERED))

    def identify_key(self, create: UnfinishedCreate, key: LiveKey) -> Self:
        """Record which key a create made (SENT or UNANSWERED -> CREATED).

        Either the API's reply or a search of the live keys has shown that.
        """
        created_at = key.created_at or create.started_at
        record = create.record._replace(id=key.id, created_at=created_at)
        return self._add_or_update_create(create._replace(record=record, stage=Stage.CREATED))

    def rule_out(self, key_id: str) -> Self:
        """Record that the key `key_id` did not come from any unanswered request to create a key.

        A request that got no answer may still have made a key, so keyctl later looks for such stray
        keys and deletes them. This record keeps that search from mistaking `key_id` for a stray
        key.
        """
        creates = []
        for create in self.unfinished_creates:
            if create.stage is Stage.UNANSWERED:
                unrelated_key_ids = create.unrelated_key_ids | {key_id}
                creates.append(create._replace(unrelated_key_ids=unrelated_key_ids))
            else:
                creates.append(create)
        return replace(self, unfinished_creates=tuple(creates))

    def start_delivery(self) -> Self:
        """Record that the new key's secret is about to be delivered (CREATED -> DELIVERING).

        From here on, keyctl does not delete the key without checking whether it has been used.
        """
        return self._with_pending_stage(Stage.DELIVERING)

    def note_delivery(self, receipt: Receipt) -> Self:
        """Store the receipt, which says where the new key's secret has been written so far.

        If this run is interrupted, the next run reads the receipt to finish the delivery.
        """
        create = self.pending_create
        assert create
        record = create.record._replace(receipt=receipt)
        return self._add_or_update_create(create._replace(record=record))

    def fail_delivery(self) -> Self:
        """Record that no destination got any part of the secret (DELIVERING -> CREATED)."""
        return self._with_pending_stage(Stage.CREATED)

    def resume_delivery(self, create: UnfinishedCreate, key: LiveKey, cause: Cause) -> Self:
        """Record that this run resumes storing the secret of a key that an interrupted run made.

        `create` is the interrupted run's note of its request, and `key` is the resulting key as the
        API reports it now. `cause` is why a new key is needed, such as a schedule or a leak.
        """
        record_with_live_settings = create.record._replace(settings=key.settings)
        updated_create = create._replace(record=record_with_live_settings)

        keyring = replace(self, cause=cause)
        keyring = keyring.identify_key(updated_create, key)  # Records the key's ID.
        return keyring.start_delivery()

    def abandon_create(self, create: UnfinishedCreate) -> Self:
        """Remove an unfinished create (any stage -> gone).

        Use it when the create made no key, its key is deleted, or it is too old to matter.
        """
        others = tuple(other for other in self.unfinished_creates if other.token != create.token)
        return replace(self, unfinished_creates=others)

    def put_on_standby(self, create: UnfinishedCreate, key: LiveKey, now: datetime) -> Self:
        """Keep an unfinished create's key until another is delivered (any stage -> STANDBY).

        Use it for a key that cannot become the current key, but that may be in use.
        """
        live_record = create.record._replace(id=key.id, settings=key.settings)
        standby_key = OldKey.on_standby(live_record, now)._replace(create_record=create.record)
        return self.abandon_create(create)._add_or_update_old_keys(standby_key)

    def promote(self, predecessor: KeyRecord | None, handover: Handover) -> Self:
        """Make the newly delivered key the current key, and begin to phase out the earlier keys.

        `predecessor` is the key that the new key replaces, if any. `handover` has the facts that
        decide how long the earlier keys keep working, such as their grace period (`overlap`).
        """
        keyring = self._with_new_key_as_current()
        if predecessor:
            # List the predecessor as an old key with no end date, so that the loop sets its end.
            keyring = keyring._add_or_update_old_keys(OldKey.on_standby(predecessor, handover.now))

        superseded_keys = []
        for old_key in keyring._old_keys_to_supersede(handover.overlap):
            # A key with users gets time for them to switch. The predecessor's users may hold any of
            # the old keys. With no predecessor, only a key that has been used can have users.
            may_have_users = predecessor is not None or old_key.id in handover.used_key_ids
            superseded_key = old_key.superseded(handover, may_have_users)
            # Note on each old key why it was replaced (`cause`), such as a schedule or a leak.
            superseded_keys.append(superseded_key._replace(cause=self.cause))

        keyring = keyring._add_or_update_old_keys(*superseded_keys)
        return replace(keyring, cause=None)  # No replacement is under way any more.

    def _with_new_key_as_current(self) -> Self:
        """Make the newly created key the current key, and remove the finished request for it."""
        create = self.pending_create
        assert create
        without_create = self.abandon_create(create)
        return without_create.set_current(create.record)

    def _old_keys_to_supersede(self, overlap: timedelta) -> list[OldKey]:
        """Return the earlier keys that need an end date, now that a new key has been delivered.

        `overlap` is the grace period for which a replaced key may keep working.
        """
        if not overlap:
            return list(self.old_keys)  # With an overlap of zero, every old key must end now.

        waiting_phases = (
            Phase.STANDBY,  # Kept working until a new key is delivered.
            Phase.AWAITING_MERGE,  # Kept working until a new key's secret file is merged in Git.
        )
        return [old_key for old_key in self.old_keys if old_key.phase in waiting_phases]

    def confirm_successor(self, key_id: str, now: datetime) -> Self:
        """Start the countdown to the end of the old key `key_id`, because its successor is ready.

        The old key had no end date while keyctl waited for a run to authenticate with the new key,
        or for the new key's file to be merged. From `now`, the old key works only for the
        configured grace period (`overlap`).
        """
        old_key = self.old_key(key_id)
        if old_key is None or self.current is None:
            return self

        retiring_key = old_key.retiring(now, self.current.overlap, self.current.max_overlap)
        return self._add_or_update_old_keys(retiring_key)

    # Transitions of a key that exists.

    def set_current(self, current: KeyRecord) -> Self:
        """Store the record of the current key, which may be another key than before.

        The record says how long replaced keys keep working (the overlap). If that time has become
        shorter, the keys that are already being phased out end sooner too.
        """
        previous = self.current
        keyring = replace(self, current=current)
        if previous is None:
            return keyring

        if previous.id != current.id:
            # `cause` says why the previous key had to be replaced, and does not apply to this key.
            keyring = replace(keyring, cause=None)

        # The overlap is part of the schedule, which version 1 of the state did not record.
        both_overlaps_are_known = previous.schedule is not None and current.schedule is not None
        if not both_overlaps_are_known:
            return keyring
        return keyring._with_overlaps_adjusted(previous, current)

    def step_down(self, live: Settings, now: datetime) -> Self:
        """Turn the current key into an old key with an end date, to make way for an imported key.

        `live` has the current key's settings as the API reports them. The key works until its
        expiry date or, if it has none, for the configured grace period (`overlap`) from now.
        """
        assert self.current
        # `cause` is the reason for any unfinished replacement of this key. Only a suspected leak
        # is copied to the old key, so that later runs still treat that key as revoked.
        may_have_leaked = self.cause is Cause.SUSPECTED_LEAK
        old_key = OldKey(
            id=self.current.id,
            settings=live,
            phase=Phase.RETIRING,
            overlap_start=now,
            overlap_end=live.expire_at or now + self.current.overlap,
            cause=self.cause if may_have_leaked else None,
        )
        return replace(self, current=None, cause=None)._add_or_update_old_keys(old_key)

    def update_old_key(self, key_id: str, settings: Settings) -> Self:
        """Record the settings that an old key has now. Its phase stays the same."""
        old_key = self.old_key(key_id)
        if old_key is None:
            return self
        return self._add_or_update_old_keys(old_key._replace(settings=settings))

    def extend_overlap(self, key_id: str, declared: KeyRecord) -> Self:
        """Record that the replaced key `key_id` may keep working for longer than first planned.

        `declared` has the manifest's new, longer `overlap`, which is the time that a replaced key's
        users get to switch. That time still counts from its original start.
        """
        old_key = self.old_key(key_id)
        if old_key is None:
            return self
        return self._add_or_update_old_keys(old_key.rescheduled_for(declared))

    def drop(self, key_id: str) -> Self:
        """Remove every record of a key, because the API has said that the key no longer exists."""
        current = self.current
        if current and current.id == key_id:
            current = None

        creates = tuple(create for create in self.unfinished_creates if create.record.id != key_id)
        old_keys = tuple(old_key for old_key in self.old_keys if old_key.id != key_id)
        return replace(self, current=current, unfinished_creates=creates, old_keys=old_keys)

    # Transitions of the handle as a whole.

    def take_over(self, source: "Keyring", handle: str) -> Self:
        """Move all the keys of a renamed manifest entry into this keyring.

        `source` is the keyring of the entry's old name, and `handle` is the new name. This keyring
        must have no current key of its own.
        """
        # `cause` is the reason why a new key is needed. It moves along with the unfinished requests
        # for keys, so that a later run can finish an interrupted rotation.
        keyring = replace(self, current=source.current, cause=source.cause)
        keyring = keyring._add_or_update_old_keys(*source.old_keys)
        for create in source.unfinished_creates:
            keyring = keyring._add_or_update_create(create._replace(handle=handle))
        return keyring

    def forget_creates(self) -> Self:
        """Remove every unfinished create, because someone has settled them by hand."""
        return replace(self, unfinished_creates=())

    def forget(self) -> Self:
        """Return an empty keyring. The live keys stay, and are no longer managed."""
        return type(self)()

    def without_stale_cause(self) -> Self:
        """Clear `cause`, the stored reason for replacing a key, once no replacement is under way.

        The reason is needed only so that a later run can finish an interrupted replacement.
        """
        if self.cause is None:
            return self

        # If every key is gone, nothing is left to replace, even if a replacement was begun.
        has_any_key = bool(self.current or self.pending_create or self.old_keys)
        replacement_is_unfinished = has_any_key and self.owes_new_key
        if replacement_is_unfinished:
            return self
        return replace(self, cause=None)

    def _with_pending_stage(self, stage: Stage) -> Self:
        """Return a copy in which the create that is under way has reached this stage."""
        assert self.pending_create
        return self._add_or_update_create(self.pending_create._replace(stage=stage))

    def _add_or_update_create(self, create: UnfinishedCreate) -> Self:
        """Return a copy that has this create, in place of any earlier record of the same create."""
        other_creates = self.abandon_create(create).unfinished_creates
        creates = sorted([*other_creates, create], key=UnfinishedCreate.sort_key)
        return replace(self, unfinished_creates=tuple(creates))

    def _add_or_update_old_keys(self, *old_keys: OldKey) -> Self:
        """Return a copy that has these old keys, in place of any with the same IDs."""
        keys_by_id = {old_key.id: old_key for old_key in (*self.old_keys, *old_keys)}
        sorted_keys = tuple(keys_by_id[key_id] for key_id in sorted(keys_by_id))
        return replace(self, old_keys=sorted_keys)

    def _with_overlaps_adjusted(self, before_edit: KeyRecord, after_edit: KeyRecord) -> Self:
        """Update the deadlines of replaced keys after the user has edited their grace period.

        A replaced key works for `overlap`, or for up to `max_overlap` while it is still in use.
        `before_edit` and `after_edit` each have those two settings. No key's final deadline is
        postponed here, because that needs a request to the API.
        """
        overlap_is_shorter = after_edit.overlap < before_edit.overlap
        max_overlap_changed = after_edit.max_overlap != before_edit.max_overlap

        adjusted_keys = []
        for old_key in self.old_keys:
            adjusted_key = old_key
            may_end_sooner = overlap_is_shorter or (
                max_overlap_changed and old_key.is_kept_while_in_use
            )
            if may_end_sooner:
                # `limited_to` never delays the end, so a higher `max_overlap` has no effect here.
                adjusted_key = adjusted_key.limited_to(after_edit.overlap, after_edit.max_overlap)
            if after_edit.overlap > before_edit.overlap:
                # Postpone the time from which the key may be deleted early for being unused.
                adjusted_key = adjusted_key.kept_at_least(after_edit.overlap)
            adjusted_keys.append(adjusted_key)
        return self._add_or_update_old_keys(*adjusted_keys)
