"""Builds the prior state from the stored state and the live keys, once for each run."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime
from types import MappingProxyType
from typing import NamedTuple

from reconciler.model.credential import Receipt
from reconciler.model.keys import LiveKey, LiveOrganization, Settings
from reconciler.model.lifecycle import Cause, Keyring
from reconciler.model.manifest import Manifest
from reconciler.model.prior import CreateMatch, PriorState
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.planning import contradictions, create_matching, cut_offs
from reconciler.planning.roles import presumed_role


class RefreshedState(NamedTuple):
    """The two states that a run derives from the stored state."""

    prior: PriorState  # For planning. It is never saved.
    state_to_save: State  # The stored state, plus the facts that need no request.


def build_prior_state(
    manifest: Manifest,
    stored: State,
    live: LiveOrganization,
    *,
    moves: Mapping[str, str] = MappingProxyType({}),
    replacing: Collection[str] = (),
) -> RefreshedState:
    """Bring the stored state up to date with the keys that the API lists now (`live`).

    This gives two states. `planning_state` is for planning: it has the keys' live settings, and
    acts as if this run's renames and revocations had happened. `state_to_save` has only what is
    true even if the plan is refused.

    `moves` maps the new handle (manifest name) of each renamed key to its old handle. `replacing`
    has the handles that the user revokes with `--replace`.
    """
    state_to_save = _upgraded_copy(stored, manifest)
    _clear_finished_merges(state_to_save, live)

    planning_state = state_to_save.copy()
    for handle, old_handle in moves.items():
        planning_state.move(old_handle, handle)
    for handle in replacing:
        planning_state.transition(handle, Keyring.mark_revoked)

    create_matches = _match_unfinished_creates(planning_state, manifest, live)
    # Remember the hashes of deleted or disabled keys, to notice if a manifest reuses them.
    planning_state.revoked_hashes |= cut_offs.revoked_hashes(planning_state, create_matches, live)
    state_to_save.revoked_hashes = planning_state.revoked_hashes

    last_applied = records_by_key_id(planning_state)  # Before the live settings overwrite them.
    _take_live_settings(planning_state, live)
    _drop_deleted_old_keys(planning_state, live)
    _drop_deleted_old_keys(state_to_save, live)
    _record_expiries_that_were_set(state_to_save, live)

    unmanaged_keys = _find_unmanaged_keys(planning_state, create_matches, live)
    unrecorded_replacements = _find_unrecorded_replacements(
        planning_state,
        live,
        last_applied=last_applied,
        unknown_keys=_without_likely_leftovers(unmanaged_keys, create_matches),
    )
    prior = PriorState(
        state=planning_state,
        last_applied=last_applied,
        moves=moves,
        create_matches=create_matches,
        unmanaged_keys=unmanaged_keys,
        newer_keys=unrecorded_replacements,
    )
    return RefreshedState(prior, state_to_save)


def _upgraded_copy(stored: State, manifest: Manifest) -> State:
    """Copy the state, and fill in what earlier versions of the state's format did not record."""
    state = stored.copy()
    _upgrade_version_1_records(state, manifest)
    _mark_interrupted_replace_as_leak(state)
    return state


def _upgrade_version_1_records(state: State, manifest: Manifest) -> None:
    """Fill in what version 1 of the state did not record: rotation schedules, and imports.

    The manifest is the only source for either, so assume that it shows what was last applied.
    """
    for key in manifest.keys.values():
        handle = key.handle
        if state[handle].current is None and key.moved_from:
            handle = key.moved_from  # The state still has the key under its former handle.

        record = state[handle].current
        if record is None or record.schedule is not None:
            continue  # There is no record, or it is from a later version.

        record = record._replace(schedule=key.schedule)
        if record.id == key.import_id:
            # The key was imported, so note that keyctl has never stored its secret anywhere.
            record = record._replace(receipt=Receipt(imported=True))
        state.transition(handle, Keyring.set_current, record)


def _mark_interrupted_replace_as_leak(state: State) -> None:
    """Note in an old-format state which keys an interrupted `--replace` was revoking as leaked.

    Versions 1 and 2 of the state did not record why a key was being replaced (the `cause`), so
    infer it. A rotation lets the old key work on for a time, the overlap. `--replace` does not.
    """
    for handle, create in state.pending_creates().items():
        keyring = state[handle]
        is_replacement = keyring.current is not None
        if not is_replacement or keyring.cause is not None:
            continue
        if create.record.hash_data_summary:
            continue  # A `hashData` key never gets an overlap, with or without `--replace`.

        schedule = create.record.schedule or keyring.schedule
        skipped_usual_overlap = schedule and schedule.overlap and not create.overlap
        if skipped_usual_overlap:
            state.transition(handle, dataclasses.replace, cause=Cause.SUSPECTED_LEAK)


def _clear_finished_merges(state: State, live: LiveOrganization) -> None:
    """Record which keys no longer wait for their secret to be merged in Git.

    A new secret can go to an encrypted file in the repository. The record of that delivery (the
    receipt) says `pending_merge` until the file has reached the main branch.
    """
    for handle, record in state.current_keys().items():
        if record.receipt and record.id in live.merged_key_ids:
            receipt = record.receipt._replace(pending_merge=None)
            state.transition(handle, Keyring.set_current, record._replace(receipt=receipt))


