"""Finds the deletes that must wait until another handle has its new key.

A handle that is renamed without `movedFrom` has its key deleted under the old handle, and gets a
new key under the new handle. If the delete came first and the create failed, no key would work.
"""

from reconciler.model.changes import Change, Delete, DeleteOld, Reason
from reconciler.plans.links import Link, LinkOrder
from reconciler.plans.plan import Plan, Recovery


def handles_awaited_by(work: Change | Recovery, plan: Plan) -> list[str]:
    """Name the manifest entries (handles) whose new keys must exist before `work` deletes a key.

    For example, renaming entry `a` to `b` deletes the key of `a` and creates a key for `b`. The
    delete waits for `b`, so that a failed create does not leave the user without a key.
    """
    renames = _renames_that_create_a_key(work, plan)
    if not renames or not _deletes_key_that_may_be_in_use(work, plan):
        return []
    if any(rename.order is LinkOrder.DELETE_FIRST for rename in renames):
        return []  # The new key reuses the old key's credential, so the two cannot exist at once.
    return [rename.new_handle for rename in renames if rename.order is LinkOrder.CREATE_FIRST]


def _renames_that_create_a_key(work: Change | Recovery, plan: Plan) -> list[Link]:
    """Return the renames of the manifest entry that `work` acts on, if they create a new key.

    `work` is either a planned change, or the clean-up after an interrupted create (a `Recovery`).
    """
    handle = work.create.handle if isinstance(work, Recovery) else work.handle
    renames = [link for link in plan.links if link.old_handle == handle]
    if not renames:
        return []
    handles_with_new_key = {change.handle for change in plan.new_keys}
    return [rename for rename in renames if rename.new_handle in handles_with_new_key]


def _deletes_key_that_may_be_in_use(work: Change | Recovery, plan: Plan) -> bool:
    """Return whether `work` makes a non-urgent delete of a key that applications may still use."""
    if isinstance(work, Recovery):  # The work cleans up a key that an interrupted run left behind.
        return work.create.may_be_in_use and _api_accepts_key(work.key_id, plan)
    if not isinstance(work, Delete | DeleteOld):
        return False

    # Count only a key whose name has left the manifest. Other deletes may be urgent, as in a leak.
    name_left_manifest = work.reason is Reason.UNDECLARED
    return name_left_manifest and _api_accepts_key(work.before.id, plan)


def _api_accepts_key(key_id: str | None, plan: Plan) -> bool:
    """Return whether a key exists, and the API would accept it."""
    if key_id is None or key_id not in plan.live.keys:
        return False
    return plan.live.keys[key_id].settings.is_usable(plan.live.now)
