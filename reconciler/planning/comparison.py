"""Sets a declared key beside the handle's live key, and plans the changes that keep that key."""

from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from reconciler.model.changes import Action, Change, Import, Reason, Update, UpdateOld
from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import Keyring
from reconciler.model.manifest import DesiredKey
from reconciler.model.prior import PriorState
from reconciler.model.record import KeyRecord
from reconciler.planning import cut_offs
from reconciler.planning.inputs import PlanInputs
from reconciler.planning.prior import with_live_settings
from reconciler.plans.options import PlanOptions


class KeyComparison(NamedTuple):
    """The two sides of one declared handle, and the facts that are needed to compare them."""

    declared: DesiredKey  # The key's block in the manifest.
    wanted: KeyRecord  # The record that the key should have.
    current: KeyRecord | None  # The handle's key with its live settings. None if it has no key.
    keyring: Keyring
    move_or_import: Change | None  # The move or import that brings `current` under the handle.
    prior: PriorState
    live: LiveOrganization
    options: PlanOptions

    @property
    def handle(self) -> str:
        return self.declared.handle


def compare_key(
    declared: DesiredKey,
    wanted: KeyRecord,
    inputs: PlanInputs,
    *,
    move_or_import: Change | None = None,
) -> KeyComparison:
    """Put what the manifest asks of a key beside the live key, so that the two can be compared.

    `declared` is the key's block in the manifest, and `wanted` is that block with its roles and
    endpoints looked up. `move_or_import` is a planned rename or import, if any. The live key is
    then the key that this change brings to the handle.
    """
    keyring = inputs.prior[declared.handle]
    if isinstance(move_or_import, Import):
        # `cause` marks an unfinished replacement of the handle's previous key. Clear it, or keyctl
        # would finish that work by replacing the newly imported key.
        keyring = replace(keyring, cause=None)

    record = move_or_import.after if move_or_import else keyring.current
    current = None
    if record and record.id in inputs.live.keys:
        current = with_live_settings(record, inputs.live)

    return KeyComparison(
        declared=declared,
        wanted=wanted,
        current=current,
        keyring=keyring,
        move_or_import=move_or_import,
        prior=inputs.prior,
        live=inputs.live,
        options=inputs.options,
    )


def plan_update(comparison: KeyComparison) -> Change | None:
    """Plan the in-place update that gives a key its declared settings, if the key exists.

    The update may change nothing. If the key is also being renamed or imported, the update is
    folded into that change.
    """
    current = comparison.current
    if current is None:
        return None

    wanted = comparison.wanted
    settings = wanted.settings._replace(expire_at=_wanted_expiry(comparison, current))
    # The receipt records where the secret was delivered. An update delivers nothing, so keep the
    # receipt, but with the destinations spelled as the manifest now spells them.
    receipt = current.with_declared_locations(wanted.destinations).receipt
    # If someone stopped the key outside keyctl (a cut-off) and this update makes it work again,
    # mark the change, so that a later check asks for the user's consent.
    undone_cut_off = cut_offs.cut_off_undone_by(current, settings, comparison.live.now)
    updated = wanted._replace(
        id=current.id,
        settings=settings,
        created_at=current.created_at,
        receipt=receipt,
        cut_off=None if undone_cut_off else current.cut_off,
    )

    change = comparison.move_or_import or Update(comparison.handle, current, updated)
    return replace(change, after=updated, undoes_cut_off=undone_cut_off)


def _wanted_expiry(comparison: KeyComparison, current: KeyRecord) -> datetime | None:
    """Return when an existing key should expire, from its `expireAt` or its `expireAfter`."""
    lifetime = comparison.wanted.expire_after
    if not lifetime:
        return comparison.wanted.settings.expire_at

    # If `expireAfter` is unchanged, keep the expiry that keyctl last applied. A recomputed date
    # could differ by a second, which the plan would show as a change.
    last_applied = comparison.prior.last_applied.get(current.id)
    if last_applied and last_applied.expire_after == lifetime and last_applied.settings.expire_at:
        return last_applied.settings.expire_at

    created_at = current.created_at or comparison.live.now
    return created_at + lifetime


def plan_disabling_before_new_key(comparison: KeyComparison) -> list[Change]:
    """Plan to disable a handle's existing keys first, if it is both disabled and being replaced.

    The manifest's `state: disabled` must take effect even if creating the new key fails or is put
    off, so the disabling gets separate changes.
    """
    if comparison.wanted.settings.enabled:
        return []

    handle = comparison.handle
    changes: list[Change] = []
    current = comparison.current
    if current and current.settings.enabled:
        changes.append(Update(handle, current, _disabled(current), reason=Reason.DISABLING))

    # Someone may also be using the key that an interrupted create made.
    for match in comparison.prior.create_matches_for(handle):
        if match.key and match.create.may_be_in_use and match.key.settings.enabled:
            record = KeyRecord(match.key.id, match.key.settings)
            changes.append(UpdateOld(handle, record, _disabled(record), reason=Reason.DISABLING))
    return changes


def _disabled(record: KeyRecord) -> KeyRecord:
    return record._replace(settings=record.settings._replace(state="disabled"))


def is_no_op(change: Change) -> bool:
    """Return whether a change is an update that would only record what is true already."""
    if change.action is not Action.UPDATE or change.starts_the_overlap or change.unbinds:
        return False
    return change.before == change.after or not change.fields


def only_manifest_fields(record: KeyRecord) -> KeyRecord:
    """Return a record with only the fields that a manifest declares."""
    return record.without_computed_expiry()._replace(
        id="", created_at=None, cut_off=None, receipt=None, was_bound_to=frozenset()
    )
