"""The changes for the keys that a handle has rotated away from."""

from collections.abc import Iterator
from dataclasses import replace

from reconciler.core.clock import format_time
from reconciler.model.bindings import Bindings, QueryEndpoint, sort_endpoints
from reconciler.model.changes import DeleteOld, NewKey, OldKeyChange, Origin, Reason, UpdateOld
from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import Cause, OldKey, Phase
from reconciler.model.prior import PriorState
from reconciler.model.record import KeyRecord
from reconciler.planning import handover, rotation


def was_extended(old: OldKey, prior: PriorState, live: LiveOrganization) -> bool:
    """Whether someone has given it more time outside keyctl, which only an apply takes back."""
    return old.settings.is_usable(live.now) and old.settings.expires_later_than(
        prior.last_applied[old.id].settings
    )


def due_change(
    handle: str, old: OldKey, prior: PriorState, live: LiveOrganization
) -> OldKeyChange | None:
    """What an old key needs with no edit: its delete, or the end that it has yet to get."""
    before, current = old.record, prior[handle].current
    if old.phase is Phase.STANDBY:
        return None
    if old.cause is Cause.REPLACE:
        return DeleteOld(handle, before, None, Reason.REVOKED, origin=Origin.EARLIER_RUN)
    end = min(filter(None, (old.overlap_end, old.settings.expire_at)), default=None)
    if end and end <= live.now:
        when = (format_time(end),)
        if old.settings.is_usable(live.now) and not was_extended(old, prior, live):
            return DeleteOld(handle, before, None, Reason.OVERDUE, when, Origin.EARLIER_RUN)
        return DeleteOld(handle, before, None, Reason.OVERLAP_ENDED, when, Origin.CLOCK)
    if handover.reason_to_wait(old, prior[handle], live) is None:
        reason = Reason.HANDED_OVER if handover.had_users(old, live) else Reason.UNUSED
        return DeleteOld(handle, before, None, reason, origin=Origin.CLOCK)
    successor = prior.last_applied[current.id] if current else before
    left = rotation.old_key_settings(old.settings, successor.settings, old.overlap_end, live.now)
    after = before._replace(settings=left)
    if current and not current.pending_merge:  # An expiry is counted from when the change is made.
        if old.phase is Phase.AWAITING_SUCCESSOR and live.running_key_ids == {current.id}:
            return UpdateOld(handle, before, after, Reason.SUCCESSOR_WORKS, origin=Origin.CLOCK)
        if old.phase is Phase.AWAITING_MERGE:
            return UpdateOld(handle, before, after, Reason.FILE_MERGED, origin=Origin.CLOCK)
    if (
        old.overlap_end
        and old.settings.expires_later_than(left)
        and not was_extended(old, prior, live)
    ):
        return UpdateOld(handle, before, after, Reason.UNFINISHED, origin=Origin.EARLIER_RUN)
    return None


def changes_for_declared_handle(
    handle: str,
    wanted: KeyRecord,
    new_key: NewKey | None,
    prior: PriorState,
    live: LiveOrganization,
) -> Iterator[OldKeyChange]:
    """For a handle that the manifest declares. An update may have nothing to do."""
    ring, has_no_overlap = prior[handle], new_key is not None and not new_key.overlap
    is_renamed = ring.current and ring.current.settings.name != wanted.settings.name
    for old, edited in zip(ring.old_keys, ring.set_current(wanted).old_keys, strict=True):
        name = wanted.settings.name if is_renamed else old.settings.name
        limits = wanted._replace(settings=wanted.settings._replace(name=name))
        if not prior.last_applied[old.id].settings.enabled:  # It may have been revoked.
            limits = limits._replace(settings=limits.settings._replace(state="disabled"))
        timed = due_change(handle, old, prior, live)
        is_only_waiting = timed is None and old.earliest_end and old.earliest_end <= live.now
        if is_only_waiting and not wanted.settings.enabled:  # Disabled, it has no user to wait for.
            timed = DeleteOld(handle, old.record, None)
        if isinstance(timed, DeleteOld):
            must_stop = old.settings.is_usable(live.now) and not wanted.settings.enabled
            if timed.origin is Origin.CLOCK and (must_stop or is_renamed or has_no_overlap):
                by_edit = must_stop or is_renamed or (new_key and new_key.origin is Origin.MANIFEST)
                timed = replace(timed, origin=Origin.MANIFEST if by_edit else Origin.EARLIER_RUN)
            yield timed
        elif has_no_overlap and new_key and old.phase is not Phase.STANDBY:
            yield DeleteOld(handle, old.record, None, Reason.OVERLAP_CUT, origin=new_key.origin)
        else:
            if timed and timed.reason is Reason.UNFINISHED and timed.after:
                edited = edited._replace(settings=timed.after.settings)
                yield timed
            elif timed and not (new_key and new_key.origin is Origin.MANIFEST):
                yield timed
            yield _following(
                handle, edited, limits, live, is_shortened=edited.overlap_end != old.overlap_end
            )


def _following(
    handle: str, old: OldKey, wanted: KeyRecord, live: LiveOrganization, is_shortened: bool
) -> OldKeyChange:
    """An old key loses what its handle has lost."""
    before, reason = old.record, Reason.OVERLAP_SHORTENED if is_shortened else Reason.DECLARED
    if old.overlap_end and old.overlap_end <= live.now:
        return DeleteOld(handle, before, None, reason)
    left = rotation.old_key_settings(old.settings, wanted.settings, old.overlap_end, live.now)
    if old.phase is Phase.AWAITING_SUCCESSOR:  # It is the way back in, so it loses nothing yet.
        left = old.settings._replace(name=left.name, state=left.state)
    unbinds = sort_endpoints(_undeclared_bindings(old, wanted, live))
    return UpdateOld(handle, before, before._replace(settings=left), reason, unbinds=unbinds)


def _undeclared_bindings(
    old: OldKey, wanted: KeyRecord, live: LiveOrganization
) -> Iterator[QueryEndpoint]:
    """Those that the API will remove. The others go when the key is deleted."""
    declared = wanted.bindings or Bindings()
    for endpoint in live.endpoints.bound_to(old.id) - declared.endpoints:
        is_its_last = endpoint.id and {*endpoint.key_ids} & live.keys.keys() == {old.id}
        is_fixed = endpoint.made_in_console or is_its_last
        if endpoint.service_id in declared.service_ids and not is_fixed:
            yield endpoint
