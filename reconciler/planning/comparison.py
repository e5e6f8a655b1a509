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
    """Gather what is needed to compare one entry of the manifest with the key that exists now.

    `declared` is the entry as written, and `wanted` is the same entry with its roles and endpoints
    looked up. `move_or_import` is set if the plan gives the entry an existing key, by a rename or
    an import. That key is then the one to compare.
    """
    keyring = inputs.prior[declared.handle]  # The keys that the state has for this entry.
    if isinstance(move_or_import, Import):
        # `cause` is set if an earlier run began to replace this entry's key and did not finish.
        # Clear it, or keyctl would resume that work and replace the newly imported key.
        keyring = replace(keyring, cause=None)

    record = move_or_import.after if move_or_import else keyring.current
    current = None  # This stays None if the entry has no key, or its key was deleted.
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
    """Plan the update that gives an existing key the settings that the manifest asks for.

    Return None if the key does not exist. The update may change nothing. If the key is also being
    renamed or imported, the update becomes part of that change.
    """
    current = comparison.current
    if current is None:
        return None

    wanted = comparison.wanted
    settings = wanted.settings._replace(expire_at=_wanted_expiry(comparison, current))
    # The receipt says where the secret is stored. An update does not move the secret, so keep the
    # receipt. Only adopt the manifest's spelling of the same places, such as an added `region`.
    receipt = current.with_declared_locations(wanted.destinations).receipt
    # A cut-off means that someone stopped the key, for example by disabling it in the console. If
    # this update would revive the key, note that, so that a later check demands the user's consent.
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
    """Plan to disable a key at once, if the manifest disables it while it is also being replaced.

    Creating the replacement may fail or be put off, and `state: disabled` must take effect anyway.
    So the disabling is a change of its own.
    """
    if comparison.wanted.settings.enabled:
        return []

    handle = comparison.handle
    changes: list[Change] = []
    current = comparison.current
    if current and current.settings.enabled:
        changes.append(Update(handle, current, _disabled(current), reason=Reason.DISABLING))

    # An interrupted run may have created another key for this manifest entry, and handed out its
    # secret. Disable that key too.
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
