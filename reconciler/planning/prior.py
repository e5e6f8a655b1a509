"""Builds the prior state from the stored state and the live keys, once for each run."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime
from types import MappingProxyType
from typing import NamedTuple

from reconciler.model.credential import Receipt
from reconciler.model.keys import LiveKey, LiveOrganization, Settings
from reconciler.model.lifecycle import Cause, Keyring, OldKey, UnfinishedCreate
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
    """Return two updated copies of the stored state: one to plan from, and one to save.

    The copy to plan from (`prior`) has the keys' live settings. It also pretends that the renames
    in `moves` are done, and that the keys in `replacing` are marked as leaked. The run may yet
    fail, so the copy to save gets only what has really happened.
    """
    for_saving = _upgraded_copy(stored, manifest)
    _record_merged_secret_files(for_saving, live)

    prior = _copy_for_planning(for_saving, manifest, live, moves=moves, replacing=replacing)

    # These hashes are facts, not pretence: they come from keys that are really gone or stopped.
    for_saving.revoked_hashes = prior.state.revoked_hashes
    _drop_deleted_old_keys(for_saving, live)
    _record_expiries_that_were_set(for_saving, live)
    return RefreshedState(prior=prior, state_to_save=for_saving)


def _copy_for_planning(
    state: State,
    manifest: Manifest,
    live: LiveOrganization,
    *,
    moves: Mapping[str, str],
    replacing: Collection[str],
) -> PriorState:
    """Return the copy of the state that planning starts from, with the keys' live settings.

    The copy assumes that this run renames the keys in `moves`, and revokes the keys in `replacing`.
    """
    state = _copy_with_renames_and_revocations(state, moves, replacing)
    prior = _compare_with_live_keys(state, manifest, live, renames=moves)
    # If someone has rotated a key since the state was saved, the API has a newer key.
    return dataclasses.replace(prior, newer_keys=_find_newer_keys(prior, live))


def _copy_with_renames_and_revocations(
    state: State, old_name_by_new_name: Mapping[str, str], names_to_revoke: Collection[str]
) -> State:
    """Return a copy of the state in which some keys are renamed, and some are marked as revoked."""
    state = state.copy()
    for new_name, old_name in old_name_by_new_name.items():
        state.move(old_name, new_name)
    for name in names_to_revoke:
        state.transition(name, Keyring.mark_revoked)
    return state


def _compare_with_live_keys(
    state: State, manifest: Manifest, live: LiveOrganization, *, renames: Mapping[str, str]
) -> PriorState:
    """Update `state` from the keys that the API lists now, and wrap it up for the planner."""
    interrupted_creates = _match_unfinished_creates(state, manifest, live)
    _remember_revoked_credentials(state, interrupted_creates, live)

    records_before_update = records_by_key_id(state)
    _take_live_settings(state, live)
    _drop_deleted_old_keys(state, live)

    return PriorState(
        state=state,
        last_applied=records_before_update,
        moves=renames,
        create_matches=interrupted_creates,
        unmanaged_keys=_find_unmanaged_keys(state, interrupted_creates, live),
        newer_keys={},  # A later step fills this in.
    )


def _remember_revoked_credentials(
    state: State, interrupted_creates: Sequence[CreateMatch], live: LiveOrganization
) -> None:
    """Add to the state the hashes of the credentials whose keys were deleted or disabled.

    keyctl can then notice if a manifest asks for a new key with one of those credentials.
    """
    state.revoked_hashes |= cut_offs.revoked_hashes(state, interrupted_creates, live)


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
    """Record a suspected leak as the cause of each interrupted `--replace` that lacks a cause.

    `--replace` is the flag for replacing a key that may have leaked. Versions 1 and 2 of the state
    did not record why a key was being replaced, so keyctl has to guess whether that flag was used.
    """
    for handle, request in state.pending_creates().items():
        keyring = state[handle]
        is_replacement_with_unknown_cause = keyring.current is not None and keyring.cause is None
        if is_replacement_with_unknown_cause and _looks_like_replace(request, keyring):
            state.transition(handle, _with_suspected_leak)


def _looks_like_replace(request: UnfinishedCreate, keyring: Keyring) -> bool:
    """Return whether an interrupted request for a new key probably came from the `--replace` flag.

    The sign is that the request gives the old key no grace period (overlap), although a normal
    rotation of this key would give it one.
    """
    if request.record.hash_data_summary:
        return False  # The user supplies this key's secret as hashes. Such keys never overlap.

    schedule = request.record.schedule or keyring.schedule
    usually_has_overlap = bool(schedule and schedule.overlap)
    return usually_has_overlap and not request.overlap


def _with_suspected_leak(keyring: Keyring) -> Keyring:
    """Return a copy of a key's saved state that gives a leak as the cause of its replacement."""
    return dataclasses.replace(keyring, cause=Cause.SUSPECTED_LEAK)


