"""Reads a manifest's dates and times, in the several ways that people write them."""

import re

from reconciler.core import clock

_TIMESTAMP = re.compile(
    r"""
    (?P<year>\d{4}) - (?P<month>\d\d?) - (?P<day>\d\d?)
    (?:                                                     # The time of day is optional.
        (?: T | [ ]+ )
        (?P<hour>\d\d?)
        (?P<after_hour> :\d\d (?: :\d\d (?:[.,]\d+)? )? )   # Minutes, seconds and a fraction.
        [ ]*
        (?:                                                 # The time zone is optional too.
            Z | UTC | GMT
            | (?P<offset_sign>[+-]) (?P<offset_hours>\d\d?) :? (?P<offset_minutes>\d\d)?
        )?
    )?
    """,
    re.IGNORECASE | re.ASCII | re.VERBOSE,
)
_DURATION = re.compile(r"\d+ *[smhdw]", re.IGNORECASE)
_DATE_WITH_YEAR_LAST = re.compile(r"\d\d?[/.-]\d\d?[/.-]\d{2,4}( .*)?")


def read_timestamp(text: str) -> str | None:
    """Convert an expiry date to a standard UTC timestamp, or to None if it says "never".

    Raises ValueError if the date is invalid. The error's message has no subject, as in "is not a
    date", because the caller puts the quoted value in front of it.
    """
    if text.lower() in ("", "never"):
        return None

    match = _TIMESTAMP.fullmatch(text)
    if match is None:
        raise ValueError(_explain_unreadable_date(text))

    iso_text = _join_as_iso_8601(match.groupdict(default=""))
    try:
        moment = clock.parse_time(iso_text)
    except ValueError as error:
        raise ValueError(f"is not a real date: {error}.") from None
    return clock.format_time(moment)


def _explain_unreadable_date(text: str) -> str:
    """Say why a text is not accepted as a date. The caller adds the text as the subject."""
    if _DURATION.fullmatch(text):
        return "is a duration, not a date. For a lifetime, use `expireAfter`."

    advice = "Write YYYY-MM-DD, or YYYY-MM-DDTHH:MM:SSZ."
    if _DATE_WITH_YEAR_LAST.fullmatch(text):
        return f"puts the year last, so the day and the month could be confused. {advice}"
    return f"is not a date. {advice}"


def _join_as_iso_8601(parts: dict[str, str]) -> str:
    """Join the parts of a date and a time into ISO 8601, padding each number to two digits.

    A part that the author left out is an empty string, so a missing hour becomes `00`.
    """
    date = f"{parts['year']}-{parts['month'].zfill(2)}-{parts['day'].zfill(2)}"
    time = parts["hour"].zfill(2) + parts["after_hour"]
    if not parts["offset_sign"]:
        return f"{date}T{time}"

    offset = f"{parts['offset_hours'].zfill(2)}:{parts['offset_minutes'].zfill(2)}"
    return f"{date}T{time}{parts['offset_sign']}{offset}"
