"""Finds the due rotations that cannot happen, because the state does not record the key."""

from collections.abc import Iterator

from reconciler.model.changes import Action
from reconciler.model.key_labels import label_key
from reconciler.model.manifest import Manifest
from reconciler.planning import contradictions, rotation
from reconciler.plans.plan import Hold, Plan


def hold_due_keys_without_record(plan: Plan, manifest: Manifest) -> Iterator[Hold]:
    """Yield a notice (a `Hold`) for each key that is due to rotate, but is not in the state.

    keyctl rotates only the keys in its state, and a state that was lost and rebuilt may lack some.
    Without the notice, `keyctl rotate` would report success and never rotate those keys.
    """
    unrecorded_keys_by_id = {key.id: key for key in plan.prior.unmanaged_keys}
    # For each handle (a manifest entry's name), the ID of a live key with that entry's `name`.
    ids_found_by_name = contradictions.find_keys_left_behind(manifest, plan.live)
    recorded_handles = set(plan.stored_state.handles())

    for handle, key in plan.options.covered_keys(manifest).items():
        if handle in recorded_handles or key.moved_from in recorded_handles:
            continue  # The state has this key, under its present or its former handle.
        # Guess which live key the manifest means: one with the same name, or else its `importId`.
        likely_key_id = ids_found_by_name.get(handle) or key.import_id or ""
        live_key = unrecorded_keys_by_id.get(likely_key_id)
        if live_key is None or handle in plan.held_handles:
            continue  # There is no such key, or the plan has a notice for this handle already.
        if rotation.is_due(key.schedule, live_key.created_at, plan.live.now, early=False):
            message = (
                f"key {label_key(live_key)} is due for rotation, but the state does not record "
                "it, so keyctl cannot rotate it. If the state was lost, restore it. Otherwise, "
                f"apply the manifest with `importId: {live_key.id}` for {handle}."
            )
            yield Hold(handle, Action.REPLACE, message)
