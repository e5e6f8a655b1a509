"""Works out the prior state from the stored one and the live keys, once for each run."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import datetime
from types import MappingProxyType

from reconciler.model.credential import Receipt
from reconciler.model.keys import Live, LiveKey, Settings
from reconciler.model.lifecycle import Cause, Keyring
from reconciler.model.manifest import Manifest
from reconciler.model.prior import Claim, Prior
from reconciler.model.record import Record
from reconciler.model.state import State
from reconciler.planning import claims, doubts, revocation
from reconciler.planning.roles import presumed


def assume_live(state: State, organization_id: str | None, now: datetime) -> Live:
    """The organization as the state has it, for planning without the API."""

    def judged(settings: Settings) -> Settings:
        roles = (presumed(role.id, role.name) for role in settings.roles)
        return settings._replace(roles=frozenset(roles))

    keys = [LiveKey(r.id, judged(r.settings), None, r.created_at) for r in state.current().values()]
    keys += [LiveKey(old.id, judged(old.settings)) for _, old in state.old()]
    roles = tuple({role for key in keys for role in key.settings.roles})
    return Live(organization_id, {key.id: key for key in keys}, roles, now, assumed=True)


def as_live(record: Record, live: Live) -> Record:
    """The record with its live key's settings. As it is, if that key is gone."""
    if (key := live.keys.get(record.id)) is None:
        return record
    return record._replace(
        settings=key.settings,
        created_at=key.created_at or record.created_at,
        cut_off=revocation.cut_off(record, key.settings, live.now),
        bindings=live.endpoints.as_live(record.bindings, record.id),
    )


def refresh(
    manifest: Manifest,
    stored: State,
    live: Live,
    moves: Mapping[str, str] = MappingProxyType({}),
    replacing: Collection[str] = (),
) -> tuple[Prior, State]:
    """The prior state, and the state with what can be put on record without any change."""
    refreshed = _upgraded(manifest, stored)
    for handle, record in refreshed.current().items():
        if record.receipt and record.id in live.merged:
            arrived = record._replace(receipt=record.receipt._replace(unmerged=None))
            refreshed.step(handle, Keyring.record, arrived)
    state = refreshed.copy()
    for handle, source in moves.items():
        state.move(source, handle)
    for handle in replacing:  # It goes on record only once the guards have let it through.
        state.step(handle, Keyring.revoke)
    offered = {key.import_id for key in manifest.keys.values() if key.import_id}
    found = claims.find(state, live.keys, offered)
    found += [Claim(i, live.keys.get(i.record.id)) for i in state.creates() if i.record.id]
    state.revoked |= revocation.revoked_hashes(state, found, live)
    refreshed.revoked = state.revoked
    applied = {record.id: record for record in state.current().values()}
    for handle, record in state.current().items():
        state.step(handle, replace, current=as_live(record, live))
    for handle, old in state.old():
        applied[old.id] = old.record
        if key := live.keys.get(old.id):
            state.step(handle, Keyring.record_old, old.id, key.settings)
        else:
            state.step(handle, Keyring.drop, old.id)
            refreshed.step(moves.get(handle, handle), Keyring.drop, old.id)
    own = {*state.owners(), *(claim.key.id for claim in found if claim.key)}
    unmanaged = tuple(key for key in live.keys.values() if key.id not in own)
    newer = {}
    for handle, record in state.current().items():
        is_revoked = state[handle].cause is Cause.REPLACE
        if key := doubts.newer_key(applied[record.id], unmanaged, live, is_revoked):
            newer[handle] = key
    return Prior(state, applied, moves, tuple(found), unmanaged, newer), refreshed


def _upgraded(manifest: Manifest, stored: State) -> State:
    """With what earlier versions of the state left unsaid."""
    state = stored.copy()
    for key in manifest.keys.values():
        handle = key.handle if state[key.handle].current else key.moved_from or ""
        # Version 1 has no schedule, so the manifest's is taken to be the applied one.
        if (record := state[handle].current) and record.schedule is None:
            receipt = Receipt(imported=True) if record.id == key.import_id else record.receipt
            upgraded = record._replace(schedule=key.schedule, receipt=receipt)
            state.step(handle, Keyring.record, upgraded)
    for handle, intent in state.pending().items():
        # Versions 1 and 2 have no cause. Only `--replace` began with less than the usual overlap.
        usual = intent.record.schedule or state[handle].schedule
        was_hurried = usual and usual.overlap and not intent.overlap and not intent.record.hashed
        if was_hurried and state[handle].current and state[handle].cause is None:
            state.step(handle, replace, cause=Cause.REPLACE)
    return state
