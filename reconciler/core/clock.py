"""The current time, and how times and durations are read and written."""

import re
from datetime import UTC, datetime, timedelta

_MINUTE = 60
_HOUR = 60 * _MINUTE
_DAY = 24 * _HOUR
_SECONDS_PER_UNIT = {"s": 1, "m": _MINUTE, "h": _HOUR, "d": _DAY, "w": 7 * _DAY}
_DAYS_PER_MONTH = 30
_MAX_DURATION_DAYS = 36500


def now() -> datetime:
    """Return the current time in UTC, to the second."""
    return datetime.now(UTC).replace(microsecond=0)


def parse_time(text: str) -> datetime:
    """Read an ISO 8601 time as UTC, to the second, or raise ValueError.

    A time without an offset is taken to be in UTC.
    """
    moment = datetime.fromisoformat(text.upper())
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=UTC)

    try:
        return moment.replace(microsecond=0).astimezone(UTC)
    except OverflowError as error:
        raise ValueError("the year is out of range") from error


def format_time(moment: datetime) -> str:
    return moment.isoformat().replace("+00:00", "Z")


def format_age(age: timedelta) -> str:
    """Write a duration roughly, for people to read: 40 s, 12 min, 5 h or 90 days.

    Use the largest unit that gives a number of at least 2.
    """
    seconds = max(0, int(age.total_seconds()))
    for unit, unit_seconds in (("days", _DAY), ("h", _HOUR), ("min", _MINUTE)):
        # Round down, except within 2% of a unit of the next number: 4 h 59 min is written as 5 h.
        tolerance = unit_seconds // 50
        count = (seconds + tolerance) // unit_seconds
        if count >= 2:
            return f"{count} {unit}"
    return f"{seconds} s"


def format_duration(duration: timedelta) -> str:
    """Write a duration exactly, as a manifest spells it: 90d, 24h or 0s.

    It uses the largest unit that divides the duration, except that one day is written as 24h.
    """
    seconds = int(duration.total_seconds())
    if seconds > _DAY and seconds % _DAY == 0:
        return f"{seconds // _DAY}d"
    if seconds > 0 and seconds % _HOUR == 0:
        return f"{seconds // _HOUR}h"
    if seconds > 0 and seconds % _MINUTE == 0:
        return f"{seconds // _MINUTE}m"
    return f"{seconds}s"


def months_hint(text: str) -> str | None:
    """Return a hint if a duration such as `3m` may have been meant as months, or else None.

    Use it for settings that are normally long, where a few minutes is an unlikely value.
    """
    match = re.fullmatch(r" *([0-9]{1,2}) *m *", text)
    if match is None:
        return None

    number = int(match[1])
    if number == 0:
        return None

    days = number * _DAYS_PER_MONTH
    seconds = number * _MINUTE
    return (
        f"`m` means minutes. If you mean {number} months, write {days}d. If you mean minutes, "
        f"write {seconds}s to silence this warning."
    )


def parse_duration(text: str) -> timedelta:
    """Read a duration such as 90d or 1d12h, or raise ValueError."""
    compact = "".join(text.split())
    if not re.fullmatch(r"([0-9]{1,10}[smhdw]){1,5}", compact):
        raise ValueError("write a whole number and a unit (s, m, h, d or w), such as 90d")

    seconds = 0
    for number, unit in re.findall(r"(\d+)(\D)", compact):
        seconds += int(number) * _SECONDS_PER_UNIT[unit]

    if seconds > _MAX_DURATION_DAYS * _DAY:
        raise ValueError(f"the longest duration that keyctl takes is {_MAX_DURATION_DAYS}d")
    return timedelta(seconds=seconds)
