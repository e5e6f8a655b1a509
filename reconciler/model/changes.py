"""One step of a plan. Its class says what it does, and its `Reason` why."""

from dataclasses import dataclass, field
from datetime import timedelta
from enum import Enum, StrEnum, auto
from typing import Any, ClassVar, NamedTuple

from reconciler.core.clock import format_duration
from reconciler.model.bindings import QueryEndpoint
from reconciler.model.keys import HashData, Json, LiveOrganization, Settings
from reconciler.model.lifecycle import Cause
from reconciler.model.record import CutOff, KeyRecord


class Action(StrEnum):
    CREATE = "create"
    UPDATE = "update"
    REPLACE = "replace"
    DELETE = "delete"
    IMPORT = "import"
    MOVE = "move"
    FORGET = "forget"

    @property
    def past_tense(self) -> str:
        return "forgotten" if self is Action.FORGET else f"{self.removesuffix('e')}ed"


class Risk(NamedTuple):
    code: str
    message: str


class FieldChange(NamedTuple):
    before: Any
    after: Any


def settings_diff(before: Settings, after: Settings) -> dict[str, FieldChange]:
    was, now = before.for_display(), after.for_display()
    return {name: FieldChange(was[name], now[name]) for name in before.differing_fields(after)}


def fields_json(fields: dict[str, FieldChange]) -> Json:
    return {name: change._asdict() for name, change in fields.items()}


class Reason(Enum):
    """Each value is the wording that follows "because"."""

    DECLARED = ""
    UNDECLARED = "it is no longer in the manifest"
    ALREADY_GONE = "it is already gone"
    DELETED_OUTSIDE = "it was deleted outside keyctl"
    ON_DEMAND = "--replace asks for it"
    NEW_HASHES = "`hashData` changed"
    NEW_DESTINATION = "its destination changed"
    NEW_TRIGGER = "`rotation.trigger` changed"
    SCHEDULE = "`rotation.every` ({}) {} on {}"
    INTERRUPTED = "an earlier replacement was interrupted"
    REPLACE_UNFINISHED = "an earlier --replace did not finish"
    UNCLEAR_DELIVERY = "it is unclear which key its destination holds"
    OVERLAP_ENDED = "its overlap ended on {}"
    HANDED_OVER = "its users have moved to the new key"
    UNUSED = "its overlap has passed, and nobody was using it"
    REVOKED = "an earlier --replace revoked it"
    OVERDUE = "it still works, though its overlap ended on {}"
    OVERLAP_CUT = "the replacement cuts its overlap short"
    OVERLAP_SHORTENED = "its overlap is shorter now"
    SUCCESSOR_WORKS = "this run has authenticated with its successor"
    FILE_MERGED = "its successor's file has been merged"
    UNFINISHED = "an earlier run did not get to set its end"
    DISABLING = "`state: disabled` does not wait for the new key"
    FORGOTTEN = "`forget` lists it; its live keys stay as they are"
    NOT_WANTED = "the replacement that made it is not wanted"


class Origin(Enum):
    """What asks for a change, and so which runs carry it out."""

    MANIFEST = auto()  # An edit, drift or a flag. Only an apply.
    CLOCK = auto()  # `rotate`, and an apply without --no-rotate.
    EARLIER_RUN = auto()  # It was approved and begun. Any run.


