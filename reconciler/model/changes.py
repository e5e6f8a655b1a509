"""The changes in a plan. A change's class says what it does, and its `Reason` says why."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from enum import Enum, StrEnum, auto
from typing import Any, ClassVar, NamedTuple

from reconciler.core.clock import format_duration, format_time
from reconciler.model.bindings import QueryEndpoint
from reconciler.model.keys import HashData, Json, LiveOrganization, Settings
from reconciler.model.lifecycle import Cause
from reconciler.model.record import CutOff, KeyRecord

_NEAR_EXPIRY = timedelta(days=30)  # By default, `keyctl audit` warns as far ahead as this.


class Action(StrEnum):
    """The kind of a change, as a plan shows it."""

    CREATE = "create"
    UPDATE = "update"
    REPLACE = "replace"
    DELETE = "delete"
    IMPORT = "import"
    MOVE = "move"
    FORGET = "forget"

    @property
    def past_tense(self) -> str:
        if self is Action.FORGET:
            return "forgotten"
        return self.removesuffix("e") + "ed"


class Risk(NamedTuple):
    """Something about a change that a reviewer should notice."""

    code: str
    message: str

    def describe(self) -> str:
        """Give the code and the message as one clause, without a full stop."""
        return f"{self.code}: {self.message}"


class FieldChange(NamedTuple):
    """The value of one field before and after a change, as a plan shows it."""

    before: Any
    after: Any


def settings_diff(before: Settings, after: Settings) -> dict[str, FieldChange]:
    """Return the old and the new value of each setting that differs, by its name in the API."""
    old_values = before.for_display()
    new_values = after.for_display()
    return {
        name: FieldChange(old_values[name], new_values[name])
        for name in before.differing_fields(after)
    }


def fields_json(fields: dict[str, FieldChange]) -> Json:
    """Return changed fields as JSON, with a `before` and an `after` for each field."""
    return {name: change._asdict() for name, change in fields.items()}


def _displayed_fields(record: KeyRecord) -> Json:
    """Return a key's settings and its other manifest fields, as a plan shows them."""
    return record.settings.for_display() | record.manifest_fields()


def _fields_with_values(record: KeyRecord) -> Json:
    """Return a key's fields as a plan shows them, without those that are null."""
    return {name: value for name, value in _displayed_fields(record).items() if value is not None}


def _edited_fields(before: KeyRecord, after: KeyRecord) -> dict[str, FieldChange]:
    """Return the old and the new value of each field that differs between two records of a key."""
    old_values = _displayed_fields(before)
    new_values = _displayed_fields(after)
    # The displayed values show roles by name, and two roles can share a name. So compare the
    # underlying settings too, or a swap between such roles would go unnoticed.
    differing_settings = before.settings.differing_fields(after.settings)

    fields = {}
    for name in old_values | new_values:
        change = FieldChange(old_values.get(name), new_values.get(name))
        if change.before != change.after or name in differing_settings:
            fields[name] = change

    # Two Query API endpoints can also share a name, so compare the endpoints themselves.
    if before.bindings and after.bindings and before.bindings.endpoints != after.bindings.endpoints:
        fields["queryEndpoints"] = FieldChange(
            old_values["queryEndpoints"], new_values["queryEndpoints"]
        )

    # A record leaves out `preventDestroy` when it is false. Show that as false, and not as null.
    if "preventDestroy" in fields:
        fields["preventDestroy"] = FieldChange(before.prevent_destroy, after.prevent_destroy)
    return fields


