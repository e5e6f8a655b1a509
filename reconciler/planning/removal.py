"""Plans the changes for a handle that the manifest no longer declares."""

from collections.abc import Iterator
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, warning
from reconciler.model.changes import Change, Delete, DeleteOld, Forget, Reason
from reconciler.model.key_labels import label_key_by_id
from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import Cause, Keyring
from reconciler.model.prior import PriorState
from reconciler.model.record import KeyRecord


class PlannedForget(NamedTuple):
    changes: list[Change]  # One `Forget`, or nothing if the handle has no key to forget.
    diagnostics: list[Diagnostic]


def plan_deletes(
    handle: str, prior: PriorState, live: LiveOrganization, reason: Reason
) -> Iterator[Change]:
    """Plan the deletes of a handle's old keys, and then of its current key."""
    keyring = prior[handle]
    for old in keyring.old_keys:
        yield DeleteOld(handle, before=old.record, after=None, reason=reason)

    if keyring.current is None:
        return
    if keyring.current.id not in live.keys:
        reason = Reason.ALREADY_GONE
    yield Delete(handle, before=keyring.current, after=None, reason=reason)


def plan_forget(handle: str, prior: PriorState, live: LiveOrganization) -> PlannedForget:
    """Plan to drop a manifest entry's keys from the state, while the real keys stay as they are.

    The user asks for this by listing the entry's name (`handle`) under `forget:`.
    """
    keyring = prior[handle]
    # Old keys are those that the current key has replaced. Do not forget one that may have leaked,
    # because keyctl must still delete it.
    old_records = [old.record for old in keyring.old_keys if old.cause is not Cause.SUSPECTED_LEAK]

    diagnostics = list(_refuse_unfinished_work(handle, keyring))
    diagnostics += _warn_about_old_keys_that_never_expire(handle, old_records, live)

    records = list(old_records)
    if keyring.current:
        records.insert(0, keyring.current)
    if not records:
        return PlannedForget([], diagnostics)

    # One change covers all the keys. Its main key is the current key, if there is one.
    forget = Forget(
        handle, records[0], after=None, reason=Reason.FORGOTTEN, other_keys=tuple(records[1:])
    )
    return PlannedForget([forget], diagnostics)


def _refuse_unfinished_work(handle: str, keyring: Keyring) -> Iterator[Diagnostic]:
    """Yield an error if the user asks keyctl to forget a key whose last run was interrupted.

    To forget a key is to stop managing it. The interrupted run may have left another key in use,
    which nothing would track afterwards.
    """
    # `--replace` notes a suspected leak in the state until it has delivered a new key.
    if keyring.cause is Cause.SUSPECTED_LEAK:
        interrupted_work = "--replace"
    elif keyring.pending_create and keyring.pending_create.may_be_in_use:
        interrupted_work = "create"
    else:
        return

    message = (
        f"forget: {handle} has an interrupted {interrupted_work}, whose key may be in use. First "
        f"put its block back in place of the entry in `forget`, and apply. Then list {handle} in "
        "`forget` again."
    )
    yield Diagnostic(message).for_handles(handle)


def _warn_about_old_keys_that_never_expire(
    handle: str, old_records: list[KeyRecord], live: LiveOrganization
) -> Iterator[Diagnostic]:
    """Warn about each old key that would work for ever once keyctl has forgotten it."""
    for record in old_records:
        if record.settings.is_usable(live.now) and record.settings.expire_at is None:
            label = label_key_by_id(record.id, live)
            yield warning(
                f"forget: the old key {label} of {handle} never expires, and keyctl will no "
                "longer manage it. Delete that key in the console once nothing uses it."
            )
