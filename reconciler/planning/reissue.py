"""Reissues a key: gives it a new credential, and keeps all else as it was last applied.

Nobody reviews a pipeline's `replace`, or the `keyctl rotate` that finishes an interrupted one. So
neither may apply an edit of the manifest, and neither should have to wait for one. The new key only
loses the access that the live key and the manifest have both dropped.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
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
from reconciler.planning.trust import StateTrust, trust_in_state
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
    """Return the manifest and options for replacing one key without applying any pending edits.

    The key is the one in `options.replace`, and has typically leaked. `file` names the manifest in
    messages. Raise `CannotReissue` if replacing the key needs a review.
    """
    (requested_handle,) = options.replace
    # Renaming the key is a pending edit too, so use the name (handle) that the state has.
    handle = _recorded_handle(requested_handle, manifest, state)

    refreshed_state = build_prior_state(manifest, state, live).prior
    entry = _entry_as_last_applied(
        handle, manifest=manifest, file=file, prior=refreshed_state, live=live
    )

    only_this_key = frozenset([handle])
    return Reissue(
        manifest=_manifest_with_entry(manifest, entry),
        options=replace(options, replace=only_this_key, targets=only_this_key),
    )


def with_blocks_for_unfinished_replaces(
    *, manifest: Manifest, file: str, state: State, live: LiveOrganization
) -> Manifest:
    """Return the manifest, with any removed entry put back whose leaked key awaits replacement.

    Say `--replace etl` crashes, and someone then removes the entry `etl` from the manifest. `keyctl
    rotate` must finish the replacement, but it creates only keys that the manifest lists. So the
    entry is rebuilt from the state, in memory only.
    """
    removed_names = [name for name in state.handles() if name not in manifest.keys]
    if not removed_names:
        return manifest

    prior = build_prior_state(manifest, state, live).prior  # The state, with the live settings.
    completed_manifest = manifest
    for name in removed_names:
        # `--replace` notes a suspected leak in the state, and clears the note when it finishes.
        if prior[name].cause is not Cause.SUSPECTED_LEAK:
            continue
        # If the entry cannot be rebuilt, `rotate` skips the key and says that it needs an apply.
        with suppress(CannotReissue):
            entry = _entry_as_last_applied(
                name, manifest=manifest, file=file, prior=prior, live=live
            )
            completed_manifest = _manifest_with_entry(completed_manifest, entry)
    return completed_manifest


def _entry_as_last_applied(
    handle: str, *, manifest: Manifest, file: str, prior: PriorState, live: LiveOrganization
) -> DesiredKey:
    """Rebuild the manifest entry named `handle` from the settings that were last applied.

    Say a key has leaked, and must be replaced at once, without a review. Its entry in the manifest
    may have unreviewed edits, so the replacement is planned from this rebuilt entry instead. The
    settings come from keyctl's state file. Raise `CannotReissue` if they are not safe to use, for
    example because someone may have forged that file.
    """
    last_applied = record_to_reissue(handle, manifest=manifest, prior=prior, live=live)
    forgery_checks = trust_in_state(manifest, prior, live)
    _refuse_if_keys_may_be_someone_elses(handle, forgery_checks)

    # Messages about any field of the rebuilt entry all point at this one place.
    location = _location_of_entry(handle, manifest, file)
    return as_declared_key(handle, last_applied, location_of=lambda *_field: location)


def _refuse_if_keys_may_be_someone_elses(handle: str, trust: StateTrust) -> None:
    """Raise `CannotReissue` if the state may list someone else's key under this manifest entry.

    An attacker could add such a key to the state file, so that the replacement deletes it.
    """
    try:
        trust.require_own_keys(handle)
    except Unconfirmed as doubt:
        raise _refusal_of_unconfirmed_state(handle, doubt) from None


def _location_of_entry(handle: str, manifest: Manifest, file: str) -> SourceLocation:
    """Return where the manifest file has the entry named `handle`, or line 1 if it has none."""
    name_in_file = manifest.declared_handle(handle)  # This differs if the entry is being renamed.
    entry = manifest.keys.get(name_in_file)
    return entry.location_of() if entry else SourceLocation(file, line=1, column=1)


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


def _manifest_with_entry(manifest: Manifest, entry: DesiredKey) -> Manifest:
    """Return a copy of the manifest that has `entry`, and nothing that could override that entry.

    `entry` describes the replacement for a leaked key, which nothing may hold up.
    """
    name = entry.handle
    entries = {**manifest.keys, name: entry}
    # Cancel any rename of the key to another name.
    for other_entry in manifest.keys.values():
        if other_entry.moved_from == name:
            entries[other_entry.handle] = other_entry._replace(moved_from=None)

    # Exempt the key from the policy, since a refusal would only leave the leaked key in place.
    policy = manifest.policy._replace(exempt=manifest.policy.exempt | {name})
    # Take the key off the list of keys that keyctl should stop managing.
    forget = manifest.forget - {name}
    return manifest._replace(keys=entries, policy=policy, forget=forget)


def record_to_reissue(
    handle: str, *, manifest: Manifest, prior: PriorState, live: LiveOrganization
) -> KeyRecord:
    """Return the settings for an urgent replacement of a key, as after a leak.

    Nobody reviews such a replacement, so it gets at most the access that keyctl last applied. Raise
    `CannotReissue` if the new key would be useless, or if the state file may have been forged.
    """
    declared = manifest.keys.get(manifest.declared_handle(handle))
    last_applied = _last_applied_record(handle, prior)
    record = without_dropped_access(last_applied, declared, live)
    _require_useful_replacement(handle, record, live.now)

    # If the state file could be forged, check the record against the manifest and the live key.
    trust = trust_in_state(manifest, prior, live)
    try:
        confirmed_record = trust.confirmed_record(handle, record)
    except Unconfirmed as doubt:
        raise _refusal_of_unconfirmed_state(handle, doubt) from None

    # Drop what belongs to the old key alone, such as its ID and its creation time.
    return only_manifest_fields(confirmed_record)


def _require_useful_replacement(handle: str, record: KeyRecord, now: datetime) -> None:
    """Raise `CannotReissue` if a replacement key with the settings in `record` would be useless."""
    if record.hash_data_summary:
        raise CannotReissue(
            f"{handle}: its owner supplies its credential, so keyctl cannot make another. Revoke "
            "the key, and merge a pull request with new `hashData` from `keyctl hash --generate`."
        )
    # Only a fixed `expireAt` matters here, since `expireAfter` starts again for the new key.
    if record.without_computed_expiry().settings.is_expired(now):
        raise CannotReissue(
            f"{handle}: its `expireAt` has passed, so a new key would not work either. Set a later "
            "date and change its `rotation.trigger` in one pull request."
        )
    every_recorded_role_was_removed = not record.settings.roles
    if every_recorded_role_was_removed:
        raise CannotReissue(
            f"{handle}: neither the manifest nor the live key has any of the `roles` that the "
            "state records, and giving the new key another role needs a review. Revoke the key, "
            "and change its `rotation.trigger` in a pull request."
        )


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
    """Return the settings that keyctl last gave a leaked key, for its replacement to copy.

    Raise `CannotReissue` if the manifest entry named `handle` has no key that could have leaked.
    """
    key_in_service = prior[handle].current
    if key_in_service:
        # Take keyctl's own record of the key, so as not to copy edits that were made by hand.
        return prior.last_applied[key_in_service.id]

    # An interrupted run may have written a key's secret to a store, from where it could leak.
    keys_from_interrupted_runs = prior[handle].delivered_records
    if keys_from_interrupted_runs:
        return keys_from_interrupted_runs[-1]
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
