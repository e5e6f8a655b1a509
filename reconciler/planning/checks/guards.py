"""Checks on a whole plan, made before the first write. Each error says how to proceed."""

from collections.abc import Iterator, Mapping
from datetime import datetime

from reconciler.core.clock import format_time
from reconciler.core.errors import Diagnostic, SourceLocation, warning
from reconciler.core.text import quote
from reconciler.model import addresses
from reconciler.model.changes import (
    Action,
    Change,
    Delete,
    Forget,
    Import,
    Move,
    NewKey,
    OldKeyChange,
    Reason,
    Replace,
)
from reconciler.model.destination import slots_of
from reconciler.model.keys import Settings
from reconciler.model.lifecycle import Phase, Stage
from reconciler.model.manifest import DesiredKey, Manifest
from reconciler.planning.checks import endpoints, policy
from reconciler.plans.plan import Plan


def check_guards(plan: Plan, manifest: Manifest) -> Iterator[Diagnostic]:
    declared = {} if plan.options.destroy else manifest.keys
    keys = {handle: key for handle, key in declared.items() if plan.options.covers(handle)}
    for change in plan.changes:
        yield from (
            found.for_handles(change.handle) for found in _of_change(change, plan, manifest)
        )
    yield from _own_leftovers(plan)
    yield from _protected_leftovers(plan, keys)
    yield from _handovers(plan, keys)
    yield from _name_clashes(plan, keys)
    yield from policy.too_many_deletes(manifest.policy, plan)
    yield from endpoints.check_bindings(plan, manifest)
    yield from _advice(plan, keys)


def _of_change(change: Change, plan: Plan, manifest: Manifest) -> Iterator[Diagnostic]:
    key = manifest.keys.get(change.handle)
    yield from _protection(change, key, plan)
    yield from _own_key(change, plan, key.location_of() if key else None)
    if key and not isinstance(change, OldKeyChange):
        yield from _workable(change, key, plan.live.now)
        yield from _new_hashes(change, key)
        yield from _scope(change, key, manifest)


def _scope(change: Change, key: DesiredKey, manifest: Manifest) -> Iterator[Diagnostic]:
    if change.after is None:
        return
    was, name = change.before and change.before.settings.name, change.after.settings.name
    if isinstance(change, Import) and was is not None and not manifest.is_in_scope(was):
        yield Diagnostic(
            f"{key.handle}: the live key is named {quote(was)}, which is outside `scope`. It may "
            "be another team's. Remove this block, or widen `scope`.",
            key.location_of("importId"),
        )
    elif name != was and not manifest.is_in_scope(name):
        message = f"{key.handle}: the name {quote(name)} is outside `scope`. Change either."
        yield Diagnostic(message, key.location_of("name"))


def _place(keys: Mapping[str, DesiredKey], change: Change, *field: str) -> SourceLocation | None:
    return keys[change.handle].location_of(*field) if change.handle in keys else None


def _protection(change: Change, key: DesiredKey | None, plan: Plan) -> Iterator[Diagnostic]:
    if not isinstance(change, Delete | Replace) or change.before.id not in plan.live.keys:
        return
    protected = change.before.prevent_destroy or (key and key.prevent_destroy)
    if protected and not (isinstance(change, Replace) and _is_rotation(change, key)):
        yield _protected(change.handle, change.action, key)


def _is_rotation(change: Replace, key: DesiredKey | None) -> bool:
    if (
        key
        and key.rotation
        and change.reason is not Reason.ON_DEMAND
        and not change.before.hash_summary
    ):
        return True
    if change.reason is Reason.REPLACE_UNFINISHED:  # It began before the key was protected.
        return True
    # Only a rotation can have begun to replace a key that is protected on record.
    resumes = change.reason in (Reason.INTERRUPTED, Reason.UNCLEAR_DELIVERY)
    same_place = change.before.has_same_destinations(change.after)
    return resumes and same_place and change.before.prevent_destroy


def _protected(handle: str, action: Action, key: DesiredKey | None) -> Diagnostic:
    return Diagnostic(
        f"{handle} has `preventDestroy`, but this plan would {action} it. To allow that, declare "
        "the key with `preventDestroy: false` and apply that alone first.",
        key.location_of("preventDestroy") if key else None,
    )


def _protected_leftovers(plan: Plan, keys: Mapping[str, DesiredKey]) -> Iterator[Diagnostic]:
    """A first key that is in service is protected, though its create is still pending."""
    for intent, key_id, *_ in plan.recoveries:
        unwanted = intent.handle not in keys and not plan.prior[intent.handle].current
        serving = intent.may_be_in_use and key_id in plan.live.keys
        if unwanted and serving and intent.record.prevent_destroy:
            yield _protected(intent.handle, Action.DELETE, None).for_handles(intent.handle)


