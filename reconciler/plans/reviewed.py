"""Compares a fresh plan with the one that was reviewed, and explains any difference."""

import json
from collections.abc import Iterable, Mapping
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
_MAX_HANDLES_LISTED = 20


class ShownChange(NamedTuple):
    """A change as the reviewer saw it.

    A change to a key that was already replaced is not kept in this form: the digest covers it.
    """

    handle: str
    action: str
    fields_text: str  # The changed fields, as JSON.

    @classmethod
    def from_fields(cls, handle: str, action: str, fields: Json) -> "ShownChange":
        """Build a shown change, writing its fields as JSON so that it can go in a set."""
        return cls(handle, action, json.dumps(fields, sort_keys=True))


class _ComparableChange(NamedTuple):
    """A shown change, with its roles and endpoints in one standard spelling."""

    handle: str
    action: str
    fields: Json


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
        """Take a snapshot of a reviewed plan, so that an apply can tell what has changed since."""
        # Keep the present settings of each existing key that the plan changes.
        live_settings = {}
        for change in plan.changes:
            if change.before is None:
                continue  # This change creates a key, so there are no settings yet.
            live_key = plan.live.keys.get(change.before.id)
            if live_key is not None:
                live_settings[change.before.id] = live_key.settings

        return cls(
            digest=plan.digest,
            organization_id=plan.live.organization_id,
            options=replace(plan.options, reviewed_handles=_handles_mentioned_in(plan)),
            state=plan.stored_state,
            live_settings=live_settings,
            shown_changes=_as_shown(plan.changes),
        )


def _handles_mentioned_in(plan: Plan) -> frozenset[str]:
    """Return the manifest name (the handle) of every key that a reviewer sees in this plan.

    A key appears if the plan changes it, cleans up its interrupted create, says that its changes
    are skipped, or has an error about it.
    """
    handles = {change.handle for change in plan.changes}
    handles.update(create.handle for create in plan.recovered_creates)
    handles.update(plan.held_handles)
    for error in plan.errors:
        handles.update(error.handles)
    return frozenset(handles)


def _as_shown(
    changes: Iterable[Change], hidden_fields: Iterable[str] = ()
) -> tuple[ShownChange, ...]:
    """Reduce each change to what a reviewer reads: the key, the action and the edited fields.

    The result omits the fields named in `hidden_fields`, and any change to an old (replaced) key.
    """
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
    """Say which keys' records in keyctl's state have changed since a plan was reviewed.

    A serial is the state's revision number, and a handle is a key's name in the manifest.
    """
    message = f"the state has changed (serial {reviewed.serial}, now {current.serial})"
    handles = sorted({*reviewed.handles(), *current.handles()})
    changed_handles = [handle for handle in handles if reviewed[handle] != current[handle]]
    if changed_handles:
        message += ": " + ", ".join(changed_handles[:_MAX_HANDLES_LISTED])
    return message


def differences_from_review(reviewed: ReviewedPlan, plan: Plan) -> list[str]:
    """List the reasons why `plan` is not the reviewed plan. The list is empty if they match."""
    if reviewed.organization_id != plan.live.organization_id:
        return [f"the plan was made for a different organization than {plan.live.organization_id}"]

    # The plan's hash (its digest) reveals which release of keyctl made the review. List the
    # changes as that release would have, so that the two lists can be compared.
    shown_changes = _as_shown_at_review_time(plan, reviewed.digest)

    # The hash alone is not enough: someone could have edited the list that the reviewer saw.
    shows_same_changes = _are_equivalent(shown_changes, reviewed.shown_changes, plan.live)
    if shows_same_changes and plan.has_digest(reviewed.digest):
        return []
    return _explain_mismatch(reviewed, plan, shown_changes)


def _explain_mismatch(
    reviewed: ReviewedPlan, plan: Plan, shown_changes: Iterable[ShownChange]
) -> list[str]:
    """Give the most direct explanation of why `plan` differs from the reviewed plan.

    `shown_changes` are the changes of `plan`, in the form that a reviewer reads.
    """
    live_key_differences = _describe_live_changes(reviewed, plan)
    if live_key_differences:
        return live_key_differences

    unmatched_changes = _describe_unmatched_changes(reviewed.shown_changes, shown_changes)
    if unmatched_changes:
        return unmatched_changes

    # Nothing that a reviewer sees is different, so name the possible hidden causes.
    return [
        "a role or an interrupted create has changed since the review, or the plan file was edited"
    ]


