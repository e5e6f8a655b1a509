"""Reissues a key: gives it a new credential, and keeps all else as it was last applied.

Nobody reviews a pipeline's `replace`, or the `keyctl rotate` that finishes an interrupted one. So
neither may apply an edit of the manifest, and neither should have to wait for one. The new key only
loses the access that the live key and the manifest have both dropped.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from reconciler.core.errors import KeyctlError, SourceLocation
from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import Cause
from reconciler.model.manifest import DesiredKey, Manifest, NamedEndpoint, Rotation
from reconciler.model.prior import PriorState
from reconciler.model.record import KeyRecord, Schedule
from reconciler.model.state import State
from reconciler.planning.comparison import only_manifest_fields
from reconciler.planning.confirmation import Unconfirmed
from reconciler.planning.narrowing import without_dropped_access
from reconciler.planning.prior import build_prior_state
from reconciler.planning.trust import trust_in_state
from reconciler.plans.options import PlanOptions


class CannotReissue(KeyctlError):
    """There is no safe way to give a handle a new key without a review."""


class Reissue(NamedTuple):
    """What to plan from, in order to replace one key as it was last applied."""

    manifest: Manifest
    options: PlanOptions


def prepare_reissue(
    *, manifest: Manifest, file: str, state: State, live: LiveOrganization, options: PlanOptions
) -> Reissue:
    """Prepare to replace one key, as after a leak, without applying any pending manifest edits.

    The key is the one in `options.replace`. The result has a copy of the manifest that declares
    this key as it was last applied, and options that limit the run to this key.

    `file` names the manifest in messages. Raise `CannotReissue` if the key needs a review.
    """
    (requested_handle,) = options.replace
    # A rename with `movedFrom` is a pending edit too, so use the handle that the state has.
    handle = _recorded_handle(requested_handle, manifest, state)

    prior = build_prior_state(manifest, state, live).prior
    key = _block_to_reissue(handle, manifest=manifest, file=file, prior=prior, live=live)

    only_this_key = frozenset([handle])
    return Reissue(
        manifest=_with_key_as_given(manifest, key),
        options=replace(options, replace=only_this_key, targets=only_this_key),
    )


def with_blocks_for_unfinished_replaces(
    *, manifest: Manifest, file: str, state: State, live: LiveOrganization
) -> Manifest:
    """Return a manifest that still lists each leaked key whose replacement was interrupted.

    `keyctl rotate` must finish such a replacement, but it creates keys only for entries (blocks) in
    the manifest. If someone has since renamed or removed the entry, it is rebuilt in memory from
    the settings that were last applied. `file` is the manifest's file name, for messages.
    """
    undeclared_handles = [handle for handle in state.handles() if handle not in manifest.keys]
    if not undeclared_handles:
        return manifest

    prior = build_prior_state(manifest, state, live).prior
    completed_manifest = manifest
    for handle in undeclared_handles:
        is_replacing_leaked_key = prior[handle].cause is Cause.SUSPECTED_LEAK
        if not is_replacing_leaked_key:
            continue
        # If the block cannot be rebuilt, `rotate` skips the handle and says that it needs an apply.
        with suppress(CannotReissue):
            key = _block_to_reissue(handle, manifest=manifest, file=file, prior=prior, live=live)
            completed_manifest = _with_key_as_given(completed_manifest, key)
    return completed_manifest


def _block_to_reissue(
    handle: str, *, manifest: Manifest, file: str, prior: PriorState, live: LiveOrganization
) -> DesiredKey:
    """Rebuild a key's manifest entry (its "block") from the settings that were last applied.

    A replacement made from this block includes no pending edits. Raise `CannotReissue` if it is not
    safe to replace the key without a review.
    """
    record = record_to_reissue(handle, manifest=manifest, prior=prior, live=live)
    try:
        # The state may be forged, so make sure that the keys it lists really are this handle's.
        trust_in_state(manifest, prior, live).require_own_keys(handle)
    except Unconfirmed as doubt:
        raise _refusal_of_unconfirmed_state(handle, doubt) from None

    # The new block is in no file, so messages about it point at the real block, or else at line 1.
    declared = manifest.keys.get(manifest.declared_handle(handle))
    location = declared.location_of() if declared else SourceLocation(file, line=1, column=1)
    return as_declared_key(handle, record, location_of=lambda *_path: location)


def _recorded_handle(handle: str, manifest: Manifest, state: State) -> str:
    """Return the name under which the state has the key that the manifest calls `handle`.

    A block can rename a key with `movedFrom`. Until that is applied, the state has the former name.
    """
    declared = manifest.keys.get(handle)
    if declared is None or declared.moved_from is None:
        return handle

    has_yet_to_move = state[declared.moved_from].current and not state[handle].current
    if has_yet_to_move:
        return declared.moved_from
    return handle


def _with_key_as_given(manifest: Manifest, key: DesiredKey) -> Manifest:
    """Return a copy of the manifest from which a leaked key can be replaced exactly as `key` says.

    The copy has `key` as the handle's block. Any `movedFrom` that would rename the key is dropped,
    and so is its entry in `forget`. The key is also exempt from `policy`, because refusing to
    replace it would only keep the leaked credential in its place.
    """
    keys = {**manifest.keys, key.handle: key}
    for other_key in manifest.keys.values():
        if other_key.moved_from == key.handle:
            keys[other_key.handle] = other_key._replace(moved_from=None)

    policy = manifest.policy._replace(exempt=manifest.policy.exempt | {key.handle})
    return manifest._replace(keys=keys, policy=policy, forget=manifest.forget - {key.handle})


def record_to_reissue(
    handle: str, *, manifest: Manifest, prior: PriorState, live: LiveOrganization
) -> KeyRecord:
    """Return the settings for an urgent replacement of a key, as after a leak.

    Nobody reviews such a replacement, so it copies the settings that keyctl last applied, less any
    access that both the live key and the manifest have since dropped. Raise `CannotReissue` if the
    copy would be useless, or if someone may have tampered with the state file.
    """
    declared = manifest.keys.get(manifest.declared_handle(handle))
    record = without_dropped_access(_last_applied_record(handle, prior), declared, live)
    if record.hash_data_summary:
        raise CannotReissue(
            f"{handle}: its owner supplies its credential, so keyctl cannot make another. Revoke "
            "the key, and merge a pull request with new `hashData` from `keyctl hash --generate`."
        )
    # Only a fixed `expireAt` matters here, since `expireAfter` starts again for the new key.
    if record.without_computed_expiry().settings.is_expired(live.now):
        raise CannotReissue(
            f"{handle}: its `expireAt` has passed, so a new key would not work either. Set a later "
            "date and change its `rotation.trigger` in one pull request."
        )
    if not record.settings.roles:
        raise CannotReissue(
            f"{handle}: neither the manifest nor the live key has any of the `roles` that the "
            "state records, and giving the new key another role needs a review. Revoke the key, "
            "and change its `rotation.trigger` in a pull request."
        )

    # If the state file could have been edited without a review, check the record against the
    # manifest and the live key.
    trust = trust_in_state(manifest, prior, live)
    try:
        return only_manifest_fields(trust.confirmed_record(handle, record))
    except Unconfirmed as doubt:
        raise _refusal_of_unconfirmed_state(handle, doubt) from None


def _refusal_of_unconfirmed_state(handle: str, doubt: Unconfirmed) -> CannotReissue:
    """Build the error for a key that is not replaced because its record may have been forged.

    `doubt` says which recorded value nothing else confirms, and how to confirm it. The error adds a
    remedy that always works, which is to have the replacement reviewed in a pull request.
    """
    return CannotReissue(
        f"{handle} was not replaced, because a state on a Git branch can be edited without a "
        f"review, and {doubt} Or revoke the key, and change its `rotation.trigger` in a pull "
        "request."
    )


def _last_applied_record(handle: str, prior: PriorState) -> KeyRecord:
    """Return the settings that keyctl last gave a key, so that a replacement can copy them.

    `handle` is the key's name in the manifest. Raise `CannotReissue` if there is no key to replace.
    """
    keyring = prior[handle]
    if keyring.current:
        return prior.last_applied[keyring.current.id]
    if keyring.delivered_records:
        # The run that first created the key was interrupted, so no key is in service. But that run
        # may have written the secret to a store, from where it could have leaked.
        return keyring.delivered_records[-1]
    raise CannotReissue(
        f"{handle} has no key to replace, because its create or import is not applied. Review and "
        "apply that change first."
    )


def as_declared_key(
    handle: str, record: KeyRecord, *, location_of: Callable[..., SourceLocation]
) -> DesiredKey:
    """Return the block of a manifest that asks for exactly the key which a record describes.

    The block names roles and endpoints by their IDs, since their names may have changed.
    `location_of` gives the place in the manifest at which messages about the block point.
    """
    settings = record.settings
    return DesiredKey(
        handle=handle,
        name=settings.name,
        roles=tuple(sorted(role.id for role in settings.roles)),
        state=settings.state,
        expire_at=settings.expire_at,
        expire_after=record.expire_after,
        access_list=settings.access_list,
        hash_data=None,
        destinations=record.destinations,
        prevent_destroy=record.prevent_destroy,
        rotation=_rotation_of(record),
        import_id=None,
        moved_from=None,
        location_of=location_of,
        endpoints=_endpoints_of(record),
        ignores_endpoints=record.ignores_endpoints,
        max_overlap=record.max_overlap,
    )


def _rotation_of(record: KeyRecord) -> Rotation | None:
    """Rebuild the manifest's `rotation` section from a key's record, or None if it had none."""
    schedule = record.schedule or Schedule()
    is_schedule_empty = schedule == Schedule()
    if is_schedule_empty and record.trigger is None:
        return None
    return Rotation(every=schedule.every, overlap=schedule.overlap, trigger=record.trigger)


def _endpoints_of(record: KeyRecord) -> tuple[NamedEndpoint, ...] | None:
    """Return the `queryEndpoints` list that a key was applied with, or None if it had no list."""
    if record.bindings is None or record.ignores_endpoints:
        return None
    return tuple(
        NamedEndpoint(service=endpoint.service_id, endpoint=endpoint.id or None)
        for endpoint in record.bindings.endpoints
    )
