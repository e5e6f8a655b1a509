"""The guards for two handles whose changes concern one live key. See `plans/links.py`."""

from collections.abc import Iterator

from reconciler.core.errors import Diagnostic, warning
from reconciler.model.manifest import Manifest
from reconciler.plans.links import Link, LinkField, LinkOrder
from reconciler.plans.plan import Plan


def check_links(plan: Plan, manifest: Manifest) -> Iterator[Diagnostic]:
    """Refuse changes that would lose or duplicate a key when its handle is renamed.

    Each of `plan.links` is such a rename: the state has a key under `old_handle`, and the manifest
    seems to declare the same key under `new_handle`. `link.field` is the field that shows this.
    """
    for link in plan.links:
        yield from _warn_if_delete_comes_first(plan, link, manifest)

        if link.field is LinkField.HASH_DATA:
            # Both handles have the same credential. Applying only the old handle would end that
            # credential, and applying only the new handle would give it to two keys at once.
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
    """Warn that a credential will stop working for a while, because its handle is renamed.

    Without `movedFrom`, the rename deletes the key and creates another. If both have the same
    credential (`hashData`), the delete must come first, since two keys cannot share a credential.
    """
    if link.order is not LinkOrder.DELETE_FIRST:
        return
    creates_key = any(change.handle == link.new_handle for change in plan.new_keys)
    if not creates_key or not plan.has_work_that_can_wait(link.old_handle):
        return  # This plan lacks the rename's create or its delete.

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
    """Refuse to delete a key that another entry of the manifest asks to import.

    The user has removed `link.old_handle` from the manifest, which would delete its key, but has
    also put that key's ID in the `importId` of `link.new_handle`.
    """
    if not plan.has_work_that_can_wait(link.old_handle):
        return  # The old handle has no delete planned, or only an urgent one such as a revocation.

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
    """Yield an error if a run would apply only half of a rename, as `--target` can make it do.

    `handle` and `other` are the key's two names in the manifest, before and after the rename, in
    either order. Applying only one could delete the key and put nothing in its place.
    """
    if plan.options.covers(other):
        return  # The run includes the other half.
    if not plan.has_work_that_can_wait(handle):
        return  # The handle has no work, or only urgent work such as a revocation.

    message = (
        f"{handle}: its changes must be applied together with those of {other}, because "
        f"{link.describe()}. Make a plan that includes both handles."
    )
    yield Diagnostic(message).for_handles(handle)
