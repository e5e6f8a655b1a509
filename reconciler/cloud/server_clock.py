"""Follows the time on the API's server, which may differ from the time on this machine."""

from datetime import datetime, timedelta
from email.utils import parsedate_to_datetime

from reconciler.core import clock

_DATE_HEADER_PRECISION = timedelta(seconds=2)


class ServerClock:
    """The local clock, corrected by the `Date` header of the server's latest reply."""

    def __init__(self) -> None:
        self.is_synced = False
        self._offset = timedelta()  # How far the server's clock is ahead of the local clock.

    def now(self) -> datetime:
        """Return the server's current time, or the local time until the server has replied."""
        return clock.now() + self._offset

    def sync(self, date_header: str) -> None:
        """Set this clock by the `Date` header of a reply. Ignore a missing or malformed header."""
        try:
            offset = parsedate_to_datetime(date_header) - clock.now()
        except (TypeError, ValueError):
            return

        if abs(offset) <= _DATE_HEADER_PRECISION:
            # The header is only good to a second or two. Within that, the local clock is better.
            offset = timedelta()
        self._offset = offset
        self.is_synced = True
