"""The guards for two handles whose changes concern one live key. See `plans/links.py`."""

from collections.abc import Iterator

from reconciler.core.errors import Diagnostic, warning
from reconciler.model.manifest import Manifest
from reconciler.plans.links import Link, LinkField, LinkOrder
from reconciler.plans.plan import Plan


def check_links(plan: Plan, manifest: Manifest) -> Iterator[Diagnostic]:
    """Refuse work that would lose or duplicate a key which is passing to another handle.

    Each link is a pair of handles, of which the new one declares the key that the old one has.
    """
    for link in plan.links:
        yield from _warn_if_delete_comes_first(plan, link, manifest)

        if link.field is LinkField.HASH_DATA:
            # One handle alone would either end the credential, or give it to two keys at once.
            yield from _require_other_handle(plan, link, link.old_handle, other=link.new_handle)
            yield from _require_other_handle(plan, link, link.new_handle, other=link.old_handle)
            continue

        if link.old_handle in manifest.keys or link.old_handle in manifest.forget:
            continue  # The old handle's key is not deleted, so it cannot be lost.

        if link.field is LinkField.IMPORT_ID:
            yield from _refuse_delete_of_imported_key(plan, link, manifest)
        else:
            yield from _require_other_handle(plan, link, link.old_handle, other=link.new_handle)


def _warn_if_delete_comes_first(plan: Plan, link: Link, manifest: Manifest) -> Iterator[Diagnostic]:
    """Warn of the outage in a rename that deletes a key, and creates it with the same `hashData`.

    Two keys cannot have one credential, so this delete cannot wait for the create.
    """
    if link.order is not LinkOrder.DELETE_FIRST:
        return
    creates_key = any(change.handle == link.new_handle for change in plan.new_keys)
    if not creates_key or not plan.has_work_that_can_wait(link.old_handle):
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
    """Refuse to delete a removed handle's key while another block names that key in `importId`."""
    if not plan.has_work_that_can_wait(link.old_handle):
        return

    message = (
        f"{link.old_handle}: keyctl does not delete its key, because the `importId` of "
        f"{link.new_handle} names that key. To keep the key under another handle, use "
        f"`movedFrom: {link.old_handle}`. To delete the key, remove that `importId`."
    )
    location = manifest.keys[link.new_handle].location_of("importId")
    yield Diagnostic(message, location).for_handles(link.old_handle)


def _require_other_handle(
    plan: Plan, link: Link, handle: str, *, other: str
) -> Iterator[Diagnostic]:
    """Refuse a handle's work if the run leaves out the `other` handle that concerns the same key.

    `--target` can do that, and half of a rename could delete a key and put nothing in its place.
    """
    if plan.options.covers(other):
        return
    if not plan.has_work_that_can_wait(handle):
        return  # The handle has no work, or only urgent work such as a revocation.

    message = (
        f"{handle}: its changes must be applied together with those of {other}, because "
        f"{link.describe()}. Make a plan that includes both handles."
    )
    yield Diagnostic(message).for_handles(handle)
