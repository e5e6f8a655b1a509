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
    return _is_declared_rotation(change, key) or _resumes_allowed_replacement(change)


def _is_declared_rotation(change: Replace, key: DesiredKey | None) -> bool:
    """Return whether replacing a key is a routine rotation, which `preventDestroy` allows.

    For that, the key's entry in the manifest (`key`) must have a `rotation` block.
    """
    if change.reason is Reason.ON_DEMAND:
        return False  # The user ran `--replace`, which deletes the old key at once.
    if change.before.hash_data_summary is not None:
        return False  # keyctl cannot rotate a key whose owner supplies the credential (`hashData`).
    return key is not None and key.rotation is not None


def _resumes_allowed_replacement(change: Replace) -> bool:
    """Return whether a change only finishes a replacement that `preventDestroy` already allowed.

    An earlier run began that replacement, and was interrupted.
    """
    is_resumed = change.reason in (Reason.INTERRUPTED, Reason.UNCLEAR_DELIVERY)
    if not is_resumed:
        return False
    if not change.before.has_same_destinations(change.after):
        return False  # The secret now goes somewhere else, which the earlier run did not check.

    # If the key was protected back then, the earlier run has passed the same check already.
    return change.before.prevent_destroy


def check_interrupted_creates(plan: Plan, keys: Mapping[str, DesiredKey]) -> Iterator[Diagnostic]:
    """Yield an error for each half-created key with `preventDestroy` that an apply would delete.

    For example, a run hands out a new key's secret and is interrupted. Someone then removes the key
    from the manifest (`keys`). The next apply would delete it, though the plan lists no delete.
    """
    for recovery in plan.recoveries:
        create = recovery.create
        if create.handle in keys:
            continue  # The manifest still declares the key.
        was_replacing_older_key = plan.prior[create.handle].current is not None
        if was_replacing_older_key:
            continue  # The plan shows what happens to the older key, so that change gets checked.

        may_be_in_use = create.may_be_in_use and recovery.key_id in plan.live.keys
        if may_be_in_use and create.record.prevent_destroy:
            yield _protection_error(create.handle, Action.DELETE).for_handles(create.handle)


def _protection_error(handle: str, action: Action, key: DesiredKey | None = None) -> Diagnostic:
    return Diagnostic(
        f"{handle} has `preventDestroy`, but this plan would {action} it. To allow that, first "
        "declare the key with `preventDestroy: false`, and apply only that edit.",
        key.location_of("preventDestroy") if key else None,
    )
