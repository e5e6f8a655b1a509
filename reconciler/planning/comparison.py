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


def gather_key_comparison(
    entry: DesiredKey,
    wanted_key: KeyRecord,
    inputs: PlanInputs,
    *,
    move_or_import: Change | None = None,
) -> KeyComparison:
    """Gather what the manifest asks of one key, and what exists now, for other code to compare.

    `entry` is the key's entry in the manifest, and `wanted_key` is the record that keyctl would
    save for it. `move_or_import` is set if the plan renames or imports the key.
    """
    keyring = inputs.prior[entry.handle]  # The keys that the state has for this entry.
    if isinstance(move_or_import, Import):
        # Resuming an interrupted replacement would replace the key that was just imported.
        keyring = _without_unfinished_replacement(keyring)

    return KeyComparison(
        declared=entry,
        wanted=wanted_key,
        current=_existing_key(keyring, move_or_import, inputs.live),
        keyring=keyring,
        move_or_import=move_or_import,
        prior=inputs.prior,
        live=inputs.live,
        options=inputs.options,
    )


def _without_unfinished_replacement(keyring: Keyring) -> Keyring:
    """Return the keyring without its note (`cause`) of why an earlier run began to replace a key.

    An import needs this, or keyctl would resume that work and replace the newly imported key.
    """
    return replace(keyring, cause=None)


def _existing_key(
    keyring: Keyring, move_or_import: Change | None, live: LiveOrganization
) -> KeyRecord | None:
    """Return a manifest entry's key as the API shows it now, or None if no such key exists.

    If the plan moves or imports a key into the entry, that key is the one returned.
    """
    record = move_or_import.after if move_or_import else keyring.current
    if record is None or record.id not in live.keys:
        return None
    return with_live_settings(record, live)


def plan_update(comparison: KeyComparison) -> Change | None:
    """Plan the update that gives an existing key the settings that the manifest asks for.

    Return None if the key does not exist. The update may change nothing.
    """
    current = comparison.current
    if current is None:
        return None

    updated = _with_manifest_settings(current, comparison)
    # Someone may have stopped ("cut off") the key, as by disabling it after a leak. If the update
    # makes the key work again, mark the change, so that it needs the user's consent.
    undone_cut_off = cut_offs.cut_off_undone_by(current, updated.settings, comparison.live.now)
    if undone_cut_off:
        updated = updated._replace(cut_off=None)

    # If the key is also being renamed or imported, the update becomes part of that change.
    change = comparison.move_or_import or Update(comparison.handle, current, updated)
    return replace(change, after=updated, undoes_cut_off=undone_cut_off)


def _with_manifest_settings(current: KeyRecord, comparison: KeyComparison) -> KeyRecord:
    """Return the record that an existing key will have once it is updated to match the manifest."""
    wanted = comparison.wanted
    settings = wanted.settings._replace(expire_at=_wanted_expiry(comparison, current))
    # The receipt lists the stores that hold the secret. Spell them as the manifest now does.
    receipt = current.with_declared_locations(wanted.destinations).receipt
    return wanted._replace(
        settings=settings,
        receipt=receipt,
        # The manifest has no say in these facts about the key.
        id=current.id,
        created_at=current.created_at,
        cut_off=current.cut_off,  # How someone stopped the key from working, if anyone did.
    )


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

    # An interrupted run may have left another key. `UpdateOld` edits a key that is not current.
    for leftover in _enabled_leftovers_in_use(handle, comparison.prior):
        changes.append(UpdateOld(handle, leftover, _disabled(leftover), reason=Reason.DISABLING))
    return changes


def _enabled_leftovers_in_use(handle: str, prior: PriorState) -> list[KeyRecord]:
    """Return the enabled keys that interrupted runs made, and whose secrets someone may hold.

    Only the keys of the manifest entry named `handle` count.
    """
    interrupted_attempts = prior.create_matches_for(handle)
    return [
        KeyRecord(attempt.key.id, attempt.key.settings)
        for attempt in interrupted_attempts
        if attempt.key and attempt.create.may_be_in_use and attempt.key.settings.enabled
    ]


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