def _match_unfinished_creates(
    state: State, manifest: Manifest, live: LiveOrganization
) -> tuple[CreateMatch, ...]:
    """Find the live key, if any, that each interrupted request to create a key has made."""
    # If a request got no reply, its key's ID is unknown, so search for a key that fits. Pass over
    # the keys that the manifest imports, since someone else made those.
    imported_key_ids = {key.import_id for key in manifest.keys.values() if key.import_id}
    matches = create_matching.match_creates(state, live.keys, spared=imported_key_ids)

    # The search above ignores the requests that did get a reply. Look their keys up by ID.
    for create in state.unfinished_creates():
        if create.record.id:
            matches.append(CreateMatch(create, live.keys.get(create.record.id)))
    return tuple(matches)


def records_by_key_id(state: State) -> dict[str, KeyRecord]:
    """Return the record of each current and old key, by the key's ID."""
    records = {record.id: record for record in state.current_keys().values()}
    for _, old_key in state.old_keys():
        records[old_key.id] = old_key.record
    return records


def _take_live_settings(state: State, live: LiveOrganization) -> None:
    """Replace the recorded settings of each current and old key with its live settings."""
    for handle, record in state.current_keys().items():
        state.transition(handle, dataclasses.replace, current=with_live_settings(record, live))

    for handle, old_key in state.old_keys():
        live_key = live.keys.get(old_key.id)
        if live_key:
            state.transition(handle, Keyring.update_old_key, old_key.id, live_key.settings)


def _drop_deleted_old_keys(state: State, live: LiveOrganization) -> None:
    for handle, old_key in state.old_keys():
        if old_key.id not in live.keys:
            state.transition(handle, Keyring.drop, old_key.id)


def _record_expiries_that_were_set(state: State, live: LiveOrganization) -> None:
    """Record in the state each old key's expiry that an interrupted run set but did not save.

    A rotation makes the replaced key expire when its overlap ends. If the live key has exactly that
    expiry, keyctl set it, so the expiry must not be reported as a change made outside keyctl.
    """
    for handle, old_key in state.old_keys():
        live_key = live.keys.get(old_key.id)
        if live_key is None or not old_key.lacks_recorded_end:
            continue
        if live_key.settings.expire_at == old_key.overlap_end:
            settings = old_key.settings._replace(expire_at=old_key.overlap_end)
            state.transition(handle, Keyring.update_old_key, old_key.id, settings)


def _find_unmanaged_keys(
    state: State, create_matches: Sequence[CreateMatch], live: LiveOrganization
) -> tuple[LiveKey, ...]:
    managed_key_ids = set(state.handles_by_key_id())
    managed_key_ids.update(match.key.id for match in create_matches if match.key)
    return tuple(key for key in live.keys.values() if key.id not in managed_key_ids)


def _without_likely_leftovers(
    keys: Sequence[LiveKey], create_matches: Sequence[CreateMatch]
) -> list[LiveKey]:
    """Leave out the keys that one of the state's own interrupted create requests probably made.

    The state has no record of such a key, but that does not mean that the state is out of date.
    """
    leftover_ids = create_matching.likely_leftover_ids(create_matches)
    return [key for key in keys if key.id not in leftover_ids]


def _find_unrecorded_replacements(
    state: State,
    live: LiveOrganization,
    *,
    last_applied: Mapping[str, KeyRecord],
    unknown_keys: Sequence[LiveKey],
) -> dict[str, LiveKey]:
    """Detect an outdated state, by finding keys that seem to have been rotated since it was saved.

    Map the handle of each such key to its apparent replacement, which is one of `unknown_keys`:
    the keys that the API lists but the state does not.
    """
    newer_keys = {}
    for handle, record in state.current_keys().items():
        # For a leaked key, weaker evidence is enough, since revoking the wrong key would leave the
        # leaked key working.
        may_have_leaked = state[handle].cause is Cause.SUSPECTED_LEAK
        newer_key = contradictions.find_newer_key(
            last_applied[record.id], unknown_keys, live, is_revoked=may_have_leaked
        )
        if newer_key:
            newer_keys[handle] = newer_key
    return newer_keys


def with_live_settings(record: KeyRecord, live: LiveOrganization) -> KeyRecord:
    """Return a key's record updated with what the API shows now, or as is if the key is gone."""
    live_key = live.keys.get(record.id)
    if live_key is None:
        return record
    return record._replace(
        settings=live_key.settings,
        created_at=live_key.created_at or record.created_at,
        # Whether someone has stopped the key outside keyctl, such as by disabling it.
        cut_off=cut_offs.detect_cut_off(record, live_key.settings, live.now),
        # The Query API endpoints that the key may call.
        bindings=live.endpoints.live_bindings(record.bindings, record.id),
    )


def organization_from_state(
    state: State, organization_id: str | None, now: datetime
) -> LiveOrganization:
    """Make up the organization from the state alone, for a plan that does not use the API."""
    keys = {}
    for record in state.current_keys().values():
        settings = _with_presumed_roles(record.settings)
        keys[record.id] = LiveKey(record.id, settings, created_at=record.created_at)
    for _, old_key in state.old_keys():
        keys[old_key.id] = LiveKey(old_key.id, _with_presumed_roles(old_key.settings))

    roles = {role for key in keys.values() for role in key.settings.roles}
    return LiveOrganization(
        organization_id=organization_id, keys=keys, roles=tuple(roles), now=now, is_offline=True
    )


def _with_presumed_roles(settings: Settings) -> Settings:
    """Judge each role by its name, since the state does not say what a role permits."""
    roles = frozenset(presumed_role(role.id, role.name) for role in settings.roles)
    return settings._replace(roles=roles)
