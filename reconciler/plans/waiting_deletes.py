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
    handle = work.create.handle if isinstance(work, Recovery) else work.handle
    renames = _renames_that_create_a_key(handle, plan)
    if not renames or not _deletes_key_that_may_still_be_needed(work, plan):
        return []
    if any(rename.order is LinkOrder.DELETE_FIRST for rename in renames):
        return []  # The new key reuses the old key's credential, so the two cannot exist at once.
    return [rename.new_handle for rename in renames if rename.order is LinkOrder.CREATE_FIRST]


def _renames_that_create_a_key(old_handle: str, plan: Plan) -> list[Link]:
    """Return the renames of a manifest entry for which the plan creates a key under the new name.

    If a user renames entry `a` to `b` without saying so in `movedFrom`, the plan deletes key `a`
    and creates key `b`. A `Link` records that `a` and `b` belong together.
    """
    renames = [link for link in plan.links if link.old_handle == old_handle]
    if not renames:
        return []
    handles_with_new_key = {change.handle for change in plan.new_keys}
    return [rename for rename in renames if rename.new_handle in handles_with_new_key]


def _deletes_key_that_may_still_be_needed(work: Change | Recovery, plan: Plan) -> bool:
    """Return whether `work` is a routine delete of a key that applications may still be using.

    Say a user renames the manifest entry `a` to `b`. keyctl sees `a` as removed and deletes its
    keys, and sees `b` as new and creates a key for it. Until that new key exists, applications may
    depend on a key of `a`: either one that an interrupted run left behind, or a regular one.
    """
    if isinstance(work, Recovery):  # A recovery deletes a key that an interrupted run left behind.
        someone_may_have_secret = work.create.may_be_in_use
        return someone_may_have_secret and _api_accepts_key(work.key_id, plan)
    return _deletes_working_key_of_removed_entry(work, plan)


def _deletes_working_key_of_removed_entry(change: Change, plan: Plan) -> bool:
    """Return whether a change deletes a working key just because its entry has left the manifest.

    Such a delete can wait. A delete for another reason, such as a leak, may be urgent.
    """
    if not isinstance(change, Delete | DeleteOld):  # These delete a current key or a replaced key.
        return False
    entry_left_manifest = change.reason is Reason.UNDECLARED
    return entry_left_manifest and _api_accepts_key(change.before.id, plan)


def _api_accepts_key(key_id: str | None, plan: Plan) -> bool:
    """Return whether a key exists, and the API would accept it."""
    if key_id is None or key_id not in plan.live.keys:
        return False
    return plan.live.keys[key_id].settings.is_usable(plan.live.now)
