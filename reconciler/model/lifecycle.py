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

    @property
    def has_grace_period(self) -> bool:
        """Return whether the old keys' users get any time to switch to the new key."""
        return bool(self.overlap)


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
        old_key = self._in_phase(Phase.RETIRING, now)
        # A zero `overlap` means "end now", even if the key is in use.
        if overlap and max_overlap:
            return old_key._ending_between(earliest=now + overlap, latest=now + max_overlap)
        return old_key._replace(overlap_end=now + overlap)

    def _ending_between(self, *, earliest: datetime, latest: datetime) -> "OldKey":
        """Return a copy that ends once it is unused after `earliest`, or else at `latest`."""
        return self._replace(earliest_end=earliest, overlap_end=latest)

    @property
    def awaits_new_key(self) -> bool:
        """Return whether this key keeps working until a new key is delivered, or merged in Git."""
        return self.phase in (Phase.STANDBY, Phase.AWAITING_MERGE)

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
        """Return this replaced key with its end dates brought forward to fit new time limits.

        The key ends after `overlap`. With a `max_overlap`, it has two dates instead: it ends after
        `overlap` if nobody uses it (`earliest_end`), and after `max_overlap` at the latest
        (`overlap_end`).
        """
        overlap_end = self.overlap_end
        if overlap_end is None:
            return self  # The key has no end date yet.

        start = self.overlap_start
        must_end_at_once = overlap == timedelta(0)  # This holds even for a key in use.
        if max_overlap and not must_end_at_once:
            earliest_end = self.earliest_end or overlap_end
            return self._ending_between(
                earliest=min(earliest_end, start + overlap),
                latest=min(overlap_end, start + max_overlap),
            )

        return self._replace(earliest_end=None, overlap_end=min(overlap_end, start + overlap))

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

    def with_deadlines_tightened(self, before_edit: KeyRecord, after_edit: KeyRecord) -> "OldKey":
        """Return this replaced key with earlier end dates, if a manifest edit allows it less time.

        `before_edit` and `after_edit` have the settings. A replaced key keeps working for
        `overlap`. If it is still in use after that, it may keep working until `max_overlap` has
        passed.

        The dates are recomputed if `overlap` has shrunk, or if `max_overlap` applies to this key
        and has changed. `limited_to` never postpones a date, so a raised `max_overlap` gives the
        key no more time.
        """
        if after_edit.overlap < before_edit.overlap:
            return self.limited_to(after_edit.overlap, after_edit.max_overlap)

        if self.is_kept_while_in_use and after_edit.max_overlap != before_edit.max_overlap:
            return self.limited_to(after_edit.overlap, after_edit.max_overlap)
        return self

    def phased_out(self, handover: Handover, may_have_users: bool) -> "OldKey":
        """Return a copy of this replaced key that records when it is to stop working.

        The key gets no end date yet if it must wait for the new key to be ready. Otherwise a key
        that may have users gets the grace period in `handover`, and any other key is due at once.
        """
        # A key that is bound to a Query API endpoint may look idle while in use, so note that.
        old_key = self._replace(may_be_bound=handover.may_be_bound)

        waiting_phase = self._phase_to_wait_in(handover, may_have_users)
        if waiting_phase is not None:
            return old_key._in_phase(waiting_phase, handover.now)
        if may_have_users:
            return old_key.retiring(handover.now, handover.overlap, handover.max_overlap)
        return old_key.retiring(handover.now, overlap=timedelta(0), max_overlap=None)

    def _phase_to_wait_in(self, handover: Handover, may_have_users: bool) -> Phase | None:
        """Return what this replaced key must wait for before it gets an end date, if anything."""
        keyctl_logs_in_with_key = self.id in handover.running_key_ids
        if keyctl_logs_in_with_key and handover.has_grace_period:
            # Wait until keyctl has logged in with the new key, so that it cannot be locked out.
            # Without a grace period the old key is meant to end at once, so this wait is skipped.
            return Phase.AWAITING_SUCCESSOR
        if may_have_users and handover.waits_for_merge:
            # The users cannot get the new key at all until its file is merged in Git.
            # So they need this wait even without a grace period.
            return Phase.AWAITING_MERGE
        return None

    def _in_phase(self, phase: Phase, now: datetime) -> "OldKey":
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
        """Return the records of the keys whose secrets may now be in a file or a secret store."""
        records = []
        if self.current:
            records.append(self.current)

        # An earlier attempt wrote part of a secret and was given up. Its key was kept as an old
        # key, with the record of that attempt (`create_record`).
        records += [old_key.create_record for old_key in self.old_keys if old_key.create_record]

        # An attempt that is still open has begun to write its secret.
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
        """Replace a placeholder with `create`, the record of a real request to create a key.

        `keyctl rotate a b` begins by saving a placeholder for each key, so that after a kill the
        next run knows which keys still need rotating. When a key's turn comes, the real request
        takes its placeholder's place.
        """
        placeholder = self.pending_create
        assert placeholder
        # SENT is the first stage, and means only that a request may have been sent.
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
        request = self.pending_create  # The unfinished request that created the new key.
        assert request
        record = request.record._replace(receipt=receipt)
        return self._add_or_update_create(request._replace(record=record))

    def fail_delivery(self) -> Self:
        """Record that no destination got any part of the secret (DELIVERING -> CREATED)."""
        return self._with_pending_stage(Stage.CREATED)

    def resume_delivery(self, create: UnfinishedCreate, key: LiveKey, cause: Cause) -> Self:
        """Record that this run resumes storing the secret of a key that an interrupted run made.

        `create` is the interrupted run's note of its request, and `key` is the resulting key as the
        API reports it now. `cause` is why a new key is needed, such as a schedule or a leak.
        """
        # Someone may have edited the key since, so record the settings that it really has.
        record = create.record._replace(settings=key.settings)
        updated_create = create._replace(record=record)

        with_cause = replace(self, cause=cause)
        with_key_id = with_cause.identify_key(updated_create, key)
        return with_key_id.start_delivery()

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
        """Make the new key current, now that its secret is stored, and begin to end the old keys.

        `predecessor` is the key that the new key replaces. `handover` has the facts that decide
        when the old keys end, such as the grace period.
        """
        keyring = self._with_new_key_as_current()
        if predecessor:
            old_key_without_end_date = OldKey.on_standby(predecessor, handover.now)
            keyring = keyring._add_or_update_old_keys(old_key_without_end_date)

        ending_keys = keyring._decide_how_old_keys_end(
            handover, has_predecessor=predecessor is not None
        )
        # The cause of the replacement, such as a leak, moves from the keyring to those old keys.
        ending_keys = [old_key._replace(cause=self.cause) for old_key in ending_keys]
        return replace(keyring, cause=None)._add_or_update_old_keys(*ending_keys)

    def _with_new_key_as_current(self) -> Self:
        """Make the newly created key the current key, and remove the finished request for it."""
        create = self.pending_create
        assert create
        without_create = self.abandon_create(create)
        return without_create.set_current(create.record)

    def _decide_how_old_keys_end(
        self, handover: Handover, *, has_predecessor: bool
    ) -> list[OldKey]:
        """Decide how the old keys end now that a new key is stored, and return the changed keys.

        `has_predecessor` says that the new key replaces another key. Applications then read their
        secret from where keyctl stores it, so they may have picked up any old key, even from a
        rotation that did not finish.
        """
        changed_keys = []
        for old_key in self._old_keys_to_phase_out(handover):
            may_have_users = has_predecessor or old_key.id in handover.used_key_ids
            changed_keys.append(old_key.phased_out(handover, may_have_users))

        if not handover.has_grace_period:
            # The keys that got an end date in an earlier rotation must end at once too.
            changed_keys += self._end_dates_brought_forward(to=handover.now)
        return changed_keys

    def _old_keys_to_phase_out(self, handover: Handover) -> list[OldKey]:
        """List the old keys whose end has to be decided when a new key is delivered."""
        if handover.has_grace_period:
            return [old_key for old_key in self.old_keys if old_key.awaits_new_key]
        # Without a grace period, every key that has no end date yet is due, whatever it waits for.
        return [old_key for old_key in self.old_keys if old_key.overlap_end is None]

    def _end_dates_brought_forward(self, *, to: datetime) -> list[OldKey]:
        """Return a copy of each old key that has an end date, set to end no later than `to`."""
        return [
            old_key._replace(overlap_end=min(old_key.overlap_end, to))
            for old_key in self.old_keys
            if old_key.overlap_end
        ]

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
        """Return a copy with `current` as the record of the current key.

        The record's `schedule` includes the overlap, which is how long replaced keys keep working.
        If the overlap has changed, the deadlines of the replaced keys are adjusted to it.
        """
        previous = self.current
        keyring = replace(self, current=current)
        if previous is None:
            return keyring

        is_different_key = previous.id != current.id
        if is_different_key:
            keyring = replace(keyring, cause=None)  # Forget why the previous key needed replacing.

        if previous.schedule is None or current.schedule is None:
            return keyring  # Version 1 of the state recorded no schedule to compare with.
        return keyring._with_overlaps_adjusted(previous, current)

    def step_down(self, live: Settings, now: datetime) -> Self:
        """Return this set of keys with its current key made an old key, ahead of an import.

        `live` has the outgoing key's settings as the API reports them. The key works until its
        expiry date or, if it has none, for its grace period (`overlap`).
        """
        assert self.current
        # The import ends any pending replacement, but later runs must still know of a leak.
        may_have_leaked = self.cause is Cause.SUSPECTED_LEAK
        old_key = OldKey(
            id=self.current.id,
            settings=live,
            phase=Phase.RETIRING,
            overlap_start=now,
            overlap_end=live.expire_at or now + self.current.overlap,
            cause=Cause.SUSPECTED_LEAK if may_have_leaked else None,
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
        """Return a copy of this keyring that also has all the keys of `source`.

        This serves to rename a manifest entry: `source` has the keys under the old name, and
        `handle` is the new name. This keyring must have no current key of its own.
        """
        keyring = replace(self, current=source.current)
        keyring = keyring._add_or_update_old_keys(*source.old_keys)

        # Copy any interrupted rotation too: its reason (`cause`) and its requests to create a key.
        keyring = replace(keyring, cause=source.cause)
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
        """Return a copy in which the replaced keys' end dates follow an edit of the grace period.

        The grace period (`overlap`) is how long a replaced key keeps working.
        """
        # This leaves a key as it is unless the edit allows it less time.
        old_keys = [key.with_deadlines_tightened(before_edit, after_edit) for key in self.old_keys]

        if after_edit.overlap > before_edit.overlap:
            # This postpones only the date on which an unused key may end early. Only a request to
            # the API can postpone a key's expiry.
            old_keys = [key.kept_at_least(after_edit.overlap) for key in old_keys]
        return self._add_or_update_old_keys(*old_keys)
