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

_Step = list[object]  # The JSON values that describe one step, before they are hashed.


def steps_to_review(
    *,
    organization_id: str | None,
    changes: Sequence[Change],
    creates: Sequence[UnfinishedCreate],
    last_applied: Mapping[str, KeyRecord],
) -> frozenset[str]:
    """Return what a reviewer must approve of the work on one key of the manifest.

    The work is split into steps: the kind of each change, and each field that it edits. Each step
    is returned as a short hash. `creates` are the key's interrupted creates, and `last_applied` has
    each key as keyctl last applied it, by ID.
    """
    if not changes:
        return _steps_for_abandoned_creates(creates)

    step_hashes = set()
    for change in primary_changes(changes):
        if change.origin is not Origin.MANIFEST:
            continue  # Scheduled work, and work that an earlier run began, need no review.

        subject = [organization_id, change.handle, _reviewed_key_id(change)]
        steps = _action_steps(change) + _field_steps(change, last_applied)
        for step in steps:
            step_hashes.add(_hash_step(subject=subject, step=step))
    return frozenset(step_hashes)


def _steps_for_abandoned_creates(creates: Sequence[UnfinishedCreate]) -> frozenset[str]:
    """Return the steps to review for interrupted creates whose keys the plan has no use for.

    An apply deletes such a key, which needs a review only if someone may be using the key.
    """
    return frozenset(_hash_step(token=create.token) for create in creates if create.may_be_in_use)


def _hash_step(**content: object) -> str:
    """Return the short hash that stands for one review step."""
    return hash_json(**content)[:_STEP_LENGTH]


def key_digest(steps: Collection[str]) -> str:
    """Hash all of one key's review steps into the digest that approves them by hand."""
    return hash_json(steps=sorted(steps))[:_KEY_DIGEST_LENGTH]


def _reviewed_key_id(change: Change) -> str:
    """Return the ID of the key that the approval of a change is tied to, or "" if there is none.

    An import, or a change to a key that was already replaced, is approved for that exact key. Any
    other approval names no ID, so that it stays valid if the key is rotated meanwhile.
    """
    if isinstance(change, Import | OldKeyChange) and change.before:
        return change.before.id
    return ""


def _action_steps(change: Change) -> list[_Step]:
    """Describe what kind of change this is, as a list of at most one step for a reviewer.

    A step is the action, followed by its details. An update has no such step, because the steps for
    its edited fields say everything.
    """
    if isinstance(change, NewKey):
        was_deleted_outside = change.reason is Reason.DELETED_OUTSIDE
        step: _Step = [change.action, _describe_declared(change.after), was_deleted_outside]
    elif isinstance(change, Move):
        step = [change.action, change.old_handle]
    elif change.action is Action.UPDATE:
        return []
    else:
        step = [change.action, None]
    return [step]


def _field_steps(change: Change, last_applied: Mapping[str, KeyRecord]) -> list[_Step]:
    """Describe each field that a change edits, as one step for a reviewer.

    A step has the field's name, the value that keyctl last applied, the live value and the new
    value. With the last applied value in it, approving an edit never approves undoing later drift.
    """
    if change.before is None or change.after is None:
        return []

    applied_values: Json = {}
    if change.before.id in last_applied:
        applied_values = _describe_declared(last_applied[change.before.id])
    live_values = _describe_declared(change.before)
    new_values = _describe_declared(change.after)

    return [
        [field, applied_values.get(field), live_values.get(field), new_values.get(field)]
        for field in change.fields
    ]


def _describe_declared(record: KeyRecord) -> Json:
    """Describe a key as a manifest declares it: by names, and without a computed expiry date."""
    return describe_record_by_names(record.without_computed_expiry())
