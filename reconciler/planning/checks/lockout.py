"""The guards that stop keyctl from locking itself out by ending the API key that it runs with."""

from collections.abc import Iterator

from reconciler.core.errors import Diagnostic, SourceLocation, warning
from reconciler.model import addresses
from reconciler.model.changes import Change, Forget, NewKey, Replace
from reconciler.model.keys import Settings
from reconciler.model.manifest import DesiredKey
from reconciler.plans.plan import Plan


def check_change(change: Change, key: DesiredKey | None, plan: Plan) -> Iterator[Diagnostic]:
    """Refuse a change that ends the API key that keyctl runs with, and warn if it narrows it."""
    if change.before is None or change.before.id not in plan.live.running_key_ids:
        return
    if _is_safe_for_running_key(change):
        return

    location = key.location_of() if key else None
    verb = _how_change_ends_key(change, change.before.settings)
    if verb:
        yield _lockout_diagnostic(_describe_refusal(change, verb, plan), location, plan)
    elif change.after and _loses_access(change.before.settings, change.after.settings):
        running_key = _describe_running_key(plan)
        message = f"{change.handle}: this narrows {running_key}, and may lock keyctl out."
        yield warning(message, location)


def _is_safe_for_running_key(change: Change) -> bool:
    """Return whether this kind of change leaves the API key that keyctl runs with working."""
    if isinstance(change, Forget):
        return True

    # In a rotation with an overlap, the old key gets its expiry only from a run that has
    # authenticated with the new key.
    if isinstance(change, Replace) and change.overlap:
        return change.after.settings.enabled
    return False


def _how_change_ends_key(change: Change, before: Settings) -> str | None:
    """Return the verb for how a change ends its key, such as "disable", or None if it does not."""
    if change.after is None or isinstance(change, NewKey):
        return str(change.action)

    after = change.after.settings
    if before.enabled and not after.enabled:
        return "disable"
    if before.expires_later_than(after):
        return "expire"
    return None


def _loses_access(before: Settings, after: Settings) -> bool:
    """Return whether a key loses any role, or any address that it could be used from."""
    lost_roles = before.roles - after.roles
    lost_sources = addresses.sources_outside(before.access_list, after.access_list)
    return bool(lost_roles or lost_sources)


def _describe_refusal(change: Change, verb: str, plan: Plan) -> str:
    """Say that keyctl will not end the API key that it runs with, and what to do instead."""
    refusal = "the merge will refuse" if plan.options.kind.is_pipeline_preview else "refusing"
    remedy = "Apply this with another key"
    if isinstance(change, Replace):
        remedy += ", or rotate it with an overlap"
    return f"{change.handle}: {refusal} to {verb} {_describe_running_key(plan)}. {remedy}."


def check_recoveries(plan: Plan) -> Iterator[Diagnostic]:
    """Refuse to recover an interrupted create if that may end the API key that keyctl runs with."""
    handles_by_endangered_id = _keys_that_recovery_may_end(plan)
    # If the handle's new key has an overlap, the running key works until its successor is used.
    handles_with_overlap = {change.handle for change in plan.new_keys if change.overlap}

    for key_id in sorted(plan.live.running_key_ids):
        handle = handles_by_endangered_id.get(key_id)
        if handle is None or handle in handles_with_overlap:
            continue
        message = (
            f"{handle}: recovering an interrupted create may retire "
            f"{_describe_running_key(plan)}. Apply this with another key."
        )
        yield _lockout_diagnostic(message, location=None, plan=plan).for_handles(handle)


def _keys_that_recovery_may_end(plan: Plan) -> dict[str, str]:
    """Map the ID of each key that an interrupted create left, and this plan may end, to its handle.

    Those are the keys of the plan's recoveries, and the standby keys of each handle that gets a
    new key. A standby key is kept only because a destination may hold its secret.
    """
    handles_by_key_id = {}
    for recovery in plan.recoveries:
        if recovery.key_id is not None:
            handles_by_key_id[recovery.key_id] = recovery.create.handle

    for change in plan.new_keys:
        for standby_key in plan.prior[change.handle].standby_keys:
            handles_by_key_id[standby_key.id] = change.handle
    return handles_by_key_id


def warn_about_planning_key(plan: Plan, key_ids: frozenset[str]) -> Iterator[Diagnostic]:
    """Warn, before a merge, if the plan ends the API key that the pipeline's plan job runs with.

    `key_ids` are the keys that this job may be running with.
    """
    # The key that applies the merge has a guard of its own.
    planning_key_ids = key_ids - plan.live.running_key_ids
    for change in plan.changes:
        if change.before is None or change.before.id not in planning_key_ids:
            continue

        replaces_at_once = isinstance(change, Replace) and not change.overlap
        if change.revokes or replaces_at_once:
            yield warning(
                f"{change.handle}: this ends the key that plans and checks run with. Give those "
                "jobs another key first."
            )


def _describe_running_key(plan: Plan) -> str:
    if plan.options.kind.is_pipeline_preview:
        return "the key that applies"
    return "the key that keyctl is running with"


def _lockout_diagnostic(message: str, location: SourceLocation | None, plan: Plan) -> Diagnostic:
    """Report a lockout as an error, or only as a warning in the preview of a pull request.

    By the time of the merge, another key may be the one that applies.
    """
    if plan.options.kind.is_pipeline_preview:
        return warning(message, location)
    return Diagnostic(message, location)
