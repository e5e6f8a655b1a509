"""The changes for a handle that the manifest no longer declares."""

from collections.abc import Iterator

from reconciler.core.errors import Diagnostic, warning
from reconciler.model.changes import Change, Delete, DeleteOld, Forget, Reason
from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import Cause
from reconciler.model.prior import PriorState


def plan_deletes(
    handle: str, prior: PriorState, live: LiveOrganization, reason: Reason
) -> Iterator[Change]:
    ring = prior[handle]
    yield from (DeleteOld(handle, old.record, None, reason) for old in ring.old_keys)
    if ring.current:
        is_live = ring.current.id in live.keys
        yield Delete(handle, ring.current, None, reason if is_live else Reason.ALREADY_GONE)


def plan_forget(
    handle: str, prior: PriorState, live: LiveOrganization
) -> tuple[list[Change], list[Diagnostic]]:
    """An old key that is revoked is not left behind."""
    ring, found = prior[handle], []
    if ring.cause is Cause.REPLACE or (ring.pending_create and ring.pending_create.may_be_in_use):
        work = "--replace" if ring.cause is Cause.REPLACE else "create"
        message = (
            f"forget: {handle} has an interrupted {work}, whose key may be in use. Apply with its "
            "block first, and then forget it."
        )
        found.append(Diagnostic(message).for_handles(handle))
    old = [each.record for each in ring.old_keys if each.cause is not Cause.REPLACE]
    for record in old:
        if record.settings.is_usable(live.now) and record.settings.expire_at is None:
            message = (
                f"forget: the old key {record.id} of {handle} has no end, and nothing will give it "
                "one. Delete it in the console once nothing uses it."
            )
            found.append(warning(message))
    kept = [*filter(None, [ring.current]), *old]
    if not kept:
        return [], found
    return [Forget(handle, kept[0], None, Reason.FORGOTTEN, other_keys=tuple(kept[1:]))], found
