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
    return _is_declared_rotation(change, key) or _resumes_permitted_replacement(change)


def _is_declared_rotation(change: Replace, key: DesiredKey | None) -> bool:
    """Return whether replacing a key is a routine rotation, which `preventDestroy` allows.

    For that, the key's entry in the manifest (`key`) must have a `rotation` block.
    """
    if change.reason is Reason.ON_DEMAND:
        return False  # The user ran `--replace`, which deletes the old key at once.
    if change.before.hash_data_summary is not None:
        return False  # keyctl cannot rotate a key whose owner supplies the credential (`hashData`).
    return key is not None and key.rotation is not None


def _resumes_permitted_replacement(change: Replace) -> bool:
    """Return whether a change only finishes a replacement that `preventDestroy` already allowed.

    Say a run checks that a protected key may be rotated, begins the rotation, and is interrupted.
    The next run may finish that rotation without a new check.
    """
    resumes_earlier_run = change.reason in (Reason.INTERRUPTED, Reason.UNCLEAR_DELIVERY)
    if not resumes_earlier_run:
        return False

    # Moving the secret is an edit that asks for a replacement of its own.
    secret_goes_to_same_places = change.before.has_same_destinations(change.after)
    # If the key was not protected then, the earlier run checked nothing.
    was_protected_in_earlier_run = change.before.prevent_destroy
    return secret_goes_to_same_places and was_protected_in_earlier_run


def check_interrupted_creates(plan: Plan, keys: Mapping[str, DesiredKey]) -> Iterator[Diagnostic]:
    """Yield an error for each half-created key with `preventDestroy` that an apply would delete.

    For example, a run hands out a new key's secret and is interrupted. Someone then removes the key
    from the manifest (`keys`). The next apply would delete it, though the plan lists no delete.
    """
    for cleanup in plan.recoveries:  # Each cleans up after one interrupted attempt to create a key.
        attempt = cleanup.create
        handle = attempt.handle
        if handle in keys:
            continue  # The manifest still declares the key.
        has_older_key = plan.prior[handle].current is not None
        if has_older_key:
            continue  # The plan does list a change to that key, and `check_change` guards it.

        may_be_in_use = attempt.may_be_in_use and cleanup.key_id in plan.live.keys
        if may_be_in_use and attempt.record.prevent_destroy:
            yield _protection_error(handle, Action.DELETE).for_handles(handle)


def _protection_error(handle: str, action: Action, key: DesiredKey | None = None) -> Diagnostic:
    return Diagnostic(
        f"{handle} has `preventDestroy`, but this plan would {action} it. To allow that, first "
        "declare the key with `preventDestroy: false`, and apply only that edit.",
        key.location_of("preventDestroy") if key else None,
    )