class Reason(Enum):
    """Why a change is needed. Each value is the wording that follows "because" in a plan."""

    DECLARED = ""
    UNDECLARED = "it is no longer in the manifest"
    ALREADY_GONE = "it is already gone"
    DELETED_OUTSIDE = "it was deleted outside keyctl"
    ON_DEMAND = "--replace asks for it"
    NEW_HASHES = "`hashData` changed"
    NEW_DESTINATION = "its destination changed"
    NEW_TRIGGER = "`rotation.trigger` changed"
    SCHEDULE = "`rotation.every` ({}) {} on {}"
    NAMED = "you asked to rotate it now"
    INTERRUPTED = "an earlier replacement was interrupted"
    REPLACE_UNFINISHED = "an earlier --replace did not finish"
    UNCLEAR_DELIVERY = "it is unclear which key's secret its destination holds"
    OVERLAP_ENDED = "its overlap ended on {}"
    HANDED_OVER = "its users have moved to the new key"
    UNUSED = "its overlap has passed, and nobody was using it"
    REVOKED = "an earlier --replace revoked it"
    OVERDUE = "it still works, though its overlap ended on {}"
    GIVEN_MORE_TIME = "its overlap is over, though someone gave it a later expiry outside keyctl"
    OVERLAP_CUT = "the replacement cuts its overlap short"
    ROOM_FOR_REVOCATION = "the replacement of a revoked key needs its place in the quota"
    ROOM_FOR_NEW_KEY = "it no longer works, and a new key needs its place in the quota"
    OVERLAP_SHORTENED = "its overlap is shorter now"
    OVERLAP_EXTENDED = "its overlap is longer now"
    SUCCESSOR_WORKS = "this run has authenticated with the new key"
    FILE_MERGED = "the new key's secret file has been merged"
    UNFINISHED = "an earlier run stopped before it could set this old key's expiry"
    DISABLING = "`state: disabled` applies to this key at once, without waiting for the new key"
    FORGOTTEN = "`forget` lists it; its live keys stay as they are"
    NOT_WANTED = "the interrupted replacement that made it is no longer needed"


class Origin(Enum):
    """What asks for a change, and so which runs carry it out."""

    MANIFEST = auto()  # An edit, drift or a flag. Only an apply carries it out.
    CLOCK = (
        auto()
    )  # Time has passed. `rotate` carries it out, as does an apply without --no-rotate.
    ROTATE_COMMAND = auto()  # `keyctl rotate HANDLE` names the key. Only that run has the change.
    EARLIER_RUN = auto()  # It was approved and begun earlier. Any run carries it out.


@dataclass(frozen=True)
class Change:
    """One thing that a plan does to a key. A handle's changes are carried out in plan order."""

    action: ClassVar[Action]
    handle: str
    before: KeyRecord | None  # With the live key's settings.
    after: KeyRecord | None
    reason: Reason = Reason.DECLARED
    reason_details: tuple[str, ...] = ()  # For the gaps in the reason's wording.
    origin: Origin = Origin.MANIFEST
    risks: tuple[Risk, ...] = ()
    # Set if the change brings back access that someone cut off, perhaps after a leak.
    undoes_cut_off: CutOff | None = None
    # Query API endpoints. These follow from what is live, so the plan's digest leaves them out.
    binds: tuple[QueryEndpoint, ...] = ()
    unbinds: tuple[QueryEndpoint, ...] = ()

    @property
    def reason_text(self) -> str:
        return self.reason.value.format(*self.reason_details)

    @property
    def fields(self) -> dict[str, FieldChange]:
        """Return the old and the new value of each field that changes, by its manifest name."""
        if self.before and self.after:
            return _edited_fields(self.before, self.after)
        if self.after:
            added = _fields_with_values(self.after)
            return {name: FieldChange(None, value) for name, value in added.items()}
        if self.before:
            removed = _fields_with_values(self.before)
            return {name: FieldChange(value, None) for name, value in removed.items()}
        return {}

    @property
    def starts_the_overlap(self) -> bool:
        """Return whether the change starts the overlap of an old key that waited for a successor.

        The overlap is the time for which an old key keeps working beside the key that replaced it.
        """
        return self.reason in (Reason.SUCCESSOR_WORKS, Reason.FILE_MERGED)

    @property
    def only_makes_room(self) -> bool:
        """Return whether this deletes an old key only because the key quota is full."""
        return self.reason in (Reason.ROOM_FOR_REVOCATION, Reason.ROOM_FOR_NEW_KEY)

    @property
    def disables(self) -> bool:
        """Return whether the change switches an existing key from enabled to disabled."""
        if self.before is None or self.after is None:
            return False
        return self.before.settings.enabled and not self.after.settings.enabled

    @property
    def revokes(self) -> bool:
        """Return whether the change disables or deletes a key in order to take its access away.

        Such a change is urgent, so it goes ahead despite problems that would stop other changes.
        """
        if self.disables:
            return True

        removes_key = self.after is None
        # Deleting a replaced key at the end of a rotation is routine clean-up, and is not urgent.
        ends_rotation = self.reason in (
            Reason.OVERLAP_ENDED,  # The old key's grace period is over.
            Reason.GIVEN_MORE_TIME,  # Its time is up, though someone extended its expiry.
            Reason.HANDED_OVER,  # Its users have moved to the new key.
            Reason.UNUSED,
            Reason.ROOM_FOR_NEW_KEY,  # It no longer works, but counts towards the key quota.
        )
        return removes_key and not ends_rotation


