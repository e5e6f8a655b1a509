"""Finds the deletes that must wait until another handle has its new key.

A handle that is renamed without `movedFrom` has its key deleted under the old handle, and gets a
new key under the new handle. If the delete came first and the create failed, no key would work.
"""

from reconciler.model.changes import Change, Delete, DeleteOld, Reason
from reconciler.plans.links import LinkOrder
from reconciler.plans.plan import Plan, Recovery


def handles_awaited_by(work: Change | Recovery, plan: Plan) -> list[str]:
    """Name the new keys that must exist before a step of the plan (`work`) may delete a key.

    Renaming a key's manifest entry (its handle) from `a` to `b` can delete `a` and create `b`. The
    delete then waits for `b`, so that a failed create does not leave the user without a key.
    """
    handle = work.create.handle if isinstance(work, Recovery) else work.handle
    # A link pairs the handle under which a key is recorded with the handle that now declares it.
    renames = [link for link in plan.links if link.old_handle == handle]
    if not renames or not _deletes_key_that_may_be_in_use(work, plan):
        return []  # Only the delete in a rename waits, and only if the key may be in use.

    # Wait only for keys that this plan really creates.
    handles_with_new_key = {change.handle for change in plan.new_keys}
    renames = [rename for rename in renames if rename.new_handle in handles_with_new_key]
    if any(rename.order is LinkOrder.DELETE_FIRST for rename in renames):
        return []  # The new key reuses the old key's credential, so the two cannot exist at once.
    return [rename.new_handle for rename in renames if rename.order is LinkOrder.CREATE_FIRST]


def _deletes_key_that_may_be_in_use(work: Change | Recovery, plan: Plan) -> bool:
    """Return whether a step of the plan (`work`) deletes a key that applications may still use.

    The caller asks this about a renamed manifest entry, to delay the delete until a new key exists.
    """
    if isinstance(work, Recovery):
        # A recovery deletes the key that an interrupted run left half created.
        return work.create.may_be_in_use and _works(work.key_id, plan)
    if not isinstance(work, Delete | DeleteOld):
        return False

    was_removed_from_manifest = work.reason is Reason.UNDECLARED
    # A delete for another reason, such as a leak, must not be delayed, so it never counts.
    return was_removed_from_manifest and _works(work.before.id, plan)


def _works(key_id: str | None, plan: Plan) -> bool:
    """Return whether a key exists, and the API would accept it."""
    if key_id is None or key_id not in plan.live.keys:
        return False
    return plan.live.keys[key_id].settings.is_usable(plan.live.now)
