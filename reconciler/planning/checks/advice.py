"""Warnings about what a plan allows, but the user probably does not intend."""

from collections.abc import Iterator, Mapping

from reconciler.core.errors import Diagnostic, warning
from reconciler.model.changes import OldKeyChange
from reconciler.model.lifecycle import Phase
from reconciler.model.manifest import DesiredKey
from reconciler.planning.checks import renames
from reconciler.plans.plan import Plan


def warn_about_likely_mistakes(plan: Plan, keys: Mapping[str, DesiredKey]) -> Iterator[Diagnostic]:
    """Warn about things that the plan allows, but that the user probably does not intend."""
    handles_changing_current_key = {
        change.handle for change in plan.changes if not isinstance(change, OldKeyChange)
    }
    for handle, key in keys.items():
        yield from _warn_about_empty_access_list(key)
        yield from _warn_if_running_with_replaced_key(plan, key)

        # If the plan changes the current key, the user may be dealing with its expiry already.
        if handle not in handles_changing_current_key and _needs_expiry_warning(plan, key):
            yield warning(_describe_expired_key(handle, key), key.location_of())

    yield from renames.suggest_moved_from(plan, keys)


def _describe_expired_key(handle: str, key: DesiredKey) -> str:
    """Say that a key has expired, and how to get a working key again."""
    if key.expire_at:
        # The manifest has a fixed date, so a replacement would be expired too.
        return f"{handle} has expired. If it is still needed, set a later `expireAt`."
    return f"{handle} has expired. Give the key a later expiry in the manifest, or replace the key."


def _warn_about_empty_access_list(key: DesiredKey) -> Iterator[Diagnostic]:
    """Warn about a key that nobody can use, because its IP access list is empty."""
    if not key.access_list:
        message = f"{key.handle}: the empty `ipAccessList` denies all addresses."
        yield warning(message, key.location_of("ipAccessList"))


def _warn_if_running_with_replaced_key(plan: Plan, key: DesiredKey) -> Iterator[Diagnostic]:
    """Warn if keyctl's own API key was rotated, but this run still authenticates with the old key.

    To avoid locking itself out, keyctl sets no end date on the old key until a run has used the new
    key. So the rotation cannot finish until keyctl is given the new secret.
    """
    runs_with_replaced_key = any(
        old_key.phase is Phase.AWAITING_SUCCESSOR and old_key.id in plan.live.running_key_ids
        for old_key in plan.prior[key.handle].old_keys
    )
    if runs_with_replaced_key:
        message = (
            f"{key.handle}: this key was rotated, but keyctl still runs with the old key. The "
            "rotation cannot finish until a run authenticates with the new key. "
            f"{plan.advisor.how_to_switch_own_key(key.handle)}"
        )
        yield warning(message, key.location_of("secret"))


def _needs_expiry_warning(plan: Plan, key: DesiredKey) -> bool:
    """Return whether to warn the user that a key has expired."""
    current = plan.prior[key.handle].current
    if current is None or not current.settings.is_expired(plan.live.now):
        return False
    if current.cut_off:
        return False  # Someone stopped the key on purpose, for example in the console.

    # Avoid a second warning: `policy.warn_about_fixed_expiry` already reports a key that rotates on
    # a schedule and whose `expireAt` in the manifest has passed.
    manifest_date_has_passed = key.is_past_expiry(plan.live.now)
    rotates_on_schedule = bool(key.schedule.every)
    return not (manifest_date_has_passed and rotates_on_schedule)
