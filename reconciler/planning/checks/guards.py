"""Checks on a whole plan, made before the first write. Each error says how to proceed."""

from collections.abc import Collection, Iterator, Mapping
from datetime import datetime

from reconciler.core.clock import format_time
from reconciler.core.errors import Diagnostic, Place, warning
from reconciler.core.text import quote
from reconciler.model import addresses
from reconciler.model.changes import Action, Change, Delete, NewKey, OldKeyChange, Reason, Replace
from reconciler.model.keys import Settings
from reconciler.model.lifecycle import Stage
from reconciler.model.manifest import DesiredKey, Manifest
from reconciler.model.plan import Plan
from reconciler.planning import recovery

_RUNS_WITH = "the key that keyctl is running with"


def check(plan: Plan, manifest: Manifest, own: Collection[str]) -> Iterator[Diagnostic]:
    """`own` holds the IDs of the keys that keyctl may be running with."""
    keys = {} if plan.options.destroy else manifest.keys
    for change in plan.changes:
        yield from _protection(change, manifest.keys.get(change.handle), plan)
        yield from _own_key(change, own, _place(keys, change))
        if change.handle in keys and not isinstance(change, OldKeyChange):
            yield from _workable(change, keys[change.handle], plan.live.now)
            yield from _new_hashes(change, keys[change.handle])
    yield from _own_leftovers(plan, own)
    yield from _protected_leftovers(plan, keys)
    yield from _handovers(plan, keys)
    yield from _name_clashes(plan, keys)
    yield from _advice(plan, keys)


def _place(keys: Mapping[str, DesiredKey], change: Change, *field: str) -> Place | None:
    return keys[change.handle].at(*field) if change.handle in keys else None


def _protection(change: Change, key: DesiredKey | None, plan: Plan) -> Iterator[Diagnostic]:
    if not isinstance(change, Delete | Replace) or change.before.id not in plan.live.keys:
        return
    protected = change.before.prevent_destroy or (key and key.prevent_destroy)
    if protected and not (isinstance(change, Replace) and _is_rotation(change, key)):
        yield _protected(change.handle, change.action, key)


def _is_rotation(change: Replace, key: DesiredKey | None) -> bool:
    if key and key.rotation and change.reason is not Reason.ON_DEMAND and not change.before.hashed:
        return True
    # Only a rotation can have begun to replace a key that is protected on record.
    resumes = change.reason in (Reason.INTERRUPTED, Reason.UNCLEAR_DELIVERY)
    same_place = change.before.destination == change.after.destination
    return resumes and same_place and change.before.prevent_destroy


def _protected(handle: str, action: Action, key: DesiredKey | None) -> Diagnostic:
    return Diagnostic(
        f"{handle} has `preventDestroy`, but this plan would {action} it. To lift that, declare "
        "the key with `preventDestroy: false` and apply that alone first.",
        key.at("preventDestroy") if key else None,
    )


def _protected_leftovers(plan: Plan, keys: Mapping[str, DesiredKey]) -> Iterator[Diagnostic]:
    """A first key that is in service is protected, though its create is still pending."""
    for intent, key_id, _ in plan.recoveries:
        unwanted = intent.handle not in keys and not plan.state[intent.handle].current
        serving = intent.may_serve and key_id in plan.live.keys
        if unwanted and serving and intent.record.prevent_destroy:
            yield _protected(intent.handle, Action.DELETE, None)


def _handovers(plan: Plan, keys: Mapping[str, DesiredKey]) -> Iterator[Diagnostic]:
    """Creates run in any order and can fail, so a destination changes hands in two applies."""
    left = ((c.before.destination, c.handle) for c in plan.new_keys if c.before)
    held = {destination.slot: handle for destination, handle in left if destination}
    for change in plan.new_keys:
        key = keys[change.handle]
        place = key.destination.slot if key.destination else None
        if place and held.get(place, key.handle) != key.handle:
            message = (
                f"{key.handle}: its destination still holds the secret of {held[place]}. Apply "
                f"the new destination of {held[place]} first."
            )
            yield Diagnostic(message, key.at("secret"))


def _ends_sooner(before: Settings, after: Settings) -> bool:
    return bool(after.expire_at and (not before.expire_at or after.expire_at < before.expire_at))


def _own_key(change: Change, own: Collection[str], place: Place | None) -> Iterator[Diagnostic]:
    if change.before is None or change.before.id not in own:
        return
    was, after = change.before.settings, change.after
    if after is None or isinstance(change, NewKey):
        verb = str(change.action)
    elif was.enabled and not after.settings.enabled:
        verb = "disable"
    elif _ends_sooner(was, after.settings):
        verb = "expire"
    else:
        if _narrows(was, after.settings):
            message = f"{change.handle}: this narrows {_RUNS_WITH}, and may lock keyctl out."
            yield warning(message, place)
        return
    message = f"{change.handle}: refusing to {verb} {_RUNS_WITH}. Run this with another key."
    yield Diagnostic(message, place)


