"""The cells and notes of a status report that the terminal and the Markdown views share."""

from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

from reconciler.core.clock import format_age, format_time
from reconciler.core.text import sanitize
from reconciler.model.record import KeyRecord
from reconciler.reports.status import StatusRow, WaitingOldKey
from reconciler.views.diff import NEVER_HELD, list_destinations

EMPTY_CELL = "-"


class StatusCells(NamedTuple):
    """The text of one line of the status table, in the order of its columns."""

    handle: str
    state: str
    last_used: str
    next_rotation: str
    expires: str
    destination: str
    key_id: str
    owner: str


COLUMN_TITLES = StatusCells(
    handle="Key",
    state="State",
    last_used="Last used",
    next_rotation="Next rotation",
    expires="Expires",
    destination="Destination",
    key_id="Key ID",
    owner="Owner",
)


def format_cells(row: StatusRow, now: datetime) -> StatusCells:
    """Format one handle's line of the status table."""
    state = str(row.state)
    if row.old_keys:
        state += f" +{len(row.old_keys)} old"

    key_id = EMPTY_CELL
    if row.live_key and row.live_key.suffix:
        key_id = f"...{sanitize(row.live_key.suffix)}"

    # "never" would mislead where there is no live key that could be used or expire.
    if_no_time = "never" if row.live_key else EMPTY_CELL
    return StatusCells(
        handle=row.handle,
        state=state,
        last_used=_format_relative_time(row.used_at, now, default=if_no_time),
        next_rotation=_format_relative_time(row.next_rotation, now, default=EMPTY_CELL),
        expires=_format_relative_time(row.expire_at, now, default=if_no_time),
        destination=_say_where_the_secret_is(row.record),
        key_id=key_id,
        owner=sanitize(row.owner or EMPTY_CELL),
    )


def _format_relative_time(time: datetime | None, now: datetime, *, default: str) -> str:
    if time is None:
        return default
    if time > now:
        return f"in {format_age(time - now)}"
    return f"{format_age(now - time)} ago"


def _say_where_the_secret_is(record: KeyRecord) -> str:
    if record.awaits_first_delivery:
        return NEVER_HELD
    # A key with no destination was made from `hashData`, so only its owner has the secret.
    return list_destinations(record) or "its owner"


def cut_off_notes(row: StatusRow) -> Iterator[str]:
    """Yield a note if someone has stopped a handle's key from working.

    The table alone would show such a key like one that the manifest disables on purpose.
    """
    if row.record.cut_off:
        yield (
            f"its key was {row.record.cut_off}, and not by an edit of the manifest, so keyctl "
            "treats it as possibly leaked"
        )


def old_key_notes(row: StatusRow, now: datetime) -> Iterator[str]:
    """Yield a note on each replaced key in a status row: whether it still works, and until when."""
    # These are the old keys that `maxOverlap` keeps working until their users have switched.
    waiting_keys = {waiting_key.id: waiting_key for waiting_key in row.waiting_old_keys}
    for old_key in row.old_keys:
        subject = f"its old key {old_key.id}"
        if not old_key.settings.is_usable(now):
            yield f"{subject} no longer works"
        elif old_key.id in waiting_keys:
            yield f"{subject} {_describe_wait(waiting_keys[old_key.id], now)}"
        elif old_key.settings.expire_at:
            expiry = format_time(old_key.settings.expire_at)
            yield f"{subject} still works, until {expiry} at the latest"
        else:
            yield f"{subject} still works, and has no expiry yet"


def _describe_wait(old_key: WaitingOldKey, now: datetime) -> str:
    """Finish the sentence "its old key ID ..." with the key's last use and when the key will end.

    This is for a replaced key that keyctl keeps while its users switch to the new key. The key
    works at least until `earliest_end`, and at most until `latest_end`.
    """
    last_use = "shows no use"
    if old_key.used_at:
        last_use = f"was last used at {format_time(old_key.used_at)}"

    if now < old_key.earliest_end:
        outlook = (
            f"Count on it only until {format_time(old_key.earliest_end)}. After that, a `rotate` "
            "or an `apply` deletes it unless it is still needed"
        )
    elif old_key.reason:
        outlook = f"It waits for {old_key.reason}"  # For example, "the first use of the new key".
    else:
        outlook = "The next `rotate` or `apply` deletes it"

    latest_end = format_time(old_key.latest_end)
    return f"still works, and {last_use}. {outlook}. It ends at {latest_end} at the latest"
