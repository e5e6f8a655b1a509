"""The time, and how times and durations are written."""

import re
from datetime import UTC, datetime, timedelta

UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}


def now() -> datetime:
    return datetime.now(UTC).replace(microsecond=0)


def parse_time(text: str) -> datetime:
    """Read ISO 8601 to the second. Without an offset it is UTC. Raises ValueError."""
    moment = datetime.fromisoformat(text.upper())
    try:
        return moment.replace(tzinfo=moment.tzinfo or UTC, microsecond=0).astimezone(UTC)
    except OverflowError as error:
        raise ValueError("the year is out of range") from error


def format_time(moment: datetime) -> str:
    return moment.isoformat().replace("+00:00", "Z")


def format_age(age: timedelta) -> str:
    """A rough duration for people: 40 s, 12 min, 5 h, 90 days."""
    seconds = max(0, int(age.total_seconds()))
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds // size} {unit}"
    return f"{seconds} s"


def format_duration(duration: timedelta) -> str:
    """An exact duration as a manifest spells it: 90d, 24h, 0s."""
    seconds = int(duration.total_seconds())
    for unit in "dhm":
        if seconds % UNITS[unit] == 0 and seconds > (UNITS["d"] if unit == "d" else 0):
            return f"{seconds // UNITS[unit]}{unit}"
    return f"{seconds}s"


def months_hint(text: str) -> str | None:
    """For a duration that is meant to be long, and whose `m` may have been meant as months."""
    if not (found := re.fullmatch(r" *([0-9]{1,2}) *m *", text)) or not (number := int(found[1])):
        return None
    return f"`m` is minutes. For {number} months write {number * 30}d; for minutes, {number * 60}s."


def parse_duration(text: str) -> timedelta:
    """Read 90d or 1d12h. Raises ValueError."""
    compact = "".join(text.split())
    if not re.fullmatch(r"([0-9]{1,10}[smhdw]){1,5}", compact):
        raise ValueError("write a whole number and a unit (s, m, h, d or w), such as 90d")
    seconds = sum(int(number) * UNITS[unit] for number, unit in re.findall(r"(\d+)(\D)", compact))
    if seconds > 36500 * UNITS["d"]:
        raise ValueError("the longest is 36500d")
    return timedelta(seconds=seconds)