def _narrows(before: Settings, after: Settings) -> bool:
    return bool(before.roles - after.roles or addresses.beyond(before.access, after.access))


def _own_leftovers(plan: Plan, own: Collection[str]) -> Iterator[Diagnostic]:
    doomed = {key_id: intent.handle for intent, key_id, _ in plan.recoveries}
    for change in plan.new_keys:
        doomed |= {old.id: change.handle for old in plan.state[change.handle].standby}
    for key_id in sorted(key_id for key_id in own if key_id in doomed):
        message = f"{doomed[key_id]}: settling an interrupted create may retire {_RUNS_WITH}."
        yield Diagnostic(f"{message} Run this with another key.")


def _workable(change: Change, key: DesiredKey, now: datetime) -> Iterator[Diagnostic]:
    if change.after is None or (change.before is None and not isinstance(change, NewKey)):
        return
    handle, settings = change.handle, change.after.settings
    was = None if isinstance(change, NewKey) or not change.before else change.before.settings
    sent = was.differences(settings) if was else ["name", "roles", "expireAt"]
    for field, value in (("name", settings.name), ("roles", settings.roles)):
        if field in sent and not value:
            yield Diagnostic(f"{handle}: `{field}` must not be empty.", key.at(field))
    if "expireAt" in sent and settings.expire_at and settings.expire_at <= now:
        when, field = (
            format_time(settings.expire_at),
            "expireAt" if key.expire_at else "expireAfter",
        )
        if isinstance(change, NewKey):
            message = f"{handle} would be created already expired, on {when}. Set a later date."
            yield Diagnostic(message, key.at(field))
        else:
            message = f"{handle}: the new expiry, {when}, has passed. The key stops at once, "
            yield warning(message + "unless the API refuses the date.", key.at(field))


def _new_hashes(change: Change, key: DesiredKey) -> Iterator[Diagnostic]:
    was, now = (record.hashed if record else None for record in (change.before, change.after))
    if change.action is not Action.REPLACE or not was or not now:
        return
    if was == now:
        message = f"{key.handle}: --replace would reissue the same credential. Change `hashData`."
        yield Diagnostic(message, key.at("hashData"))
    elif was.suffix == now.suffix:
        message = (
            f"{key.handle}: `hashData` seems to keep its key ID, which the API may refuse while "
            "the old key exists. Make a new ID too, with `keyctl hash --generate`."
        )
        yield warning(message, key.at("hashData"))


def _name_clashes(plan: Plan, keys: Mapping[str, DesiredKey]) -> Iterator[Diagnostic]:
    creating = plan.new_keys
    if not creating:
        return
    adopted = plan.imported
    strangers: dict[str, str] = {}
    for stranger in recovery.unmanaged(plan.state, plan.live.keys):
        if stranger.id not in adopted:
            strangers.setdefault(stranger.settings.name, stranger.id)
    # A key that recovery is unsure of has an error of its own.
    unsure = {
        key.id
        for claim in recovery.find(plan.state, plan.live.keys, adopted)
        if claim.intent.stage is Stage.SENT
        for key in claim.doubts
    }
    for change in creating:
        key = keys[change.handle]
        if key.name not in strangers or strangers[key.name] in unsure:
            continue
        message = (
            f"{key.handle}: the unmanaged key {strangers[key.name]} is named {quote(key.name)}"
        )
        if change.action is Action.REPLACE:
            yield warning(f"{message} too. It is left alone.", key.at("name"))
        else:
            yield Diagnostic(
                f"{message} already. To import it, add `importId: {strangers[key.name]}`; to make "
                "another key, choose another name. If the state file is lost, restore it.",
                key.at("name"),
            )


def _advice(plan: Plan, keys: Mapping[str, DesiredKey]) -> Iterator[Diagnostic]:
    changing = {change.handle for change in plan.changes if not isinstance(change, OldKeyChange)}
    for handle, key in keys.items():
        if not key.access:
            message = f"{handle}: the empty `ipAccessList` denies all addresses."
            yield warning(message, key.at("ipAccessList"))
        record = plan.refreshed[handle].current
        if record and handle not in changing and record.settings.expired(plan.live.now):
            yield warning(f"{handle} has expired. Move its expiry, or replace it.", key.at())
    deleted = {
        change.before.settings.name: change.handle
        for change in plan.changes
        if isinstance(change, Delete)
    }
    for change in plan.changes:
        if change.action is Action.CREATE and (old := deleted.get(keys[change.handle].name)):
            message = f"{change.handle} has the name of {old}, which is deleted. To keep that key, "
            yield warning(message + f"add `movedFrom: {old}`.", _place(keys, change))
    if replaced := [change.handle for change in plan.changes if change.action is Action.REPLACE]:
        yield warning(
            "Query API endpoints stay bound to the old key's ID. If any use "
            f"{', '.join(replaced[:10])}{' or the rest' if replaced[10:] else ''}, bind them to "
            "the new key."
        )
