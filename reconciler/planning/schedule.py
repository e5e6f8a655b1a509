"""`keyctl rotate`, for one handle: what the clock made due, with no edit and no drift undone."""

from collections.abc import Sequence

from reconciler.core.errors import Diagnostic
from reconciler.model.changes import (
    Action,
    Change,
    DeleteOld,
    NewKey,
    Reason,
    UpdateOld,
)
from reconciler.model.keys import Live
from reconciler.model.lifecycle import Keyring, OldKey
from reconciler.model.plan import Hold
from reconciler.model.record import Record
from reconciler.planning import diff, rotation
from reconciler.planning.diff import Declared


def plan_handle(
    handle: str, ring: Keyring, declared: Declared | None, faults: Sequence[Diagnostic], live: Live
) -> list[Change | Hold]:
    """`faults` are the errors in the handle's block, which matter only if its key is due."""
    steps = [step for old in ring.old if (step := _old_key(handle, ring, old, live))]
    if not (ring.pending or ring.standby or _is_due(ring, declared, live)):
        return steps
    obstacle: str | None
    if declared is None:
        obstacle = "the manifest no longer declares it, and that edit is not applied."
    elif faults:
        obstacle = " ".join(fault.message for fault in faults)
    else:
        new_key = declared.new_key()
        obstacle = _obstacle(ring, declared, new_key)
        if new_key and not obstacle:
            cut = (c for c in declared.old_keys(new_key) if c.reason is Reason.OVERLAP_CUT)
            return [*steps, new_key, *cut]
    return [*steps, Hold(handle, Action.REPLACE, obstacle or "only an apply can finish this.")]


def _is_due(ring: Keyring, declared: Declared | None, live: Live) -> bool:
    """By the applied schedule or the declared one, so that an edit of either is not silent."""
    record = ring.current
    if record is None or (record.settings.expired(live.now) and not record.expire_after):
        return False  # Its `expireAt` has passed, and a successor would have the same.
    schedules = filter(None, (record.schedule, declared.key.schedule if declared else None))
    return any(rotation.is_due(s, record.created_at, live.now, early=True) for s in schedules)


def _obstacle(ring: Keyring, declared: Declared, new_key: NewKey | None) -> str | None:
    handle, recorded, current = declared.key.handle, ring.current, declared.current
    settle = f"Review `keyctl plan --target {handle}`, and apply it."
    begun = ring.pending is not None and _is_as_declared(ring.pending.record, declared.wanted)
    if recorded is None or current is None:
        cause = "it was deleted outside keyctl" if recorded else "its create is not applied"
        return None if begun else f"{cause}. {settle}"
    if new_key and new_key.revives:
        return (
            f"it was {new_key.revives} outside keyctl, and may have leaked. Give it a new "
            "credential with --replace or a new `rotation.trigger`, or declare it as it now is."
        )
    drifted = recorded.settings.differences(current.settings)
    drifted += ["queryEndpoints"] if recorded.bindings != current.bindings else []
    if begun and (current.cut_off or not drifted):
        return None  # An apply has begun this very replacement.
    pending = list(declared.in_place(current).fields)
    if undone := [name for name in pending if name in drifted]:
        return f"its {', '.join(undone)} changed outside keyctl. {settle}"
    return (
        f"the manifest's edit of its {', '.join(pending)} is not applied. {settle}"
        if pending
        else None
    )


def _is_as_declared(begun: Record, wanted: Record) -> bool:
    expire_at = None if wanted.expire_after else begun.settings.expire_at
    settings = begun.settings._replace(expire_at=expire_at)
    planned = begun._replace(id="", created_at=None, settings=settings, receipt=None)
    return planned._replace(schedule=begun.schedule or wanted.schedule) == wanted


def _old_key(handle: str, ring: Keyring, old: OldKey, live: Live) -> Change | Hold | None:
    before, successor = Record(old.id, live.keys[old.id].settings), ring.current
    change = diff.retirement(handle, ring, old, successor or before, live)
    extended = before.settings.outlasts(old.settings)
    if isinstance(change, DeleteOld) and extended and before.settings.works(live.now):
        message = f"its old key {old.id} was given more time outside keyctl. An apply deletes it."
        return Hold(handle, Action.DELETE, message)
    if change or not (old.until and successor) or before.settings != old.settings:
        return change
    left = rotation.retired(old.settings, successor.settings, old.until, live.now)
    if not old.settings.outlasts(left):
        return None
    return UpdateOld(handle, before, before._replace(settings=left), Reason.UNFINISHED)
