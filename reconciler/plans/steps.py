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
from reconciler.plans.digest import changes_covered_by_review, describe_record_by_names, hash_json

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
    """Return one hash for each part of a key's planned changes that a reviewer must approve.

    Say a user edits a key's name and its roles. That gives two hashes, called steps, one for each
    field. `last_applied` has the keys as keyctl last left them, which is where an edit starts from.

    `creates` are interrupted attempts to create this key, which may have left stray keys for keyctl
    to delete. Approving the key's changes approves those deletes too.
    """
    if not changes:
        # There is no change to approve, so deleting the stray keys needs its own approval.
        return _steps_for_deleting_leftover_keys(creates)

    step_hashes = set()
    for change in _changes_needing_approval(changes):
        step_hashes.update(_hash_steps_of(change, organization_id, last_applied))
    return frozenset(step_hashes)


def _changes_needing_approval(changes: Sequence[Change]) -> list[Change]:
    """Return the changes that a reviewer must approve, which are those the manifest asks for.

    Scheduled work needs no approval, and neither does routine work on keys that were replaced.
    """
    without_routine_work = changes_covered_by_review(changes)
    return [change for change in without_routine_work if change.origin is Origin.MANIFEST]


def _hash_steps_of(
    change: Change, organization_id: str | None, last_applied: Mapping[str, KeyRecord]
) -> list[str]:
    """Split a change into steps, and return a hash of each. A review lists the hashes it approves.

    Each edited field is one step. The action, such as "create" or "delete", is another.
    """
    steps = _field_steps(change, last_applied)
    if change.action is not Action.UPDATE:  # An update is fully described by its edited fields.
        steps.append(_action_step(change))

    # Each hash identifies the key too, so that an approval cannot be used for another key.
    key_identity = [organization_id, change.handle, _reviewed_key_id(change)]
    return [_hash_step(subject=key_identity, step=step) for step in steps]


def _steps_for_deleting_leftover_keys(creates: Sequence[UnfinishedCreate]) -> frozenset[str]:
    """Return one hash to approve for each leftover key of an interrupted run that may be in use.

    An apply deletes leftover keys. If nobody can have a key's secret, its delete needs no review.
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


def _action_step(change: Change) -> _Step:
    """Describe a change's action, such as a create, as a list of JSON values.

    Pull requests store a hash of this list to record what a reviewer approved. So the list's layout
    must not change, or the stored hashes would stop matching.
    """
    if isinstance(change, NewKey):
        # If someone has deleted the key, creating it again needs a new review. This flag changes
        # the hash, so that the earlier review does not match.
        was_deleted_outside = change.reason is Reason.DELETED_OUTSIDE
        return [change.action, _describe_in_manifest_terms(change.after), was_deleted_outside]
    if isinstance(change, Move):
        return [change.action, change.old_handle]
    return [change.action, None]  # The other actions have no details.


def _field_steps(change: Change, last_applied: Mapping[str, KeyRecord]) -> list[_Step]:
    """Describe each field that a change edits, as [name, last applied, live, new value].

    A reviewer's approval is stored as a hash of each list, and is valid only while all four items
    stay the same. `last_applied` maps a key's ID to the key as keyctl last left it.
    """
    if change.before is None or change.after is None:
        return []  # Creating or deleting a key edits no field.

    applied_values: Json = {}
    if change.before.id in last_applied:
        applied_values = _describe_in_manifest_terms(last_applied[change.before.id])
    live_values = _describe_in_manifest_terms(change.before)
    new_values = _describe_in_manifest_terms(change.after)

    # Applying an edit changes the last applied value, so an approval cannot be used twice.
    return [
        [field, applied_values.get(field), live_values.get(field), new_values.get(field)]
        for field in change.fields
    ]


def _describe_in_manifest_terms(record: KeyRecord) -> Json:
    """Describe a key as a manifest declares it: by names, and without a computed expiry date."""
    return describe_record_by_names(record.without_computed_expiry())
