"""A change as lines, for the text and the Markdown views alike."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any, NamedTuple

from reconciler.core.clock import format_age, format_time
from reconciler.core.errors import errors_in
from reconciler.core.text import one_line_json, quote, sanitize, short_list
from reconciler.model.changes import (
    Action,
    Change,
    FieldChange,
    Forget,
    Import,
    NewKey,
    OldKeyChange,
    Replace,
)
from reconciler.model.keys import Activity, Json, LiveOrganization
from reconciler.model.record import KeyRecord, Schedule
from reconciler.planning.handover import RECENTLY
from reconciler.plans.plan import Plan
from reconciler.plans.result import Result
from reconciler.reports.drift import Drift
from reconciler.reports.status import Row

SYMBOLS = {
    Action.CREATE: "+",
    Action.UPDATE: "~",
    Action.REPLACE: "+/-",
    Action.DELETE: "-",
    Action.IMPORT: "<=",
    Action.MOVE: "->",
    Action.FORGET: ".",
}
DRIFT_SYMBOLS = {"changed": "~", "deleted": "-", "unmanaged": "?"}
UNATTRIBUTED = "The activity log could not be read, so authors are not shown."
STATUS_COLUMNS = (
    "Key",
    "State",
    "Last used",
    "Next rotation",
    "Expires",
    "Destination",
    "Key ID",
    "Owner",
)
_ALWAYS_COUNTED = (Action.CREATE, Action.UPDATE, Action.REPLACE, Action.DELETE)
NEVER_HELD = "never held by keyctl"
_LISTS = ("roles", "ipAccessList", "queryEndpoints")


class Line(NamedTuple):
    symbol: str  # "+", "-", "~", or " " for context.
    text: str
    depth: int = 0


def summary(plan: Plan) -> str:
    options = plan.options
    if not (plan.has_changes or plan.holds):
        if errors_in(plan.diagnostics):
            return "No changes can be made until the errors are fixed."
        if options.kind.only_rotates:
            return "No changes. No rotation is due."
        if options.targets or options.kind.leaves_out_rotations:
            return "No changes in what was planned."
        if options.destroy:
            return "No changes. The state holds no key to delete."
        against = "state" if plan.live.is_offline else "organization"
        return f"No changes. The {against} matches the manifest."
    actions = [change.action for change in plan.changes]
    counts = [f"{actions.count(a)} to {a}" for a in Action if a in actions or a in _ALWAYS_COUNTED]
    counts += [f"{len(plan.recoveries)} to recover"] if plan.recoveries else []
    counts += [f"{len(plan.holds)} held"] if plan.holds else []
    return f"Plan: {', '.join(counts)}."


def verdict(result: Result) -> str:
    done = [outcome.action for outcome in result.outcomes if outcome.status == "done"]
    counts = [f"{done.count(action)} {action.past_tense}" for action in Action if action in done]
    counts += [f"{done.count('recover')} recovered"] if "recover" in done else []
    tally = ", ".join(counts) or "nothing done"
    job = "Rotation" if result.plan.options.kind.only_rotates else "Apply"
    if result.ok:
        return f"{job} complete: {tally}."
    if result.plan.holds:
        advice = f"Fix what holds {short_list([hold.handle for hold in result.plan.holds])}"
    elif result.error or len(done) < len(result.outcomes):
        advice = f"{'Apply' if job == 'Apply' else 'Run it'} again to finish"
    else:
        advice = "Nothing is left to do"
    return f"{job} {'interrupted' if result.interrupted else 'incomplete'}: {tally}. {advice}."


def limits(plan: Plan) -> Iterator[str]:
    """What the plan does not cover."""
    if targets := sorted(plan.options.targets):
        yield f"Only {', '.join(targets)} (--target): every other key was left out."
    if plan.options.kind.leaves_out_rotations:
        yield "Scheduled rotations were left out (--no-rotate). `keyctl rotate` does those."
    if plan.live.is_offline:
        yield "Not refreshed: this compares with the recorded state, not the live keys."


def _subject(handle: str, old_key: bool) -> str:
    return f"the old key of {handle}" if old_key else handle


def headline(change: Change) -> str:
    place = " in place" if change.action is Action.UPDATE else ""
    subject = _subject(change.handle, isinstance(change, OldKeyChange))
    return f"{subject} will be {change.action.past_tense}{place}"


def notes(change: Change, live: LiveOrganization) -> Iterator[str]:
    if change.reason_text:
        yield f"because {change.reason_text}"
    if isinstance(change, Replace):
        old_key_end = change.describe_old_key_end(live)
        yield f"the new key is delivered first; then the old one {old_key_end}"
        yield from _unguarded(change, live)
    if isinstance(change, Import) and change.after.destinations:
        due = (change.after.schedule or Schedule()).due_at(change.after.created_at)
        when = (
            f"its rotation, due on {format_time(due)}" if due else "its first rotation or --replace"
        )
        is_declared = due or not all(each.is_default for each in change.after.destinations)
        later = f"{places(change.after)} gets one at {when}"
        yield f"keyctl has never held its secret; {later if is_declared else 'its users keep it'}"
    subject = "the new key" if isinstance(change, NewKey) else "it"
    yield from (
        f"{subject} is bound to {each}" for each in change.binds if not each.made_in_console
    )
    subject = "the old key" if isinstance(change, NewKey) else "it"
    yield from (
        f"{subject} is unbound from {each}" for each in change.unbinds if not each.made_in_console
    )
    if change.starts_the_overlap:
        yield "its overlap starts now"
    if key := change.before or change.after:
        named = change.before and "name" not in change.fields and key.settings.name != change.handle
        if key.id:
            yield f"key {key.id}" + (f", {quote(key.settings.name)}" if named else "")
    for old in change.other_keys if isinstance(change, Forget) else ():
        end = old.settings.expire_at
        yield f"old key {old.id}, which {f'expires on {format_time(end)}' if end else 'has no end'}"


def _unguarded(change: Replace, live: LiveOrganization) -> Iterator[str]:
    key = live.keys[change.before.id]
    has_overlap = change.overlap and not change.revokes and key.settings.is_usable(live.now)
    if (
        has_overlap
        and not change.max_overlap
        and key.used_at
        and live.now - key.used_at <= RECENTLY
    ):
        ago = format_age(live.now - key.used_at)
        yield f"it was used {ago} ago, and ends even if it is still in use. `maxOverlap` would wait"


def handovers(row: Row) -> Iterator[str]:
    for wait in row.waits:
        used = f"was last used at {format_time(wait.used_at)}" if wait.used_at else "shows no use"
        yield (
            f"its old key {wait.id} {used}, and waits for {wait.awaited or 'a run to delete it'}, "
            f"until {format_time(wait.end)} at most"
        )


def field_lines(fields: Mapping[str, FieldChange], whole: bool = False) -> Iterator[Line]:
    """With `whole`, the key itself comes or goes, so each field has only one side."""
    for name, (before, after) in fields.items():
        if name in _LISTS and "ignore" not in (before, after):
            yield from _list_lines(name, before, after)
        elif not whole and (name == "expireAt" or (before is not None and after is not None)):
            yield Line("~", f"{name}: {_value(name, before)} -> {_value(name, after)}")
        elif after is None:
            yield Line("-", f"{name}: {_value(name, before)}")
        else:
            yield Line("+", f"{name}: {_value(name, after)}")


def change_lines(change: Change) -> Iterator[Line]:
    fields = change.fields
    if "secret" in fields and change.before and change.before.awaits_first_delivery:
        fields["secret"] = fields["secret"]._replace(before=NEVER_HELD)
    yield from field_lines(fields, whole=not (change.before and change.after))
    if isinstance(change, Replace) and (fields := change.old_key_fields):
        yield Line("~", "the old key, for its overlap:")
        yield from (line._replace(depth=line.depth + 1) for line in field_lines(fields))


def _list_lines(name: str, before: list[Any] | None, after: list[Any] | None) -> Iterator[Line]:
    was, now = ([_item(item) for item in items or ()] for items in (before, after))
    if before is None or after is None:
        symbol = "+" if before is None else "-"
        yield Line(symbol, f"{name}: [{', '.join(was or now)}]")
        return
    yield Line("~", f"{name}:" if was != now else f"{name}: others with the same names")
    had, has = {*was}, {*now}
    yield from (Line(" " if item in has else "-", item, 1) for item in was)
    yield from (Line("+", item, 1) for item in now if item not in had)


def _item(item: str | dict[str, str]) -> str:
    if isinstance(item, str):
        return quote(item)
    if "service" in item:
        return " / ".join(quote(item[name]) for name in ("service", "endpoint") if name in item)
    source = item["source"]
    source = source if source and not source.strip("0123456789abcdef.:/") else quote(source)
    return f"{source} {quote(item['description'])}" if "description" in item else source


def _value(name: str, value: Any) -> str:
    if name == "secret":
        return _secret(value)
    if name == "rotation":
        return ", ".join(" ".join(pair) for pair in value.items())
    if name == "hashData":
        return f"key ID ending {quote(value['suffix'])} ({sanitize(value['fingerprint'][:8])})"
    if value is None:
        return "never"
    if name in ("expireAt", "expireAfter", "maxOverlap", "handle") or value in (
        "enabled",
        "disabled",
    ):
        return quote(value) if name in ("name", "trigger") else str(value)
    return quote(value) if isinstance(value, str) else one_line_json(value)


def _secret(value: str | Json | list[Json]) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, list):
        return " and ".join(map(_secret, value))
    ((kind, details),) = value.items()
    return f"{kind} {one_line_json(details)}" if details else "the secrets folder"


def places(record: KeyRecord) -> str:
    return sanitize(", ".join(destination.label for destination in record.destinations))


def drift_headline(drift: Drift) -> str:
    if drift.handle is None:
        return f"{quote(drift.name)} is unmanaged (key {drift.id})"
    subject = _subject(drift.handle, drift.old_key)
    return f"{subject} was {drift.kind} outside keyctl (key {drift.id})"


def authorship(row: Activity) -> str:
    what = row.field if row.field in ("created", "deleted") else f"{row.field} changed".lstrip()
    kind = row.actor_type if row.actor_type.isalpha() else quote(row.actor_type)
    tool = f" with {quote(row.user_agent, 80)}" if row.user_agent else ""
    return f"{what} by {kind} {quote(row.actor)}{tool} at {format_time(row.at)}"


def status_cells(row: Row, now: datetime) -> tuple[str, ...]:
    """One for each of STATUS_COLUMNS."""

    def when(moment: datetime | None, absent: str) -> str:
        if moment is None:
            return absent
        return (
            f"in {format_age(moment - now)}" if moment > now else f"{format_age(now - moment)} ago"
        )

    where = places(row.record) or "its owner"
    return (
        row.handle,
        row.state + (f" +{len(row.old)} old" if row.old else ""),
        when(row.used_at, "never" if row.key else "-"),
        when(row.next_rotation, "-"),
        when(row.expire_at, "never" if row.key else "-"),
        NEVER_HELD if row.record.awaits_first_delivery else where,
        f"...{sanitize(row.key.suffix)}" if row.key and row.key.suffix else "-",
        sanitize(row.owner or "-"),
    )
