"""Where the live keys contradict the state: it is behind, missing, or may have been forged."""

from collections.abc import Iterable, Iterator

from reconciler.core.text import quote, some
from reconciler.model.keys import Live, LiveKey
from reconciler.model.manifest import Manifest
from reconciler.model.prior import Prior
from reconciler.model.record import Record
from reconciler.model.state import State


def newer_key(record: Record, unmanaged: Iterable[LiveKey], live: Live) -> LiveKey | None:
    """The key that a run has replaced this one with, if the state has missed that run."""
    key = live.keys.get(record.id)
    is_ending = key is None or record.settings.outlasts(key.settings)
    born = (key and key.created_at) or record.created_at
    later = [
        each
        for each in unmanaged
        if each.settings.name == record.settings.name
        if is_ending and born and each.created_at and each.created_at >= born
    ]
    return later[-1] if later else None  # The list is oldest first.


def outdated(handle: str, record: Record, newer: LiveKey) -> tuple[str, str]:
    """The fact, and what to do."""
    return (
        f"the state is older than the organization: its key {record.id} is ending or gone, and the "
        f"later key {newer.id} is named {quote(newer.settings.name)} too",
        "Get the newer state: pull, or undo the revert of it. If that is lost, or the later key "
        f"was made by hand, adopt it with `importId: {newer.id}` for {handle}. If it is someone "
        "else's, rename it.",
    )


def missing_state(manifest: Manifest, state: State, live: Live, where: str) -> str | None:
    names = {key.settings.name for key in live.keys.values()}
    found = sorted(handle for handle, key in manifest.keys.items() if key.name in names)
    if state.organization_id or not found:
        return None
    return (
        f"there is no state at {where}, but live keys have the names of {some(found)}, so nothing "
        "rotates or watches them. Restore the state, or check `backend` and --state. If the "
        "manifest is new, apply it."
    )


def unproven(handle: str, name: str | None, prior: Prior, live: Live) -> Iterator[str]:
    """The keys that only the state ties to the handle, whose key is declared with this name.

    An old key that has expired needs no proof, since deleting it locks nobody out.
    """
    ring = prior[handle]
    current = live.keys.get(ring.current.id) if ring.current else None
    born = current.created_at if current else None
    if current and current.settings.name != name:
        yield current.id
    for key in (live.keys[old.id] for old in ring.old if not old.settings.expired(live.now)):
        is_later = born and key.created_at and key.created_at > born
        if key.settings.name != name or (is_later and ring.old_key(key.id) not in ring.standby):
            yield key.id
    for claim in prior.claims_of(handle):
        is_earlier = claim.key and born and claim.key.created_at and claim.key.created_at < born
        if claim.key and (
            claim.key.settings.name != name or (is_earlier and claim.intent.record.id)
        ):
            yield claim.key.id
