"""Fits a Markdown page into a size limit.

Text is never cut in the middle. Whole entries are shortened or left out, so that no code span,
fence or HTML tag stays open.
"""

from collections.abc import Sequence
from typing import NamedTuple

_BLANK_LINE = "\n\n"


class Room(NamedTuple):
    """A place with a size limit, such as a comment, in which a page is to be shown."""

    max_bytes: int
    name: str  # Completes "Truncated to fit ...".
    where_the_rest_is: str  # A sentence in Markdown.


class Entry(NamedTuple):
    """One item of a page's section, with a short form that stands in when room runs out."""

    full: str
    short: str

    @classmethod
    def without_short_form(cls, text: str) -> "Entry":
        return cls(full=text, short=text)


class Section(NamedTuple):
    """A part of a page whose entries may be shortened or left out."""

    title: str  # May be empty.
    entries: Sequence[Entry]
    share_of_room: float  # The fraction of the free room that it may take from later sections.
    is_urgent: bool  # Whether it gets its room before the sections that are not urgent.

    @property
    def full_size(self) -> int:
        """The bytes that all of the entries take in their full form."""
        return sum(_line_size(entry.full) for entry in self.entries)

    @property
    def short_size(self) -> int:
        """The bytes that all of the entries take in their short form."""
        return sum(_line_size(entry.short) for entry in self.entries)


Block = str | Section  # A string is a paragraph that is always shown.


class _FittedEntries(NamedTuple):
    """The text of the entries that fit into a section, and how many of them lost their detail."""

    texts: list[str]
    shortened_count: int


def render_whole(blocks: Sequence[Block]) -> str:
    """Render a page's blocks with nothing shortened or left out."""
    texts = []
    for block in blocks:
        if isinstance(block, Section):
            texts.append(_render_section(block.title, [entry.full for entry in block.entries]))
        else:
            texts.append(block)
    return _BLANK_LINE.join(texts).rstrip()


def render_to_fit(blocks: Sequence[Block], room: Room) -> str:
    """Render a Markdown page in at most `room.max_bytes`, shortening or dropping list entries.

    Each block is either a paragraph, which is always shown, or a section with a list of entries. A
    notice follows each section that was cut.
    """
    whole_text = render_whole(blocks)
    if len(whole_text.encode()) <= room.max_bytes:
        return whole_text

    bytes_for_entries = room.max_bytes - sum(
        _size_that_cannot_be_cut(block, room) for block in blocks
    )
    kept_entries_by_position = _divide_bytes_among_sections(blocks, bytes_for_entries)

    texts = []
    for position, block in enumerate(blocks):
        if isinstance(block, str):
            texts.append(block)
            continue
        kept_entries = kept_entries_by_position[position]
        texts.append(_render_section(block.title, kept_entries.texts))

        omitted_count = len(block.entries) - len(kept_entries.texts)
        if kept_entries.shortened_count or omitted_count:
            texts.append(
                _notice(room, shortened=kept_entries.shortened_count, omitted=omitted_count)
            )
    return _BLANK_LINE.join(texts).rstrip()


def _render_section(title: str, entry_texts: Sequence[str]) -> str:
    entries = "\n".join(entry_texts)
    if not title:
        return entries
    return f"#### {title}{_BLANK_LINE}{entries}"


def _notice(room: Room, *, shortened: int, omitted: int) -> str:
    """Say how many entries of a section were shortened or left out, and where to read them."""
    return (
        f"> **Truncated to fit {room.name}:** {shortened:,} shown without detail, "
        f"{omitted:,} omitted. {room.where_the_rest_is}"
    )


