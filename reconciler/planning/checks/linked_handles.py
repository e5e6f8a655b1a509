"""The guards for two handles whose changes concern one live key. See `plans/links.py`."""

from collections.abc import Iterator

from reconciler.core.errors import Diagnostic, warning
from reconciler.model.manifest import Manifest
from reconciler.plans.links import Link, LinkField, LinkOrder
from reconciler.plans.plan import Plan


def check_links(plan: Plan, manifest: Manifest) -> Iterator[Diagnostic]:
    """Yield errors and warnings if renaming a manifest entry could lose or duplicate its key.

    If the user renames the entry `etl` to `etl2`, keyctl plans to delete one key and create
    another. A "link" pairs the two names (handles), and says which field gave the rename away.
    """
    for link in plan.links:
        yield from _warn_if_delete_comes_first(plan, link, manifest)

        have_same_credential = link.field is LinkField.HASH_DATA
        if have_same_credential:
            yield from _require_delete_and_create_together(plan, link)
        elif not _is_still_listed_in_manifest(manifest, link.old_handle):
            # With different credentials, only the delete is dangerous.
            yield from _check_delete_of_old_key(plan, link, manifest)


def _is_still_listed_in_manifest(manifest: Manifest, handle: str) -> bool:
    """Return whether the manifest lets the key named `handle` go on existing."""
    # `forget` lists the keys that keyctl stops managing, but does not delete.
    return handle in manifest.keys or handle in manifest.forget


def _require_delete_and_create_together(plan: Plan, link: Link) -> Iterator[Diagnostic]:
    """Refuse a run that changes only one of two manifest entries with the same credential."""
    # If only the old entry's key were deleted, the credential would stop working.
    yield from _require_both_in_same_run(plan, link, link.old_handle, other=link.new_handle)
    # If only the new entry's key were created, two keys would have the same credential.
    yield from _require_both_in_same_run(plan, link, link.new_handle, other=link.old_handle)


def _check_delete_of_old_key(plan: Plan, link: Link, manifest: Manifest) -> Iterator[Diagnostic]:
    """Yield an error if the plan deletes a key that a renamed manifest entry still depends on.

    The caller has found that the entry `link.old_handle` was removed, so its key is to be deleted,
    and that the entry `link.new_handle` seems to take its place. If the new entry's `importId`
    names that very key, the key must stay. Otherwise the key may go, but only in a run that also
    applies the new entry, so that its users are left with a key.
    """
    new_entry_imports_old_key = link.field is LinkField.IMPORT_ID
    if new_entry_imports_old_key:
        yield from _refuse_delete_of_imported_key(plan, link, manifest)
    else:
        yield from _require_both_in_same_run(plan, link, link.old_handle, other=link.new_handle)


def _plans_routine_delete(plan: Plan, removed_handle: str) -> bool:
    """Return whether a plan deletes the key of a removed manifest entry, and could do so later.

    The only work on a removed entry is to delete its keys. An urgent delete, as of a leaked key,
    does not count.
    """
    return plan.has_work_that_can_wait(removed_handle)


def _warn_if_delete_comes_first(plan: Plan, link: Link, manifest: Manifest) -> Iterator[Diagnostic]:
    """Warn that renaming a manifest entry will stop its credential from working for a while.

    Without `movedFrom`, the rename deletes the key and creates another. If both have the same
    credential (`hashData`), the delete must come first, since two keys cannot share a credential.
    `link` has the entry's old and new names (handles).
    """
    if link.order is not LinkOrder.DELETE_FIRST:
        return
    creates_new_key = any(change.handle == link.new_handle for change in plan.new_keys)
    if not creates_new_key:
        return
    if not _plans_routine_delete(plan, link.old_handle):
        return

    message = (
        f"{link.new_handle}: keyctl must delete the key of {link.old_handle} first, because both "
        "have the same `hashData`. That credential does not work until the create succeeds. To "
        f"keep the key instead, use `movedFrom: {link.old_handle}`."
    )
    location = manifest.keys[link.new_handle].location_of("hashData")
    yield warning(message, location).for_handles(link.new_handle)


def _refuse_delete_of_imported_key(
    plan: Plan, link: Link, manifest: Manifest
) -> Iterator[Diagnostic]:
    """Yield an error if the plan deletes a key that another manifest entry asks to import.

    The caller has found that the entry `link.old_handle` was removed, and that the entry
    `link.new_handle` names the removed entry's key in its `importId`.
    """
    if not _plans_routine_delete(plan, link.old_handle):
        return  # An urgent delete, as of a leaked key, must go ahead in spite of the import.

    message = (
        f"{link.old_handle}: keyctl does not delete its key, because the `importId` of "
        f"{link.new_handle} names that key. To keep the key under another handle, use "
        f"`movedFrom: {link.old_handle}`. To delete the key, remove that `importId`."
    )
    location = manifest.keys[link.new_handle].location_of("importId")
    yield Diagnostic(message, location).for_handles(link.old_handle)


def _require_both_in_same_run(
    plan: Plan, link: Link, handle: str, *, other: str
) -> Iterator[Diagnostic]:
    """Yield an error if a run applies only one half of the rename of a manifest entry.

    Say the user renames `etl` (`handle`) to `etl2` (`other`), and then runs with `--target etl`.
    That would delete the old key and create no new key.
    """
    if plan.options.covers(other):
        return  # The run includes both entries.
    if not plan.has_work_that_can_wait(handle):
        return  # Urgent work, as after a leak, is never blocked.

    message = (
        f"{handle}: its changes must be applied together with those of {other}, because "
        f"{link.describe()}. Make a plan that includes both handles."
    )
    yield Diagnostic(message).for_handles(handle)
