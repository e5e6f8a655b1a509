"""The guard for `preventDestroy`: a protected key may be rotated, but not otherwise ended."""

from collections.abc import Iterator, Mapping

from reconciler.core.errors import Diagnostic
from reconciler.model.changes import Action, Change, Delete, Reason, Replace
from reconciler.model.manifest import DesiredKey
from reconciler.plans.plan import Plan


def check_change(change: Change, key: DesiredKey | None, plan: Plan) -> Iterator[Diagnostic]:
    """Refuse to delete or replace a key that has `preventDestroy`, except by a rotation.

    `key` is the key's entry in the manifest, or None if the manifest no longer has one.
    """
    if not isinstance(change, Delete | Replace):
        return
    if change.before.id not in plan.live.keys:
        return  # The key is gone already.

    protected_in_state = change.before.prevent_destroy
    protected_in_manifest = key is not None and key.prevent_destroy
    if not protected_in_state and not protected_in_manifest:
        return
    if isinstance(change, Replace) and _may_replace_protected_key(change, key):
        return
    yield _protection_error(change.handle, change.action, key)


def _may_replace_protected_key(change: Replace, key: DesiredKey | None) -> bool:
    """Return whether a key may be replaced even though it has `preventDestroy`.

    A rotation that the manifest declares is allowed. So is finishing a replacement that was allowed
    when it began.
    """
    if change.reason is Reason.REPLACE_UNFINISHED:
        return True  # An earlier `--replace` began before the key was protected.
    return _is_declared_rotation(change, key) or _resumes_allowed_rotation(change)


def _is_declared_rotation(change: Replace, key: DesiredKey | None) -> bool:
    """Return whether replacing a key is a routine rotation, which `preventDestroy` allows.

    For that, the key's entry in the manifest (`key`) must have a `rotation` block.
    """
    if change.reason is Reason.ON_DEMAND:
        return False  # The user ran `--replace`, which deletes the old key at once.
    if change.before.hash_data_summary is not None:
        return False  # keyctl cannot rotate a key whose owner supplies the credential (`hashData`).
    return key is not None and key.rotation is not None


def _resumes_allowed_rotation(change: Replace) -> bool:
    """Return whether a replacement only finishes an interrupted rotation of a protected key.

    `preventDestroy` protects a key from being deleted or replaced, but allows a rotation.
    """
    # Both reasons mean that an earlier run began to replace the key, and did not finish.
    is_resumed = change.reason in (Reason.INTERRUPTED, Reason.UNCLEAR_DELIVERY)
    if not is_resumed:
        return False
    if not change.before.has_same_destinations(change.after):
        return False  # Sending the secret somewhere else is more than finishing the rotation.

    # If the state already has the key as protected, the interrupted replacement must have been a
    # rotation, since keyctl would have refused to begin any other kind.
    return change.before.prevent_destroy


def check_interrupted_creates(plan: Plan, keys: Mapping[str, DesiredKey]) -> Iterator[Diagnostic]:
    """Refuse to delete a half-created key that has `preventDestroy` and may already be in use.

    A run can be interrupted after it delivers a new key's secret. If someone then removes the key
    from the manifest, the next apply deletes the key while it cleans up. The plan lists no delete
    for that cleanup, so the usual `preventDestroy` check would miss it.
    """
    for recovery in plan.recoveries:
        create = recovery.create
        if create.handle in keys:
            continue  # The manifest still declares the key.
        if plan.prior[create.handle].current:
            continue  # The create was replacing a key, and the usual check covers that key.

        may_be_in_use = create.may_be_in_use and recovery.key_id in plan.live.keys
        if may_be_in_use and create.record.prevent_destroy:
            error = _protection_error(create.handle, Action.DELETE, key=None)
            yield error.for_handles(create.handle)


def _protection_error(handle: str, action: Action, key: DesiredKey | None) -> Diagnostic:
    return Diagnostic(
        f"{handle} has `preventDestroy`, but this plan would {action} it. To allow that, first "
        "declare the key with `preventDestroy: false`, and apply only that edit.",
        key.location_of("preventDestroy") if key else None,
    )
