"""Review steps: the small parts of a plan that a merged pull request approves one by one.

A step is the kind of a change, or one field that the change edits. Each step is a short hash.

- If a change is partly applied, the steps that remain are still approved.
- No step says which key is the handle's current one, so an approval survives a rotation.
- A field's step includes the value that was last applied, so approving an edit never approves
  the undoing of later drift.
"""

from collections.abc import Collection, Mapping, Sequence

from reconciler.model.changes import (
    Action,
    Change,
    Import,
    Move,
    NewKey,
    OldKeyChange,
    Origin,
    Reason,
)
from reconciler.model.keys import Json
from reconciler.model.lifecycle import UnfinishedCreate
from reconciler.model.record import KeyRecord
from reconciler.plans.digest import describe_record_by_names, hash_json, primary_changes

_STEP_LENGTH = 16
_KEY_DIGEST_LENGTH = 32


def steps_to_review(
    *,
    organization_id: str | None,
    changes: Sequence[Change],
    creates: Sequence[UnfinishedCreate],
    last_applied: Mapping[str, KeyRecord],
) -> frozenset[str]:
    """Return the steps of one handle's changes and recoveries that need a reviewer's approval."""
    if not changes:
        # With no new key to become, an interrupted create's key is deleted. That needs a review
        # if someone may be using the key.
        creates_in_use = [create for create in creates if create.may_be_in_use]
        return frozenset(hash_json(token=create.token)[:_STEP_LENGTH] for create in creates_in_use)

    steps = set()
    for change in primary_changes(changes):
        if change.origin is not Origin.MANIFEST:
            continue
        subject = [organization_id, change.handle, _reviewed_key_id(change)]
        for step in _action_steps(change) + _field_steps(change, last_applied):
            steps.add(hash_json(subject=subject, step=step)[:_STEP_LENGTH])
    return frozenset(steps)


def key_digest(steps: Collection[str]) -> str:
    """Hash one handle's steps into the digest with which someone approves them by hand."""
    return hash_json(steps=sorted(steps))[:_KEY_DIGEST_LENGTH]


def _reviewed_key_id(change: Change) -> str:
    """Return the key's ID if the review is about that very key, and otherwise an empty string."""
    if isinstance(change, Import | OldKeyChange) and change.before:
        return change.before.id
    return ""


def _action_steps(change: Change) -> list[list[object]]:
    """Describe the step for the kind of a change. An update has none: it is only its fields."""
    if isinstance(change, NewKey):
        was_deleted_outside = change.reason is Reason.DELETED_OUTSIDE
        return [[change.action, _describe_declared(change.after), was_deleted_outside]]
    if isinstance(change, Move):
        return [[change.action, change.old_handle]]
    if change.action is Action.UPDATE:
        return []
    return [[change.action, None]]


def _field_steps(change: Change, last_applied: Mapping[str, KeyRecord]) -> list[list[object]]:
    """Describe one step for each edited field, with its last applied, live and new values."""
    if change.before is None or change.after is None:
        return []

    applied_record = last_applied.get(change.before.id)
    applied = _describe_declared(applied_record) if applied_record else {}
    before = _describe_declared(change.before)
    after = _describe_declared(change.after)
    return [
        [field, applied.get(field), before.get(field), after.get(field)] for field in change.fields
    ]


def _describe_declared(record: KeyRecord) -> Json:
    return describe_record_by_names(record.without_computed_expiry())
