"""Runs the guards: the checks on a whole plan that are made before the first write.

Each error says how to proceed. The order here is the order in which the user sees the findings.
"""

from collections.abc import Iterator

from reconciler.core.errors import Diagnostic
from reconciler.model.changes import Change, OldKeyChange
from reconciler.model.manifest import DesiredKey, Manifest
from reconciler.planning.checks import (
    advice,
    clashes,
    declared_values,
    endpoints,
    linked_handles,
    lockout,
    policy,
    protection,
)
from reconciler.plans.plan import Plan


def check_guards(plan: Plan, manifest: Manifest) -> Iterator[Diagnostic]:
    """Run the safety checks (guards) on a plan, and yield their errors and warnings.

    The checks of each single change come first, and then the checks of the plan as a whole.
    """
    for change in plan.changes:
        for diagnostic in _check_change(change, plan, manifest):
            yield diagnostic.for_handles(change.handle)

    keys = _keys_in_plan(plan, manifest)
    yield from lockout.check_interrupted_creates(plan)
    yield from protection.check_interrupted_creates(plan, keys)
    yield from clashes.check_destinations_are_free(plan, keys)
    yield from clashes.check_names_are_free(plan, keys)
    yield from linked_handles.check_links(plan, manifest)
    yield from policy.too_many_deletes(manifest.policy, plan)
    yield from endpoints.check_bindings(plan, manifest)
    yield from advice.warn_about_likely_mistakes(plan, keys)


def _keys_in_plan(plan: Plan, manifest: Manifest) -> dict[str, DesiredKey]:
    """Return the declared keys that this plan covers, by handle. A destroy declares none."""
    if plan.options.destroy:
        return {}
    return {handle: key for handle, key in manifest.keys.items() if plan.options.covers(handle)}


def _check_change(change: Change, plan: Plan, manifest: Manifest) -> Iterator[Diagnostic]:
    """Run the safety checks for one planned change, and yield their errors and warnings."""
    manifest_entry = manifest.keys.get(change.handle)
    # Check that the change harms no protected key, and does not lock keyctl itself out.
    yield from protection.check_change(change, manifest_entry, plan)
    yield from lockout.check_change(change, manifest_entry, plan)

    if manifest_entry is None or isinstance(change, OldKeyChange):
        # The checks below concern values in the manifest, which describes neither a removed key
        # nor an old key that a rotation has replaced.
        return
    yield from declared_values.check_settings(change, manifest_entry, plan.live.now)
    yield from declared_values.check_new_hash_data(change, manifest_entry)
    yield from declared_values.check_scope(change, manifest_entry, manifest)
