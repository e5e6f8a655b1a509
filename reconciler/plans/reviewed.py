"""Compares a fresh plan with the one that was reviewed, and explains any difference."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from reconciler.core.text import one_line_json, sanitize
from reconciler.model.changes import Change, OldKeyChange, fields_json, settings_diff
from reconciler.model.keys import Json, LiveOrganization, Settings
from reconciler.model.state import State
from reconciler.plans.earlier_digests import (
    FIELDS_UNKNOWN_TO_VERSION_1,
    changes_known_to_version_1,
)
from reconciler.plans.options import PlanOptions
from reconciler.plans.plan import Plan

# A manifest may give the values of these fields either as names or as IDs.
_FIELDS_WITH_REFERENCES = ("roles", "queryEndpoints")
_MOST_HANDLES_LISTED = 20


class ShownChange(NamedTuple):
    """A change as the reviewer saw it. Changes of old keys have none: the digest covers them."""

    handle: str
    action: str
    fields_text: str  # The changed fields, as JSON.

    @classmethod
    def from_fields(cls, handle: str, action: str, fields: Json) -> "ShownChange":
        return cls(handle, action, json.dumps(fields, sort_keys=True))


class ReviewedPlan(NamedTuple):
    """What an apply needs in order to make a reviewed plan again, and to compare the two."""

    digest: str
    organization_id: str | None
    options: PlanOptions  # Narrowed to the handles that the plan touches.
    state: State
    live_settings: Mapping[str, Settings]  # Of each live key that the plan changes, by ID.
    shown_changes: tuple[ShownChange, ...]

    @classmethod
    def from_plan(cls, plan: Plan) -> "ReviewedPlan":
        live_settings = {}
        for change in plan.changes:
            if change.before and change.before.id in plan.live.keys:
                live_settings[change.before.id] = plan.live.keys[change.before.id].settings

        return cls(
            digest=plan.digest,
            organization_id=plan.live.organization_id,
            options=replace(plan.options, reviewed_handles=_handles_mentioned_in(plan)),
            state=plan.stored_state,
            live_settings=live_settings,
            shown_changes=_as_shown(plan.changes),
        )


def _handles_mentioned_in(plan: Plan) -> frozenset[str]:
    """Return each handle that has a change, a recovery, a hold or an error."""
    handles = {change.handle for change in plan.changes}
    handles.update(create.handle for create in plan.recovered_creates)
    handles.update(plan.held_handles)
    for error in plan.errors:
        handles.update(error.handles)
    return frozenset(handles)


def _as_shown(
    changes: Iterable[Change], hidden_fields: Iterable[str] = ()
) -> tuple[ShownChange, ...]:
    """Return the changes in the form in which a reviewer sees them."""
    shown_changes = []
    for change in changes:
        if isinstance(change, OldKeyChange):
            continue
        fields = fields_json(change.fields)
        for field in hidden_fields:
            fields.pop(field, None)
        shown_changes.append(ShownChange.from_fields(change.handle, change.action.value, fields))
    return tuple(shown_changes)


def describe_state_change(reviewed: State, current: State) -> str:
    """Say how the state differs from the state that a plan was reviewed against."""
    message = f"the state has changed (serial {reviewed.serial}, now {current.serial})"
    handles = sorted({*reviewed.handles(), *current.handles()})
    changed_handles = [handle for handle in handles if reviewed[handle] != current[handle]]
    if changed_handles:
        message += ": " + ", ".join(changed_handles[:_MOST_HANDLES_LISTED])
    return message


def differences_from_review(reviewed: ReviewedPlan, plan: Plan) -> list[str]:
    """List the reasons why `plan` is not the reviewed plan. The list is empty if it is."""
    if reviewed.organization_id != plan.live.organization_id:
        return [f"it was made for another organization than {plan.live.organization_id}"]

    if reviewed.digest == plan.version_1_digest:
        changes = changes_known_to_version_1(plan.changes)
        shown_changes = _as_shown(changes, hidden_fields=FIELDS_UNKNOWN_TO_VERSION_1)
    else:
        shown_changes = _as_shown(plan.changes)

    # The digest alone is not enough, since someone could edit what a saved plan shows.
    shows_the_same = _are_equivalent(shown_changes, reviewed.shown_changes, plan.live)
    if shows_the_same and plan.has_digest(reviewed.digest):
        return []

    # Give the most direct explanation that there is.
    return (
        list(_describe_live_changes(reviewed, plan))
        or _describe_other_changes(reviewed.shown_changes, shown_changes)
        or ["a role or a pending recovery has changed, or the file was edited"]
    )


def _are_equivalent(
    first: Iterable[ShownChange], second: Iterable[ShownChange], live: LiveOrganization
) -> bool:
    """Compare two lists of changes, treating a name and its ID as equal.

    A plan that could not look up a role or an endpoint shows it as the manifest writes it.
    """
    names_by_id = {role.id: role.name for role in live.roles}
    names_by_id.update(live.endpoints.service_names)
    for endpoint in live.endpoints.all:
        if endpoint.id:
            names_by_id[endpoint.id] = endpoint.name

    first_by_name = [_with_names(change, names_by_id) for change in first]
    second_by_name = [_with_names(change, names_by_id) for change in second]
    return first_by_name == second_by_name


def _with_names(change: ShownChange, names_by_id: Mapping[str, str]) -> tuple[str, str, Json]:
    """Return a change's handle, action and fields, with roles and endpoints given by name."""
    fields = json.loads(change.fields_text)
    for field in _FIELDS_WITH_REFERENCES:
        if field in fields:
            fields[field] = _replace_ids(fields[field], names_by_id)
    return change.handle, change.action, fields


def _replace_ids(value: object, names_by_id: Mapping[str, str]) -> object:
    """Replace each ID in a JSON value with its name. Ignore case, and the order of lists."""
    if isinstance(value, list):
        return sorted((_replace_ids(item, names_by_id) for item in value), key=str)
    if isinstance(value, dict):
        return {name: _replace_ids(item, names_by_id) for name, item in value.items()}
    if isinstance(value, str):
        return names_by_id.get(value.lower(), value).casefold()
    return value


def _describe_live_changes(reviewed: ReviewedPlan, plan: Plan) -> Iterator[str]:
    """Say what has happened since the review to the live keys that the reviewed plan changes."""
    handles_by_key_id = plan.prior.state.handles_by_key_id()
    for key_id, reviewed_settings in sorted(reviewed.live_settings.items()):
        subject = sanitize(f"key {key_id}")
        if key_id in handles_by_key_id:
            subject = sanitize(f"{handles_by_key_id[key_id]} (key {key_id})")

        live_key = plan.live.keys.get(key_id)
        if live_key is None:
            yield f"{subject} has been deleted"
            continue
        for field, (before, after) in settings_diff(reviewed_settings, live_key.settings).items():
            yield (
                f"{subject}: {field} was {one_line_json(before)}, and is now {one_line_json(after)}"
            )


def _describe_other_changes(
    reviewed: Iterable[ShownChange], current: Iterable[ShownChange]
) -> list[str]:
    """Name each change that is in only one of the two plans."""
    messages = []
    for change in set(current) - set(reviewed):
        fields = sanitize(change.fields_text)
        messages.append(f"{change.handle}: this {change.action} was not reviewed: {fields}")
    for change in set(reviewed) - set(current):
        messages.append(sanitize(f"{change.handle}: the reviewed {change.action} is no longer due"))
    return sorted(messages)
