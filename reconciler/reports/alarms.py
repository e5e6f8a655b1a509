"""The rules that raise alarms about a handle's current key, and about a create that is unfinished.

An alarm means that someone must act. The rules about old keys are in old_key_alarms.py.
"""

from datetime import datetime, timedelta
from typing import NamedTuple

from reconciler.core.clock import format_age, format_time
from reconciler.core.text import sanitize
from reconciler.model.key_labels import label_key_by_id
from reconciler.model.keys import LiveKey, LiveOrganization
from reconciler.model.lifecycle import Cause, Keyring
from reconciler.model.record import KeyRecord
from reconciler.planning import contradictions
from reconciler.remedies.actions import ApplyKey, Rotate
from reconciler.remedies.advisor import Advisor
from reconciler.reports.codes import Code

# How late scheduled work may be before that is an alarm.
GRACE_PERIOD = timedelta(days=1)
_EXPIRY_NOTICE = timedelta(days=14)


class Alarm(NamedTuple):
    """Something about one handle that needs action, and what to do about it."""

    code: Code
    message: str
    remedy: str
    # Tells apart the problems of one handle that share a code. It has no age or date in it.
    distinction: str = ""


def expiry_alarm(
    *,
    applied: KeyRecord,
    live_key: LiveKey | None,
    next_rotation: datetime | None,
    now: datetime,
    advisor: Advisor,
) -> Alarm | None:
    """Return an alarm if an enabled key has expired, or will soon with no rotation to renew it.

    `applied` is the key as keyctl last left it, and `live_key` is the key as the API shows it now.
    """
    if live_key is None or not live_key.settings.enabled:
        return None
    expire_at = live_key.settings.expire_at
    if expire_at is None or expire_at > now + _EXPIRY_NOTICE:
        return None

    remedy = _how_to_extend(applied, live_key, advisor)
    remedy += (
        " If the key is no longer needed, remove it from the manifest or set `state: disabled`."
    )
    if expire_at <= now:
        return Alarm(Code.EXPIRED, f"the key expired on {format_time(expire_at)}", remedy)

    if _rotation_renews_key_first(applied, next_rotation, expire_at=expire_at, now=now):
        return None

    when = f"in {format_age(expire_at - now)}, on {format_time(expire_at)}"
    return Alarm(Code.EXPIRING, f"the key expires {when}, and no rotation renews it first", remedy)


def _rotation_renews_key_first(
    applied: KeyRecord, next_rotation: datetime | None, *, expire_at: datetime, now: datetime
) -> bool:
    """Return whether the next rotation can be trusted to renew a key before the key expires."""
    # Only with `expireAfter` does a rotation give the new key a later expiry.
    if applied.expire_after and next_rotation:
        rotation_is_on_time = now <= next_rotation + GRACE_PERIOD
        return rotation_is_on_time and next_rotation < expire_at
    return False


def _how_to_extend(applied: KeyRecord, live_key: LiveKey, advisor: Advisor) -> str:
    """Tell the user what to do about a key that has expired or will expire soon.

    `applied` is the key as keyctl last left it, and `live_key` is the key as the API shows it now.
    """
    expiry_was_brought_forward = applied.settings.expires_later_than(live_key.settings)
    if expiry_was_brought_forward:
        return (
            f"Its expiry was changed outside keyctl, and {advisor.command('drift')} shows by whom. "
            "If the key has leaked, replace it."
        )
    if applied.expire_after:  # The manifest gives each new key a lifetime, and no fixed date.
        return (
            "In the manifest, set `rotation` so that the key gets a new credential in time, or set "
            "a longer `expireAfter`."
        )
    return "In the manifest, set a later `expireAt`, or use `expireAfter` with `rotation`."


def stalled_rotation_alarm(
    *,
    handle: str,
    record: KeyRecord,
    next_rotation: datetime | None,
    now: datetime,
    advisor: Advisor,
) -> Alarm | None:
    """Return an alarm if a key's last rotation awaits a Git merge, or its next rotation is late."""
    if record.pending_merge:
        return _unmerged_file_alarm(record.pending_merge)

    if next_rotation and now > next_rotation + GRACE_PERIOD:
        delay = format_age(now - next_rotation)
        message = f"its rotation was due {delay} ago, on {format_time(next_rotation)}"
        remedy = (
            "To rotate the key or learn what blocks the rotation, "
            f"{advisor.how_to(Rotate(handle))}. If a scheduled job should have rotated it, "
            "check that job."
        )
        return Alarm(Code.ROTATION_LATE, message, remedy)
    return None


def _unmerged_file_alarm(what_to_merge: str) -> Alarm:
    """Report that a new secret's encrypted file is waiting on a Git branch.

    keyctl pushes the file to another branch when it cannot push to the main branch.
    """
    message = "its new key is in a file that has not reached the main branch"
    remedy = (
        f"Merge {sanitize(what_to_merge)}. If the file is lost, change the key's "
        "`rotation.trigger` in the manifest to get another key."
    )
    return Alarm(Code.FILE_UNMERGED, message, remedy)


def outdated_state_alarm(handle: str, record: KeyRecord, newer_key: LiveKey) -> Alarm:
    """Report that a run which the state has missed seems to have replaced the recorded key."""
    outdated = contradictions.describe_outdated_state(handle, record, newer_key)
    return Alarm(Code.STATE_OUTDATED, outdated.fact, outdated.remedy)


def unfinished_create_alarm(
    handle: str, keyring: Keyring, *, live: LiveOrganization, advisor: Advisor
) -> Alarm:
    """Report that a run began to create a key and has not finished, and say how to finish it.

    `keyring` has the current, old and half-created keys of the manifest entry named `handle`.
    """
    current = keyring.current
    if current and keyring.cause is Cause.SUSPECTED_LEAK:
        # `--replace` revokes a key that may have leaked, so stress that the key still exists.
        code = Code.REVOCATION_PENDING
        label = label_key_by_id(current.id, live)
        message = f"a run with --replace has not finished, so key {label} is not deleted yet"
    else:
        code = Code.RECOVERY_PENDING
        message = "a run began to create a new key, and has not finished"

    create = keyring.pending_create
    if create and create.record.missing_destinations:
        destinations = " and ".join(create.record.missing_destinations)
        message += f": {sanitize(destinations)} lacks the new key"
    return Alarm(code, message, _how_to_finish_create(handle, current, advisor))


def _how_to_finish_create(handle: str, current: KeyRecord | None, advisor: Advisor) -> str:
    """Tell the user how to finish creating a key that an earlier run began to create."""
    if current and current.hash_data_summary:
        # The key's owner supplies its credential, so keyctl cannot generate the new key by itself.
        return (
            "Make sure that the manifest has the key's new `hashData`, and "
            f"{advisor.how_to(ApplyKey(handle))}."
        )
    return how_to_finish(handle, advisor)


def how_to_finish(handle: str, advisor: Advisor) -> str:
    """Return the remedy for work on a handle that an earlier run began and did not finish."""
    return (
        f"If no run is under way, {advisor.how_to(Rotate(handle))}, which finishes the interrupted "
        "work."
    )