def _record_merged_secret_files(state: State, live: LiveOrganization) -> None:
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
    matches = _match_creates_without_key_id(state, manifest, live)

    # A run may also have stopped after the API's reply, which gave it the new key's ID.
    for request in state.unfinished_creates():
        key_id = request.record.id
        if key_id:
            matches.append(CreateMatch(request, live.keys.get(key_id)))
    return tuple(matches)


def _match_creates_without_key_id(
    state: State, manifest: Manifest, live: LiveOrganization
) -> list[CreateMatch]:
    """Search the live keys for those that were made by create requests whose reply was lost."""
    # Leave imported keys out of the search, since someone else made those.
    imported_key_ids = {key.import_id for key in manifest.keys.values() if key.import_id}
    return create_matching.match_creates(state, live.keys, spared=imported_key_ids)


def records_by_key_id(state: State) -> dict[str, KeyRecord]:
    """Return the record of each current and old key, by the key's ID."""
    records = {record.id: record for record in state.current_keys().values()}
    for _, old_key in state.old_keys():
        records[old_key.id] = old_key.record
    return records


def _take_live_settings(state: State, live: LiveOrganization) -> None:
    """Replace the recorded settings of each current and old key with its live settings.

    A plan must start from the keys as they really are, and someone may have edited them by hand.
    """
    for handle, record in state.current_keys().items():
        live_record = with_live_settings(record, live)
        # This changes only the `current` field of what the state has for the handle.
        state.transition(handle, dataclasses.replace, current=live_record)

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

    Otherwise keyctl would report its own change as one that someone made by hand.
    """
    for handle, old_key in state.old_keys():
        live_key = live.keys.get(old_key.id)
        if live_key and _expiry_was_set_but_not_saved(old_key, live_key):
            # A rotation makes the old key expire at the end of its grace period (the overlap).
            settings = old_key.settings._replace(expire_at=old_key.overlap_end)
            state.transition(handle, Keyring.update_old_key, old_key.id, settings)


def _expiry_was_set_but_not_saved(saved_key: OldKey, live_key: LiveKey) -> bool:
    """Return whether a replaced key has its planned expiry in the API, but not yet in the state."""
    planned_expiry = saved_key.overlap_end  # The end of the key's grace period.
    is_set_in_api = live_key.settings.expire_at == planned_expiry
    is_missing_from_state = saved_key.lacks_recorded_end
    return is_set_in_api and is_missing_from_state


def _find_unmanaged_keys(
    state: State, create_matches: Sequence[CreateMatch], live: LiveOrganization
) -> tuple[LiveKey, ...]:
    managed_key_ids = set(state.handles_by_key_id())
    managed_key_ids.update(match.key.id for match in create_matches if match.key)
    return tuple(key for key in live.keys.values() if key.id not in managed_key_ids)


def _without_keys_of_interrupted_runs(
    keys: Sequence[LiveKey], create_matches: Sequence[CreateMatch]
) -> list[LiveKey]:
    """Leave out the keys that one of the state's own interrupted create requests probably made.

    The state has no record of such a key, but that does not mean that the state is out of date.
    """
    leftover_ids = create_matching.likely_leftover_ids(create_matches)
    return [key for key in keys if key.id not in leftover_ids]


def _find_newer_keys(prior: PriorState, live: LiveOrganization) -> dict[str, LiveKey]:
    """Find the live keys that seem to have replaced keys in the state since the state was saved.

    Say a colleague has rotated key A to key B, and this user's state file still lists only A. The
    result maps the name of A's manifest entry (its handle) to B.
    """
    candidates = _without_keys_of_interrupted_runs(prior.unmanaged_keys, prior.create_matches)

    newer_keys = {}
    for handle, key in prior.state.current_keys().items():
        # After a leak, weaker evidence is enough, since an overlooked key would keep working.
        is_revoked_after_leak = prior[handle].cause is Cause.SUSPECTED_LEAK
        newer_key = contradictions.find_newer_key(
            prior.last_applied[key.id], candidates, live, is_revoked=is_revoked_after_leak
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