def _handovers(plan: Plan, keys: Mapping[str, DesiredKey]) -> Iterator[Diagnostic]:
    """Creates run in any order and can fail, so a destination changes hands in two applies."""
    freed = {change.before.id for change in plan.changes if isinstance(change, Delete)}
    staying = {r.id: (handle, r) for handle, r in plan.prior.state.current_keys().items()}
    staying |= {c.after.id: (c.handle, c.after) for c in plan.changes if isinstance(c, Move)}
    held = {
        slot: handle
        for handle, record in (staying.values() if plan.new_keys else ())
        if record.id in plan.live.keys and record.id not in freed
        for slot in slots_of(record.destinations)
    }
    for change in plan.new_keys:
        key = keys[change.handle]
        holders = {held.get(slot, key.handle) for slot in slots_of(change.after.destinations)}
        for other in sorted(holders - {key.handle}):
            message = (
                f"{key.handle}: its destination still holds the secret of {other}. Choose "
                f"another, or apply a new destination for {other} first."
            )
            yield Diagnostic(message, key.location_of("secret")).for_handles(key.handle)


def _own_key(change: Change, plan: Plan, place: SourceLocation | None) -> Iterator[Diagnostic]:
    if (
        change.before is None
        or change.before.id not in plan.live.running_key_ids
        or isinstance(change, Forget)
    ):
        return
    was, after = change.before.settings, change.after
    if isinstance(change, Replace) and change.overlap and change.after.settings.enabled:
        return  # The old key gets its end only from a run that has used the new one.
    if after is None or isinstance(change, NewKey):
        verb = str(change.action)
    elif was.enabled and not after.settings.enabled:
        verb = "disable"
    elif was.expires_later_than(after.settings):
        verb = "expire"
    else:
        if _narrows(was, after.settings):
            message = f"{change.handle}: this narrows {_runs_with(plan)}, and may lock keyctl out."
            yield warning(message, place)
        return
    refusal = "the merge will refuse" if plan.options.kind.is_pipeline_preview else "refusing"
    message = (
        f"{change.handle}: {refusal} to {verb} {_runs_with(plan)}. Apply this with another key"
    )
    message += ", or rotate it with an overlap." if isinstance(change, Replace) else "."
    yield _lockout(message, place, plan)


def warn_about_planning_key(plan: Plan, key_ids: frozenset[str]) -> Iterator[Diagnostic]:
    """Before a merge, for the key that this plan is made with."""
    for change in plan.changes:
        is_ended = change.revokes or (isinstance(change, Replace) and not change.overlap)
        if is_ended and change.before and change.before.id in key_ids - plan.live.running_key_ids:
            yield warning(
                f"{change.handle}: this ends the key that plans and checks run with. Give those "
                "jobs another key first."
            )


def _runs_with(plan: Plan) -> str:
    return (
        "the key that applies"
        if plan.options.kind.is_pipeline_preview
        else "the key that keyctl is running with"
    )


def _lockout(message: str, place: SourceLocation | None, plan: Plan) -> Diagnostic:
    """Before a merge it is only a warning, since another key may apply by then."""
    return Diagnostic(
        message, place, "warning" if plan.options.kind.is_pipeline_preview else "error"
    )


def _narrows(before: Settings, after: Settings) -> bool:
    return bool(
        before.roles - after.roles
        or addresses.sources_outside(before.access_list, after.access_list)
    )


def _own_leftovers(plan: Plan) -> Iterator[Diagnostic]:
    doomed = {key_id: intent.handle for intent, key_id, *_ in plan.recoveries}
    for change in plan.new_keys:
        doomed |= {old.id: change.handle for old in plan.prior[change.handle].standby_keys}
    spared = {change.handle for change in plan.new_keys if change.overlap}
    for key_id in sorted(
        i for i in plan.live.running_key_ids if i in doomed and doomed[i] not in spared
    ):
        message = (
            f"{doomed[key_id]}: recovering an interrupted create may retire {_runs_with(plan)}."
        )
        yield _lockout(f"{message} Apply this with another key.", None, plan).for_handles(
            doomed[key_id]
        )


