"""The parts of a handle's plan that `rotate` and `--no-rotate` carry out."""

from dataclasses import replace

from reconciler.core.text import short_list
from reconciler.model.changes import Action, Change, Origin, Reason
from reconciler.model.keys import LiveOrganization
from reconciler.model.manifest import DesiredKey, Manifest
from reconciler.model.prior import PriorState
from reconciler.planning import old_keys, rotation
from reconciler.planning.diff import Diff
from reconciler.plans.plan import Hold


def without_rotations(diff: Diff) -> list[Change]:
    new_key = diff.new_key
    can_wait = new_key and (new_key.origin is Origin.CLOCK or new_key.reason is Reason.SCHEDULE)
    changes = diff.if_it_stays if can_wait else diff.changes
    return [change for change in changes if change.origin is not Origin.CLOCK]


def only_rotations(
    handle: str, diff: Diff, manifest: Manifest, prior: PriorState, live: LiveOrganization
) -> tuple[list[Change], list[Hold]]:
    """No edit is applied and no drift undone. What is due, and needs either, is held."""
    key, holds = manifest.keys.get(handle), []
    goes_on = diff.new_key and not diff.obstacle
    changes = diff.changes if goes_on else diff.if_it_stays
    changes = [change for change in changes if change.origin is not Origin.MANIFEST]
    settle = f"Review `keyctl plan --target {manifest.declared_handle(handle)}`, and apply it."
    if not goes_on and (prior[handle].owes_new_key or _is_due(handle, key, prior, live)):
        obstacle = diff.obstacle or "only an apply can finish this."
        holds.append(Hold(handle, Action.REPLACE, f"{obstacle} {settle}"))
    for change in [change for change in changes if change.reason is Reason.OVERLAP_ENDED]:
        old = prior[handle].old_key(change.before.id if change.before else "")
        if old and change.origin is Origin.CLOCK and old_keys.was_extended(old, prior, live):
            message = f"its old key {old.id} was given more time outside keyctl. {settle}"
            holds.append(Hold(handle, Action.DELETE, message))
            changes.remove(change)
    return changes, holds


def unproven(handle: str, key_ids: list[str], target: str) -> Hold:
    message = (
        f"only the state says that key {short_list(key_ids)} is its own: the live name or "
        "age differs. "
        f"Review `keyctl plan --target {target}`, and apply it."
    )
    return Hold(handle, Action.UPDATE, message)


def for_review(changes: list[Change]) -> list[Change]:
    """For work that only the state says was approved."""
    return [
        replace(c, origin=Origin.MANIFEST) if c.origin is Origin.EARLIER_RUN else c for c in changes
    ]


def _is_due(handle: str, key: DesiredKey | None, prior: PriorState, live: LiveOrganization) -> bool:
    """By the applied schedule or the declared one, so that an edit of either is not silent."""
    if (current := prior[handle].current) is None or current.pending_merge:
        return False
    if prior.last_applied[current.id].settings.is_expired(live.now) and not current.expire_after:
        return False  # Its `expireAt` has passed, and a successor would have the same.
    schedules = filter(None, (current.schedule, key.schedule if key else None))
    return any(rotation.is_due(s, current.created_at, live.now, early=True) for s in schedules)