def _size_that_cannot_be_cut(block: Block, room: Room) -> int:
    """Return the bytes that a paragraph or section needs however much its page is shortened.

    A section may lose all its entries, but keeps its heading and gets a notice about the cut.
    `room` is the place that shows the page, such as a comment, and is named in that notice.
    """
    if isinstance(block, str):  # A paragraph, which is never cut.
        return len((block + _BLANK_LINE).encode())

    # The real counts are not known yet, so assume the largest possible numbers.
    entry_count = len(block.entries)
    longest_notice = _notice(room, shortened=entry_count, omitted=entry_count)
    heading = _render_section(block.title, [])
    return len((heading + _BLANK_LINE + longest_notice + _BLANK_LINE).encode())


def _divide_bytes_among_sections(
    blocks: Sequence[Block], bytes_left: int
) -> dict[int, _FittedEntries]:
    """Divide `bytes_left` among the sections of a page that is too long to show in full.

    Urgent sections are served first, and then the others from the top down. Return the entries that
    fit in each section, by the section's index in `blocks`.
    """
    sections = {
        position: block for position, block in enumerate(blocks) if isinstance(block, Section)
    }
    urgent_first = sorted(sections, key=lambda position: not sections[position].is_urgent)
    # Each entry has a full and a short form. Track what the sections not yet served need for each.
    full_size_of_rest = sum(section.full_size for section in sections.values())
    short_size_of_rest = sum(section.short_size for section in sections.values())

    fitted_by_position = {}
    for position in urgent_first:
        section = sections[position]
        full_size_of_rest -= section.full_size
        short_size_of_rest -= section.short_size

        allowance = _bytes_allowed_for(
            section,
            bytes_left,
            full_size_of_rest=full_size_of_rest,
            short_size_of_rest=short_size_of_rest,
        )
        fitted = _fit_entries(section.entries, allowance)
        fitted_by_position[position] = fitted
        bytes_left -= sum(_line_size(text) for text in fitted.texts)
    return fitted_by_position


def _bytes_allowed_for(
    section: Section, bytes_left: int, *, full_size_of_rest: int, short_size_of_rest: int
) -> int:
    """Return how many of a page's remaining bytes one section may use.

    The later sections need `full_size_of_rest` bytes to show their entries in full, and
    `short_size_of_rest` bytes to show them shortened.
    """
    share = int(bytes_left * section.share_of_room)
    if not section.is_urgent:
        left_for_rest = bytes_left - share
        share -= _bytes_to_give_up(section, share, shortfall=short_size_of_rest - left_for_rest)

    # A section may exceed its share with bytes that would otherwise stay unused.
    bytes_nobody_else_needs = bytes_left - full_size_of_rest
    return max(share, bytes_nobody_else_needs)


def _bytes_to_give_up(section: Section, share: int, *, shortfall: int) -> int:
    """Return how much of its `share` of bytes a section gives to later sections that lack room.

    They lack `shortfall` bytes. The section keeps enough to show its own entries in short form.
    """
    spare_bytes = share - section.short_size
    if shortfall <= 0 or spare_bytes <= 0:
        return 0
    return min(shortfall, spare_bytes)


def _fit_entries(entries: Sequence[Entry], bytes_allowed: int) -> _FittedEntries:
    """Fit as many entries as possible into `bytes_allowed`, shortening entries where necessary.

    Listing every entry matters more than detail, so room is first set aside for all the short
    texts. Entries get their full text while spare room lasts.
    """
    bytes_left = bytes_allowed
    spare_bytes = bytes_allowed - sum(_line_size(entry.short) for entry in entries)
    texts = []
    shortened_count = 0
    for entry in entries:
        extra_bytes_for_full_text = _line_size(entry.full) - _line_size(entry.short)
        if extra_bytes_for_full_text <= spare_bytes:
            text = entry.full
            spare_bytes -= extra_bytes_for_full_text
        else:
            text = entry.short

        if _line_size(text) > bytes_left:
            break  # Not even the short texts all fit, so the remaining entries are left out.
        texts.append(text)
        bytes_left -= _line_size(text)
        if text != entry.full:
            shortened_count += 1
    return _FittedEntries(texts, shortened_count)


def _line_size(text: str) -> int:
    """Return the bytes that a line takes, with its newline."""
    return len(text.encode()) + 1