@dataclass(frozen=True)
class Change:
    """A handle's changes are carried out in the order listed."""

    action: ClassVar[Action]
    handle: str
    before: KeyRecord | None  # With the live key's settings.
    after: KeyRecord | None
    reason: Reason = Reason.DECLARED
    reason_details: tuple[str, ...] = ()  # For the gaps in the reason's wording.
    origin: Origin = Origin.MANIFEST
    risks: tuple[Risk, ...] = ()
    undoes_cut_off: CutOff | None = (
        None  # It brings back access that someone cut off outside keyctl.
    )
    # Query API endpoints. These follow from what is live, so the digest leaves them out.
    binds: tuple[QueryEndpoint, ...] = ()
    unbinds: tuple[QueryEndpoint, ...] = ()

    @property
    def reason_text(self) -> str:
        return self.reason.value.format(*self.reason_details)

    @property
    def fields(self) -> dict[str, FieldChange]:
        """What changes, by manifest field name."""
        was, now = (
            {**record.settings.for_display(), **record.manifest_fields()} if record else {}
            for record in (self.before, self.after)
        )
        # Two roles can share a name, so settings are compared as values and not as shown.
        both = (
            self.before
            and self.after
            and self.before.settings.differing_fields(self.after.settings)
        )
        fields = {
            name: FieldChange(was.get(name), now.get(name))
            for name in {**was, **now}
            if was.get(name) != now.get(name) or name in (both or ())
        }
        bindings = [record and record.bindings for record in (self.before, self.after)]
        if bindings[0] and bindings[1] and bindings[0].endpoints != bindings[1].endpoints:
            fields["queryEndpoints"] = FieldChange(was["queryEndpoints"], now["queryEndpoints"])
        if isinstance(self, NewKey) and "expireAfter" in now:  # The date is known only at creation.
            fields.pop("expireAt", None)
        if "preventDestroy" in fields and was and now:
            fields["preventDestroy"] = FieldChange(*map(bool, fields["preventDestroy"]))
        return {} if isinstance(self, Forget) else fields

    @property
    def starts_the_overlap(self) -> bool:
        return self.reason in (Reason.SUCCESSOR_WORKS, Reason.FILE_MERGED)

    @property
    def disables(self) -> bool:
        was, now = self.before, self.after
        switches_off = was and now and was.settings.enabled and not now.settings.enabled
        return bool(switches_off) and not isinstance(self, NewKey)

    @property
    def revokes(self) -> bool:
        """Whether it takes access away now, so that no Query API endpoint may hold it up."""
        is_tidying = self.reason in (Reason.OVERLAP_ENDED, Reason.HANDED_OVER, Reason.UNUSED)
        return self.disables or (self.after is None and not is_tidying)


@dataclass(frozen=True, kw_only=True)
class NewKey(Change):
    after: KeyRecord = field(kw_only=False)
    overlap: timedelta  # How long the keys that it supersedes keep working.
    hash_data: HashData | None
    cause: Cause

    @property
    def revokes(self) -> bool:
        return self.cause.is_revocation

    @property
    def max_overlap(self) -> timedelta | None:
        """A revocation never waits."""
        return self.after.max_overlap if self.overlap and not self.revokes else None


class Create(NewKey):
    action = Action.CREATE


@dataclass(frozen=True, kw_only=True)
class Replace(NewKey):
    action = Action.REPLACE
    before: KeyRecord = field(kw_only=False)
    old_key_settings: Settings  # What the old key is left with in the overlap, besides its end.

    @property
    def old_key_fields(self) -> dict[str, FieldChange]:
        return settings_diff(self.before.settings, self.old_key_settings)

    def describe_old_key_end(self, live: LiveOrganization) -> str:
        """What is true of the old key once the new one is delivered."""
        if not self.overlap or self.old_key_settings.is_expired(live.now):
            return "is deleted at once"
        overlap = format_duration(self.overlap)
        if not self.old_key_settings.is_usable(live.now):
            return f"does not work, and is deleted after {overlap}"
        longest = format_duration(self.max_overlap or self.overlap)
        if self.before.id in live.running_key_ids:
            return f"works until a run authenticates with the new one, and up to {longest} more"
        if self.max_overlap:
            return f"works for {overlap}, and then until its users have left it, {longest} at most"
        return f"works for up to {overlap}"


class Update(Change):
    action = Action.UPDATE
    before: KeyRecord
    after: KeyRecord


class Import(Change):
    """It has no `before` in a plan that was made offline."""

    action = Action.IMPORT
    after: KeyRecord


@dataclass(frozen=True, kw_only=True)
class Move(Change):
    action = Action.MOVE
    before: KeyRecord = field(kw_only=False)
    after: KeyRecord = field(kw_only=False)
    old_handle: str

    @property
    def fields(self) -> dict[str, FieldChange]:
        return {**super().fields, "handle": FieldChange(self.old_handle, self.handle)}


class Delete(Change):
    action = Action.DELETE
    before: KeyRecord


@dataclass(frozen=True, kw_only=True)
class Forget(Change):
    action = Action.FORGET
    before: KeyRecord = field(kw_only=False)
    other_keys: tuple[KeyRecord, ...]  # The handle's other keys, which stay too.


class OldKeyChange(Change):
    """It concerns a key that the handle has rotated away from."""

    before: KeyRecord


class UpdateOld(OldKeyChange):
    action = Action.UPDATE
    after: KeyRecord


class DeleteOld(OldKeyChange):
    action = Action.DELETE
