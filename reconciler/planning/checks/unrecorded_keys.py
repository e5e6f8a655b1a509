"""Finds the due rotations that cannot happen, because the state does not record the key."""

from collections.abc import Iterator

from reconciler.model.changes import Action
from reconciler.model.key_labels import label_key
from reconciler.model.keys import LiveKey
from reconciler.model.manifest import DesiredKey, Manifest
from reconciler.planning import contradictions, rotation
from reconciler.plans.plan import Hold, Plan


def hold_due_keys_without_record(plan: Plan, manifest: Manifest) -> Iterator[Hold]:
    """Yield a `Hold` for each key that is due to rotate, but is missing from keyctl's state.

    A hold tells the user about work that a plan skips. keyctl cannot rotate a key that its state
    lacks, so without the hold, `keyctl rotate` would skip the key silently.
    """
    live_keys_by_handle = _guess_live_key_of_each_entry(plan, manifest)
    for handle, entry in _entries_missing_from_state(plan, manifest).items():
        live_key = live_keys_by_handle.get(handle)
        if live_key is None or handle in plan.held_handles:
            continue  # There is no such key, or the plan has a hold for it already.
        # `early=False` leaves out a rotation that is only nearly due.
        if rotation.is_due(entry.schedule, live_key.created_at, plan.live.now, early=False):
            yield _hold_for_missed_rotation(handle, live_key)


def _entries_missing_from_state(plan: Plan, manifest: Manifest) -> dict[str, DesiredKey]:
    """Return the manifest entries that this run works on, but that the state has no key for.

    An entry that is being renamed (`movedFrom`) may be in the state under its former name.
    """
    names_in_state = set(plan.stored_state.handles())
    return {
        name: entry
        for name, entry in plan.options.covered_keys(manifest).items()
        if name not in names_in_state and entry.moved_from not in names_in_state
    }


def _guess_live_key_of_each_entry(plan: Plan, manifest: Manifest) -> dict[str, LiveKey]:
    """Guess which existing API key belongs to each manifest entry, among keys unknown to keyctl.

    Say keyctl's state file was lost. The keys that earlier applies created are left behind in the
    API, where each still has its entry's `name`. So a key with that name is the best guess. The
    next best is the key in the entry's `importId`. The result is indexed by handle, which is an
    entry's label in the manifest.
    """
    unmanaged_keys = {key.id: key for key in plan.prior.unmanaged_keys}
    ids_of_keys_with_same_name = contradictions.find_keys_left_behind(manifest, plan.live)

    likely_keys = {}
    for handle, entry in manifest.keys.items():
        key_id = ids_of_keys_with_same_name.get(handle) or entry.import_id
        if key_id and key_id in unmanaged_keys:
            likely_keys[handle] = unmanaged_keys[key_id]
    return likely_keys


def _hold_for_missed_rotation(handle: str, live_key: LiveKey) -> Hold:
    """Build the hold that says that keyctl skips a key's rotation, because the state lacks it."""
    message = (
        f"key {label_key(live_key)} is due for rotation, but the state does not record "
        "it, so keyctl cannot rotate it. If the state was lost, restore it. Otherwise, "
        f"apply the manifest with `importId: {live_key.id}` for {handle}."
    )
    return Hold(handle, Action.REPLACE, message)
