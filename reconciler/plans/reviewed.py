"""Holds a new plan to the one that was reviewed."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from reconciler.core.errors import errors_in
from reconciler.core.text import one_line_json, sanitize
from reconciler.model.changes import OldKeyChange, Reason, fields_json, settings_diff
from reconciler.model.keys import Json, Settings
from reconciler.model.state import State
from reconciler.plans.digest import UNKNOWN_TO_V1
from reconciler.plans.plan import Plan, PlanOptions

_NAMED = ("roles", "queryEndpoints")


class Outline(NamedTuple):
    """A change as the reviewer saw it."""

    handle: str
    action: str
    fields: str


def outlines(changes: Iterable[tuple[str, str, bool, Json]]) -> tuple[Outline, ...]:
    """From (handle, action, whether it is an old key's, fields). The digest speaks for old keys."""
    return tuple(
        Outline(handle, action, json.dumps(fields, sort_keys=True))
        for handle, action, is_old, fields in changes
        if not is_old
    )


def _steps(plan: Plan, as_v1: bool = False) -> tuple[Outline, ...]:
    hidden = UNKNOWN_TO_V1 if as_v1 else ()
    return outlines(
        (
            change.handle,
            change.action.value,
            isinstance(change, OldKeyChange),
            {
                name: sides
                for name, sides in fields_json(change.fields).items()
                if name not in hidden
            },
        )
        for change in plan.changes
        if not (as_v1 and change.reason is Reason.DISABLING)
    )


class ReviewedPlan(NamedTuple):
    digest: str
    organization_id: str | None
    options: PlanOptions  # Narrowed to the handles that the plan touches.
    state: State
    live: Mapping[str, Settings]  # The affected keys that were live, by ID.
    steps: tuple[Outline, ...]

    @classmethod
    def of(cls, plan: Plan) -> "ReviewedPlan":
        handles = {c.handle for c in plan.changes} | {r.create.handle for r in plan.recoveries}
        handles |= {hold.handle for hold in plan.holds}
        handles |= {handle for error in errors_in(plan.diagnostics) for handle in error.handles}
        ids = {change.before.id for change in plan.changes if change.before}
        return cls(
            plan.digest,
            plan.live.organization_id,
            replace(plan.options, reviewed_handles=frozenset(handles)),
            plan.stored_state,
            {key_id: plan.live.keys[key_id].settings for key_id in ids & plan.live.keys.keys()},
            _steps(plan),
        )


def state_changes(was: State, now: State) -> Iterator[str]:
    if was != now:
        changed = sorted(h for h in {*was.handles(), *now.handles()} if was[h] != now[h])
        which = f": {', '.join(changed[:20])}" if changed else ""
        yield f"the state has changed (serial {was.serial}, now {now.serial}){which}"


def plan_changes(reviewed: ReviewedPlan, plan: Plan) -> list[str]:
    """What keeps `plan` from being the reviewed one. Empty exactly when it is."""
    if reviewed.organization_id != plan.live.organization_id:
        return [f"it was made for another organization than {plan.live.organization_id}"]
    matches = plan.has_digest(reviewed.digest)
    steps = _steps(plan, as_v1=reviewed.digest == plan.digest_v1)
    if matches and _by_name(steps, plan) == _by_name(reviewed.steps, plan):
        return []
    if found := list(_live_changes(reviewed, plan)):
        return found
    added, dropped = {*steps} - {*reviewed.steps}, {*reviewed.steps} - {*steps}
    found += [f"{s.handle}: this {s.action} was not reviewed: {sanitize(s.fields)}" for s in added]
    found += [sanitize(f"{s.handle}: the reviewed {s.action} is no longer due") for s in dropped]
    return sorted(found) or ["a role or a pending recovery has changed, or the file was edited"]


def _by_name(steps: Iterable[Outline], plan: Plan) -> list[tuple[str, str, Json]]:
    """A plan that could not look a role or an endpoint up shows it as the manifest has it."""
    live = plan.live
    names = {role.id: role.name for role in live.roles} | dict(live.endpoints.service_names)
    names |= {endpoint.id: endpoint.name for endpoint in live.endpoints.all if endpoint.id}

    def plain(value: object) -> object:
        if isinstance(value, list):
            return sorted(map(plain, value), key=str)
        if isinstance(value, dict):
            return {name: plain(inner) for name, inner in value.items()}
        return names.get(value.lower(), value).casefold() if isinstance(value, str) else value

    return [
        (handle, action, {n: plain(v) if n in _NAMED else v for n, v in json.loads(fields).items()})
        for handle, action, fields in steps
    ]


def _live_changes(reviewed: ReviewedPlan, plan: Plan) -> Iterator[str]:
    owners = plan.prior.state.handles_by_key_id()
    for key_id, settings in sorted(reviewed.live.items()):
        name = sanitize(f"{owners[key_id]} (key {key_id})" if key_id in owners else f"key {key_id}")
        if key_id not in plan.live.keys:
            yield f"{name} has been deleted"
            continue
        for field, (was, now) in settings_diff(settings, plan.live.keys[key_id].settings).items():
            yield f"{name}: {field} was {one_line_json(was)}, and is now {one_line_json(now)}"
