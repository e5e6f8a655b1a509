"""Works out the prior state from the stored one and the live keys, once for each run."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import datetime
from types import MappingProxyType

from reconciler.model.credential import Receipt
from reconciler.model.keys import LiveKey, LiveOrganization, Settings
from reconciler.model.lifecycle import Cause, Keyring
from reconciler.model.manifest import Manifest
from reconciler.model.prior import CreateMatch, PriorState
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.planning import contradictions, create_matching, cut_offs
from reconciler.planning.roles import presumed_role


def organization_from_state(
    state: State, organization_id: str | None, now: datetime
) -> LiveOrganization:
    """The organization as the state has it, for planning without the API."""

    def judged(settings: Settings) -> Settings:
        roles = (presumed_role(role.id, role.name) for role in settings.roles)
        return settings._replace(roles=frozenset(roles))

    keys = [
        LiveKey(r.id, judged(r.settings), None, r.created_at) for r in state.current_keys().values()
    ]
    keys += [LiveKey(old.id, judged(old.settings)) for _, old in state.old_keys()]
    roles = tuple({role for key in keys for role in key.settings.roles})
    return LiveOrganization(
        organization_id, {key.id: key for key in keys}, roles, now, is_offline=True
    )


def with_live_settings(record: KeyRecord, live: LiveOrganization) -> KeyRecord:
    """The record with its live key's settings. As it is, if that key is gone."""
    if (key := live.keys.get(record.id)) is None:
        return record
    return record._replace(
        settings=key.settings,
        created_at=key.created_at or record.created_at,
        cut_off=cut_offs.detect_cut_off(record, key.settings, live.now),
        bindings=live.endpoints.live_bindings(record.bindings, record.id),
    )


def build_prior_state(
    manifest: Manifest,
    stored: State,
    live: LiveOrganization,
    moves: Mapping[str, str] = MappingProxyType({}),
    replacing: Collection[str] = (),
) -> tuple[PriorState, State]:
    """The prior state, and the state with what can be put on record without any change."""
    refreshed = _upgraded(manifest, stored)
    for handle, record in refreshed.current_keys().items():
        if record.receipt and record.id in live.merged_key_ids:
            arrived = record._replace(receipt=record.receipt._replace(pending_merge=None))
            refreshed.transition(handle, Keyring.set_current, arrived)
    state = refreshed.copy()
    for handle, source in moves.items():
        state.move(source, handle)
    for handle in replacing:  # It goes on record only once the guards have let it through.
        state.transition(handle, Keyring.mark_revoked)
    offered = {key.import_id for key in manifest.keys.values() if key.import_id}
    found = create_matching.match_creates(state, live.keys, offered)
    found += [
        CreateMatch(i, live.keys.get(i.record.id))
        for i in state.unfinished_creates()
        if i.record.id
    ]
    state.revoked_hashes |= cut_offs.revoked_hashes(state, found, live)
    refreshed.revoked_hashes = state.revoked_hashes
    applied = {record.id: record for record in state.current_keys().values()}
    for handle, record in state.current_keys().items():
        state.transition(handle, replace, current=with_live_settings(record, live))
    for handle, old in state.old_keys():
        applied[old.id] = old.record
        if key := live.keys.get(old.id):
            state.transition(handle, Keyring.update_old_key, old.id, key.settings)
        else:
            state.transition(handle, Keyring.drop, old.id)
            refreshed.transition(moves.get(handle, handle), Keyring.drop, old.id)
    own = {*state.handles_by_key_id(), *(claim.key.id for claim in found if claim.key)}
    unmanaged = tuple(key for key in live.keys.values() if key.id not in own)
    newer = {}
    for handle, record in state.current_keys().items():
        is_revoked = state[handle].cause is Cause.REPLACE
        if key := contradictions.find_newer_key(applied[record.id], unmanaged, live, is_revoked):
            newer[handle] = key
    return PriorState(state, applied, moves, tuple(found), unmanaged, newer), refreshed


def _upgraded(manifest: Manifest, stored: State) -> State:
    """With what earlier versions of the state left unsaid."""
    state = stored.copy()
    for key in manifest.keys.values():
        handle = key.handle if state[key.handle].current else key.moved_from or ""
        # Version 1 has no schedule, so the manifest's is taken to be the applied one.
        if (record := state[handle].current) and record.schedule is None:
            receipt = Receipt(imported=True) if record.id == key.import_id else record.receipt
            upgraded = record._replace(schedule=key.schedule, receipt=receipt)
            state.transition(handle, Keyring.set_current, upgraded)
    for handle, intent in state.pending_creates().items():
        # Versions 1 and 2 have no cause. Only `--replace` began with less than the usual overlap.
        usual = intent.record.schedule or state[handle].schedule
        was_hurried = (
            usual and usual.overlap and not intent.overlap and not intent.record.hash_summary
        )
        if was_hurried and state[handle].current and state[handle].cause is None:
            state.transition(handle, replace, cause=Cause.REPLACE)
    return state