def _workable(change: Change, key: DesiredKey, now: datetime) -> Iterator[Diagnostic]:
    if change.after is None or (change.before is None and not isinstance(change, NewKey)):
        return
    handle, settings = change.handle, change.after.settings
    was = None if isinstance(change, NewKey) or not change.before else change.before.settings
    sent = was.differing_fields(settings) if was else ["name", "roles", "expireAt"]
    for field, value in (("name", settings.name), ("roles", settings.roles)):
        if field in sent and not value:
            yield Diagnostic(f"{handle}: `{field}` must not be empty.", key.location_of(field))
    if "expireAt" in sent and settings.expire_at and settings.expire_at <= now:
        when, field = (
            format_time(settings.expire_at),
            "expireAt" if key.expire_at else "expireAfter",
        )
        if isinstance(change, NewKey):
            message = f"{handle} would be created already expired, on {when}. Set a later date."
            yield Diagnostic(message, key.location_of(field))
        else:
            message = f"{handle}: the new expiry, {when}, has passed. The key stops at once, "
            yield warning(message + "unless the API refuses the date.", key.location_of(field))


def _new_hashes(change: Change, key: DesiredKey) -> Iterator[Diagnostic]:
    was, now = (record.hash_summary if record else None for record in (change.before, change.after))
    if change.action is not Action.REPLACE or not was or not now:
        return
    if was == now:
        message = f"{key.handle}: --replace would reissue the same credential. Change `hashData`."
        yield Diagnostic(message, key.location_of("hashData"))
    elif key.hash_data and key.hash_data.matches(was):
        message = (
            f"{key.handle}: only `keyIdSuffix` changed, and the credential is the same. Put it "
            "back, or make a new credential with `keyctl hash --generate`."
        )
        yield Diagnostic(message, key.location_of("hashData"))
    elif was.suffix == now.suffix:
        message = (
            f"{key.handle}: `hashData` seems to keep its key ID, which the API may refuse while "
            "the old key exists. Make a new ID too, with `keyctl hash --generate`."
        )
        yield warning(message, key.location_of("hashData"))


def _name_clashes(plan: Plan, keys: Mapping[str, DesiredKey]) -> Iterator[Diagnostic]:
    creating = plan.new_keys
    if not creating:
        return
    adopted = plan.imported_key_ids
    strangers: dict[str, str] = {}
    for stranger in plan.prior.unmanaged_keys:
        if stranger.id not in adopted:
            strangers.setdefault(stranger.settings.name, stranger.id)
    # A key that recovery is unsure of has an error of its own.
    unsure = {
        key.id
        for claim in plan.prior.create_matches
        if claim.create.stage is Stage.SENT
        for key in claim.uncertain_keys
    }
    for change in creating:
        key = keys[change.handle]
        if key.name not in strangers or strangers[key.name] in unsure:
            continue
        message = (
            f"{key.handle}: the unmanaged key {strangers[key.name]} is named {quote(key.name)}"
        )
        if change.action is Action.REPLACE:
            yield warning(f"{message} too. It is left alone.", key.location_of("name"))
        else:
            yield Diagnostic(
                f"{message} already. To import it, add `importId: {strangers[key.name]}`; to make "
                "another key, choose another name. If the state file is lost, restore it.",
                key.location_of("name"),
            ).for_handles(key.handle)


def _advice(plan: Plan, keys: Mapping[str, DesiredKey]) -> Iterator[Diagnostic]:
    changing = {change.handle for change in plan.changes if not isinstance(change, OldKeyChange)}
    for handle, key in keys.items():
        if not key.access_list:
            message = f"{handle}: the empty `ipAccessList` denies all addresses."
            yield warning(message, key.location_of("ipAccessList"))
        record = (ring := plan.prior[handle]).current
        if any(
            old.phase is Phase.AWAITING_SUCCESSOR and old.id in plan.live.running_key_ids
            for old in ring.old_keys
        ):
            yield warning(
                f"{handle}: keyctl still runs with the old key, which gets no end until a run "
                "authenticates with the new one. Check that this job reads the key's destination.",
                key.location_of("secret"),
            )
        explained = key.is_past_expiry(plan.live.now) and key.schedule.every  # By `policy.advice`.
        expired = record and record.settings.is_expired(plan.live.now) and not record.cut_off
        if expired and handle not in changing and not explained:
            yield warning(
                f"{handle} has expired. Move its expiry, or replace it.", key.location_of()
            )
    deleted = {
        change.before.settings.name: change.handle
        for change in plan.changes
        if isinstance(change, Delete)
    }
    for change in plan.changes:
        if change.action is Action.CREATE and (old := deleted.get(keys[change.handle].name)):
            message = f"{change.handle} has the name of {old}, which is deleted. To keep that key, "
            yield warning(message + f"add `movedFrom: {old}`.", _place(keys, change))