@dataclass(frozen=True, kw_only=True)
class NewKey(Change):
    """A change that gives a handle a new key: a create or a replacement."""

    after: KeyRecord = field(kw_only=False)
    overlap: timedelta  # How long the keys that it supersedes keep working.
    hash_data: HashData | None
    cause: Cause

    @property
    def fields(self) -> dict[str, FieldChange]:
        """Return the fields that change, without an expiry date that `expireAfter` will set.

        That date is known only once the key is created.
        """
        fields = super().fields
        if self.after.expire_after:
            fields.pop("expireAt", None)
        return fields

    @property
    def disables(self) -> bool:
        """Return False, because creating a key, even a disabled one, switches no key off."""
        return False

    @property
    def revokes(self) -> bool:
        """Return whether the new key is made in order to revoke the key before it."""
        return self.cause.is_revocation

    @property
    def max_overlap(self) -> timedelta | None:
        """Return how long at most the old key may keep working while it is still being used.

        Return None if keyctl does not wait for the old key's users. A revocation never waits.
        """
        if self.revokes or not self.overlap:
            return None
        return self.after.max_overlap


class Create(NewKey):
    """Creates a key for a handle that has no live key to replace."""

    action = Action.CREATE


@dataclass(frozen=True, kw_only=True)
class Replace(NewKey):
    """Creates a key that takes the place of the handle's current key."""

    action = Action.REPLACE
    before: KeyRecord = field(kw_only=False)
    old_key_settings: Settings  # What the old key keeps during the overlap, besides its end.

    @property
    def old_key_fields(self) -> dict[str, FieldChange]:
        """Return the settings of the replaced key that change for the rest of its life."""
        return settings_diff(self.before.settings, self.old_key_settings)

    def expiry_during_overlap(self, now: datetime) -> datetime | None:
        """Return the old key's own expiry, if it would cut short an overlap that starts now."""
        if self.old_key_settings.is_expired(now + self.overlap):
            return self.old_key_settings.expire_at
        return None

    def deletes_old_key_at_once(self, now: datetime) -> bool:
        return not self.overlap or self.old_key_settings.is_expired(now)

    def describe_old_key_end(self, live: LiveOrganization) -> str:
        """Tell the user how long a replaced key keeps working once the new key is delivered.

        The text completes a sentence that begins with "The old key". `overlap` is the old key's
        grace period.
        """
        if self.deletes_old_key_at_once(live.now):
            return "is deleted at once"

        overlap = format_duration(self.overlap)
        if not self.old_key_settings.is_usable(live.now):
            return f"does not work, and is deleted after {overlap}"

        early_expiry = self.expiry_during_overlap(live.now)
        if early_expiry:
            return f"works until it expires on {format_time(early_expiry)}"

        keyctl_runs_with_old_key = self.before.id in live.running_key_ids
        if keyctl_runs_with_old_key or self.max_overlap:
            return self._describe_extended_overlap(live.now, keyctl_runs_with_old_key)
        return f"works for up to {overlap}"

    def _describe_extended_overlap(self, now: datetime, keyctl_runs_with_old_key: bool) -> str:
        """Tell the user how long a replaced key works if it may outlast its usual `overlap`.

        That happens if keyctl itself logs in with the key, or if `max_overlap` is set.
        """
        overlap = format_duration(self.overlap)
        longest_overlap = format_duration(self.max_overlap or self.overlap)
        if keyctl_runs_with_old_key:
            # The countdown waits, so that a faulty new key cannot lock keyctl itself out.
            description = (
                f"works until a run authenticates with the new key, and then for up to "
                f"{longest_overlap} more"
            )
        else:
            description = (
                f"works for {overlap}, and then until its users have switched to the new key, for "
                f"{longest_overlap} at most"
            )

        own_expiry = self.old_key_settings.expire_at
        if own_expiry and own_expiry < now + (self.max_overlap or self.overlap):
            return f"{description}, but not past its expiry on {format_time(own_expiry)}"
        return description

    def describe_kept_expiry(self, now: datetime) -> str | None:
        """Warn that the new key has the same expiry date as the old key, if that date is near.

        A user who replaces a key that is about to expire may expect the new key to live longer.
        """
        expiry = self.after.settings.expire_at
        if self.after.expire_after:
            return None  # `expireAfter` counts afresh from the new key's creation.
        if expiry is None or expiry != self.before.settings.expire_at:
            return None
        if expiry > now + _NEAR_EXPIRY:
            return None
        return (
            f"the new key also expires on {format_time(expiry)}, unless you set a later `expireAt` "
            "in the manifest and apply that edit"
        )


