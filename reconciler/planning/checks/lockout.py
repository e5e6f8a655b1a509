"""The guards that stop keyctl from locking itself out by ending the API key that it runs with."""

from collections.abc import Iterator

from reconciler.core.errors import Diagnostic, SourceLocation, warning
from reconciler.model.changes import Change, Forget, NewKey, Replace
from reconciler.model.keys import Settings
from reconciler.model.manifest import DesiredKey
from reconciler.plans.plan import Plan


def check_change(change: Change, key: DesiredKey | None, plan: Plan) -> Iterator[Diagnostic]:
    """Refuse to delete, replace, disable or expire the API key that keyctl authenticates with.

    A change that only narrows that key gets a warning, from `own_keys.py`.
    """
    verb = _how_change_ends_running_key(change, plan)
    if verb:
        location = key.location_of() if key else None
        yield _lockout_diagnostic(_describe_refusal(change, verb, plan), location, plan)


def ends_running_key(change: Change, plan: Plan) -> bool:
    """Return whether a change ends the API key that keyctl authenticates with."""
    return _how_change_ends_running_key(change, plan) is not None


def _how_change_ends_running_key(change: Change, plan: Plan) -> str | None:
    """Return a verb, such as "delete", for how a change stops the key that keyctl is running with.

    Return None if the change is to another key, or leaves the running key working.
    """
    if change.before is None or change.before.id not in plan.live.running_key_ids:
        return None
    if isinstance(change, Forget):
        return None  # keyctl only stops managing the key, which keeps working.
    if _is_rotation_that_keeps_old_key(change):
        return None
    return _how_change_ends_key(change, change.before.settings)


def _is_rotation_that_keeps_old_key(change: Change) -> bool:
    """Return whether a change replaces a key, but leaves the old key working for a while.

    That time is the overlap. If keyctl itself runs with the old key, the overlap starts only once a
    later run has logged in with the new key.
    """
    if not isinstance(change, Replace) or not change.overlap:
        return False
    # `state: disabled` in the manifest applies to the old key as well as to the new key.
    disables_both_keys = not change.after.settings.enabled
    return not disables_both_keys


def _how_change_ends_key(change: Change, before: Settings) -> str | None:
    """Return a verb, such as "disable", for how a change stops a key from working, or else None.

    `before` has the key's settings before the change.
    """
    if change.after is None:  # No key is left afterwards.
        return str(change.action)  # Such as "delete".
    if isinstance(change, NewKey):  # A new key takes over, and the existing key is then deleted.
        return str(change.action)  # Such as "replace".

    after = change.after.settings
    if before.enabled and not after.enabled:
        return "disable"
    if before.expires_later_than(after):
        return "expire"  # The change brings the expiry forward.
    return None


def _describe_refusal(change: Change, verb: str, plan: Plan) -> str:
    """Say that keyctl will not end the API key that it runs with, and what to do instead."""
    refusal = (
        ("after the merge, keyctl will refuse")
        if plan.options.kind.is_pipeline_preview
        else "refusing"
    )
    remedy = "Run keyctl with another API key to apply this change"
    if isinstance(change, Replace):
        remedy += ", or rotate the key with a `rotation.overlap`"
    return f"{change.handle}: {refusal} to {verb} {_describe_running_key(plan)}. {remedy}."


def check_interrupted_creates(plan: Plan) -> Iterator[Diagnostic]:
    """Refuse to clean up after an interrupted run if that may delete keyctl's own API key.

    An interrupted run can leave behind a key whose secret it had already delivered, and keyctl may
    now be authenticating with that key. The cleanup may delete the key, and so lock keyctl out.
    """
    handles_by_leftover_key_id = _leftover_keys_at_risk(plan)
    handles_with_overlap = {change.handle for change in plan.new_keys if change.overlap}

    for key_id in sorted(plan.live.running_key_ids):  # What keyctl authenticates with.
        handle = handles_by_leftover_key_id.get(key_id)
        if handle is None:
            continue  # The cleanup does not touch this key.
        if handle in handles_with_overlap:
            continue  # An overlap keeps this key working until keyctl has logged in with a new key.
        message = (
            f"{handle}: cleaning up after an interrupted create may delete "
            f"{_describe_running_key(plan)}. Run keyctl with another API key to apply this change."
        )
        yield _lockout_diagnostic(message, location=None, plan=plan).for_handles(handle)


def _leftover_keys_at_risk(plan: Plan) -> dict[str, str]:
    """Find the keys that interrupted runs left behind, and that this plan may delete.

    The result maps each key's ID to its handle, which is its name in the manifest.
    """
    handles_by_key_id = {}

    # Each recovery cleans up after one interrupted create, and may delete the key that it made.
    for recovery in plan.recoveries:
        if recovery.key_id is not None:
            handles_by_key_id[recovery.key_id] = recovery.create.handle

    # A key whose secret was only partly stored is kept on standby until a new key replaces it.
    handles_getting_new_key = [change.handle for change in plan.new_keys]
    for handle in handles_getting_new_key:
        for standby_key in plan.prior[handle].standby_keys:
            handles_by_key_id[standby_key.id] = handle
    return handles_by_key_id


def _describe_running_key(plan: Plan) -> str:
    if plan.options.kind.is_pipeline_preview:
        return "the key that the pipeline's apply job runs with"
    return "the key that keyctl is running with"


def _lockout_diagnostic(message: str, location: SourceLocation | None, plan: Plan) -> Diagnostic:
    """Report a lockout as an error, or only as a warning in the preview of a pull request.

    By the time of the merge, another key may be the one that applies.
    """
    if plan.options.kind.is_pipeline_preview:
        return warning(message, location)
    return Diagnostic(message, location)
