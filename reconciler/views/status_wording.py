"""The cells and notes of a status report that the terminal and the Markdown views share."""

from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

from reconciler.core.clock import format_age, format_time
from reconciler.core.text import sanitize
from reconciler.model.record import KeyRecord
from reconciler.reports.status import StatusRow
from reconciler.views.diff import NEVER_HELD, list_destinations

_EMPTY_CELL = "-"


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

    key_id = _EMPTY_CELL
    if row.live_key and row.live_key.suffix:
        key_id = f"...{sanitize(row.live_key.suffix)}"

    # "never" would mislead where there is no live key that could be used or expire.
    if_no_time = "never" if row.live_key else _EMPTY_CELL
    return StatusCells(
        handle=row.handle,
        state=state,
        last_used=_format_relative_time(row.used_at, now, default=if_no_time),
        next_rotation=_format_relative_time(row.next_rotation, now, default=_EMPTY_CELL),
        expires=_format_relative_time(row.expire_at, now, default=if_no_time),
        destination=_say_where_the_secret_is(row.record),
        key_id=key_id,
        owner=sanitize(row.owner or _EMPTY_CELL),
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


def waiting_old_key_notes(row: StatusRow) -> Iterator[str]:
    """Yield a note about each key that a rotation has replaced, but that is kept for its users.

    The note says when the old key was last used, what must happen before it is deleted, and when it
    ends at the latest.
    """
    for old_key in row.waiting_old_keys:
        last_use = "shows no use"
        if old_key.used_at:
            last_use = f"was last used at {format_time(old_key.used_at)}"

        # The reason is a phrase such as "the first use of the new key".
        awaited = old_key.reason or "a run to delete it"
        yield (
            f"its old key {old_key.id} {last_use}, and waits for {awaited}, "
            f"until {format_time(old_key.latest_end)} at most"
        )