class Update(Change):
    """Changes the handle's current key in place."""

    action = Action.UPDATE
    before: KeyRecord
    after: KeyRecord


class Import(Change):
    """Starts to manage an existing key. It has no `before` in a plan that was made offline."""

    action = Action.IMPORT
    after: KeyRecord


@dataclass(frozen=True, kw_only=True)
class Move(Change):
    """Moves the keys of `old_handle` to this change's handle."""

    action = Action.MOVE
    before: KeyRecord = field(kw_only=False)
    after: KeyRecord = field(kw_only=False)
    old_handle: str

    @property
    def fields(self) -> dict[str, FieldChange]:
        """Return the fields that change, with the handle listed as one of them."""
        return {**super().fields, "handle": FieldChange(self.old_handle, self.handle)}


class Delete(Change):
    """Deletes the handle's current key."""

    action = Action.DELETE
    before: KeyRecord


@dataclass(frozen=True, kw_only=True)
class Forget(Change):
    """Stops managing a handle, and leaves its live keys as they are."""

    action = Action.FORGET
    before: KeyRecord = field(kw_only=False)
    other_keys: tuple[KeyRecord, ...]  # The handle's other keys, which stay too.

    @property
    def fields(self) -> dict[str, FieldChange]:
        """Return no fields, because forgetting a key changes nothing about the live key."""
        return {}


class OldKeyChange(Change):
    """A change to a key that the handle has rotated away from."""

    before: KeyRecord


class UpdateOld(OldKeyChange):
    action = Action.UPDATE
    after: KeyRecord


@dataclass(frozen=True, kw_only=True)
class ExtendOld(UpdateOld):
    """Gives an old key a later expiry, because the manifest has lengthened its overlap."""

    before: KeyRecord = field(kw_only=False)
    after: KeyRecord = field(kw_only=False)
    # The handle's key as the manifest declares it, with the longer `overlap` or `maxOverlap`.
    declared: KeyRecord


class DeleteOld(OldKeyChange):
    action = Action.DELETE
