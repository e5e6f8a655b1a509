"""The building blocks of the Markdown view: safe text, and a page that fits into a comment.

Text from a manifest or the API appears only in code spans and fences, where neither HTML nor a
mention is live.
"""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from reconciler.core.text import sanitize
from reconciler.views.diff import Line

# GitHub takes 65,536 characters. The rest is room for a caller's marker and heading.
_MAX_PAGE_BYTES = 62_000
_BYTES_FOR_HEADINGS = 1000  # Also for the notices of what was dropped.
_LONGEST_CODE_SPAN = 600
_MAX_LINES_UNFOLDED = 12

# Text in double quotes, with the quotes; or one of keyctl's own terms, without its backticks.
_CODE_IN_MESSAGE = re.compile(r'(?P<quoted>"(?:\\.|[^"\\])*")|`(?P<term>[\w .:{}-]+)`')
_MARKDOWN_SYNTAX = re.compile(r"[\\`*_\[\]<>|~&$#!]")
_ZERO_WIDTH_SPACE = "\u200b"


def code(text: str) -> str:
    """Put untrusted text into a Markdown code span that it cannot break out of."""
    if len(text) > _LONGEST_CODE_SPAN:
        text = text[:_LONGEST_CODE_SPAN] + "..."
    text = sanitize(text)

    if "`" not in text:
        return f"`{text}`"
    # The spaces keep a backtick at either end of the text apart from the delimiters.
    delimiter = _backticks_to_enclose(text, at_least=1)
    return f"{delimiter} {text} {delimiter}"


def prose(message: str) -> str:
    """Turn one of keyctl's own messages into Markdown that is safe to post.

    keyctl's messages put untrusted text, such as a key's name, in double quotes. Quoted text and
    terms in backticks become code spans, where Markdown has no effect. The rest is escaped.
    """
    message = sanitize(message)
    pieces: list[str] = []
    position = 0
    for match in _CODE_IN_MESSAGE.finditer(message):
        plain_text = message[position : match.start()]
        if pieces and not plain_text:
            pieces.append(" ")  # Keep the backticks of two adjacent code spans apart.
        pieces.append(_escape(plain_text))
        pieces.append(code(match["quoted"] or match["term"]))
        position = match.end()

    pieces.append(_escape(message[position:]))
    return "".join(pieces)


def _escape(text: str) -> str:
    """Escape Markdown's special characters, and keep an @ from mentioning anyone."""
    escaped = _MARKDOWN_SYNTAX.sub(r"\\\g<0>", text)
    return escaped.replace("@", "@" + _ZERO_WIDTH_SPACE)


def _backticks_to_enclose(text: str, *, at_least: int) -> str:
    """Return a run of backticks that is longer than any in the text."""
    longest_run = max((len(run) for run in re.findall("`+", text)), default=0)
    return "`" * max(at_least, longest_run + 1)


def collapsible_diff(
    *, title: str, notes: Iterable[str], diff_lines: Iterable[Line], page_has_many_diffs: bool
) -> str:
    """Put notes and a diff into an HTML `<details>` block, which a reader can fold and unfold.

    The block starts folded if it is long or the page has many diffs, so that the page is easy to
    scan. `title` is not escaped, so it must hold nothing but keyctl's words and a key's handle.
    """
    rows = [f"# {note}" for note in notes]
    for line in diff_lines:
        symbol = "!" if line.symbol == "~" else line.symbol  # Diff syntax marks an edit with "!".
        indent = "    " * line.depth
        rows.append(f"{symbol} {indent}{line.text}")

    body = "\n".join(rows)
    fence = _backticks_to_enclose(body, at_least=3)
    is_folded = page_has_many_diffs or len(rows) > _MAX_LINES_UNFOLDED
    opening_tag = "<details>" if is_folded else "<details open>"
    return (
        f"{opening_tag}<summary>{title}</summary>\n\n{fence}diff\n{body}\n{fence}\n\n</details>\n"
    )


class Entry(NamedTuple):
    """One item of a page's section, with a short form that stands in when room runs out."""

    full: str
    short: str

    @classmethod
    def without_short_form(cls, text: str) -> "Entry":
        return cls(full=text, short=text)


class _FittedEntries(NamedTuple):
    """The text of the entries that fit into a section, and how many of them lost their detail."""

    texts: list[str]
    shortened_count: int


class Page:
    """A Markdown page that stays within the size limit of a comment.

    Sections claim room in the order in which they are added, so the last is cut first.
    """

    def __init__(self, title: str, sandbox: bool) -> None:
        sandbox_label = " (sandbox)" if sandbox else ""
        self._lines = [f"### {title}{sandbox_label}"]
        self._bytes_left = _MAX_PAGE_BYTES - _BYTES_FOR_HEADINGS

    def add_paragraph(self, text: str) -> None:
        self._lines += ["", text]
        self._bytes_left -= _line_size("") + _line_size(text)

    def add_section(self, title: str, entries: Sequence[Entry], share_of_room: float = 1) -> None:
        """Add as many entries as fit into a share of the page's remaining room, under a heading.

        If any entry had to be shortened or omitted, a notice says so.
        """
        if not entries:
            return
        fitted = _fit_entries(entries, bytes_allowed=int(self._bytes_left * share_of_room))
        self._lines += ["", f"#### {title}", "", *fitted.texts]
        self._bytes_left -= sum(_line_size(text) for text in fitted.texts)

        omitted_count = len(entries) - len(fitted.texts)
        if fitted.shortened_count or omitted_count:
            notice = (
                f"> **Truncated to fit a comment:** {fitted.shortened_count:,} shown without "
                f"detail, {omitted_count:,} omitted. Use `--format text` for all of it."
            )
            self._lines += ["", notice]

    def render(self) -> str:
        return "\n".join(self._lines).rstrip()


def _fit_entries(entries: Sequence[Entry], bytes_allowed: int) -> _FittedEntries:
    """Fit as many entries as possible into `bytes_allowed`, shortening entries where necessary.

    Each entry has a full and a short text. Listing every entry matters more than detail, so room is
    first set aside for all the short texts. Entries get their full text while spare room lasts.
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