def _as_shown_at_review_time(plan: Plan, reviewed_digest: str) -> tuple[ShownChange, ...]:
    """Return a plan's changes as keyctl would have shown them when the plan was reviewed.

    keyctl may have been upgraded since the review. `reviewed_digest` is the hash that the plan had
    in the review, and shows whether an early release of keyctl made that review.
    """
    if reviewed_digest == plan.version_1_digest:
        # An early release made the review, and showed fewer kinds of change and fewer fields.
        changes = changes_known_to_version_1(plan.changes)
        return _as_shown(changes, hidden_fields=FIELDS_UNKNOWN_TO_VERSION_1)
    return _as_shown(plan.changes)


def _are_equivalent(
    first: Iterable[ShownChange], second: Iterable[ShownChange], live: LiveOrganization
) -> bool:
    """Return whether two lists of changes are the same, treating a name and its ID as equal.

    A plan that could not look up a role or an endpoint shows it as the manifest writes it, which
    may be by name or by ID.
    """
    names_by_id = {role.id: role.name for role in live.roles}
    names_by_id.update(live.endpoints.service_names)
    for endpoint in live.endpoints.all:
        if endpoint.id:
            names_by_id[endpoint.id] = endpoint.name

    first_by_name = [_comparable_form(change, names_by_id) for change in first]
    second_by_name = [_comparable_form(change, names_by_id) for change in second]
    return first_by_name == second_by_name


def _comparable_form(change: ShownChange, names_by_id: Mapping[str, str]) -> _ComparableChange:
    """Rewrite a change so that it compares equal however it spells its roles and endpoints."""
    fields = json.loads(change.fields_text)
    for field in _FIELDS_WITH_REFERENCES:
        if field in fields:
            fields[field] = _normalize_references(fields[field], names_by_id)
    return _ComparableChange(change.handle, change.action, fields)


def _normalize_references(value: object, names_by_id: Mapping[str, str]) -> object:
    """Give a JSON value that names roles or endpoints one standard spelling, for comparison.

    IDs are replaced by names, text is put in lower case, and lists are sorted.
    """
    if isinstance(value, str):
        name = names_by_id.get(value.lower(), value)
        return name.casefold()
    if isinstance(value, list):
        items = [_normalize_references(item, names_by_id) for item in value]
        return sorted(items, key=str)
    if isinstance(value, dict):
        return {field: _normalize_references(item, names_by_id) for field, item in value.items()}
    return value


def _describe_live_changes(reviewed: ReviewedPlan, plan: Plan) -> list[str]:
    """Say which of the keys in a reviewed plan were edited or deleted after the review."""
    handles_by_key_id = plan.prior.state.handles_by_key_id()

    messages = []
    for key_id, reviewed_settings in sorted(reviewed.live_settings.items()):
        key_label = _key_label(key_id, handles_by_key_id)
        live_key = plan.live.keys.get(key_id)
        if live_key is None:
            messages.append(f"{key_label} has been deleted")
            continue

        for field, edit in settings_diff(reviewed_settings, live_key.settings).items():
            before = one_line_json(edit.before)
            after = one_line_json(edit.after)
            messages.append(f"{key_label}: {field} was {before}, and is now {after}")
    return messages


def _key_label(key_id: str, handles_by_key_id: Mapping[str, str]) -> str:
    """Name a key in a message: by its ID, and by its name in the manifest if it has one."""
    if key_id in handles_by_key_id:
        return sanitize(f"{handles_by_key_id[key_id]} (key {key_id})")
    return sanitize(f"key {key_id}")


def _describe_unmatched_changes(
    reviewed: Iterable[ShownChange], current: Iterable[ShownChange]
) -> list[str]:
    """Name each change that is in only one of the two plans."""
    messages = []
    for change in set(current) - set(reviewed):
        fields = sanitize(change.fields_text)
        messages.append(f"{change.handle}: this {change.action} was not reviewed: {fields}")
    for change in set(reviewed) - set(current):
        messages.append(
            sanitize(f"{change.handle}: the reviewed {change.action} is no longer in the plan")
        )
    return sorted(messages)
