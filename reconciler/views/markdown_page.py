"""The building blocks of the Markdown view: safe text, and a page that is made of sections.

Text from a manifest or the API appears only in code spans and fences, where neither HTML nor a
mention is live.
"""

import re
from collections.abc import Iterable, Sequence

from reconciler.core.text import sanitize
from reconciler.views.diff import Line
from reconciler.views.markdown_fit import Block, Entry, Room, Section, render_to_fit, render_whole

# Users post a command's output in comments, where GitHub takes 65,536 characters. The rest is room
# for their own marker and heading.
COMMAND_OUTPUT_ROOM = Room(62_000, "a comment", "Use `--format text` for all of it.")
_MAX_BYTES_OF_FIXED_PARAGRAPH = 2000
_LONGEST_SHORT_MESSAGE = 500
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


def message_entry(prefix: str, message: str) -> Entry:
    """Format a message as Markdown twice: in full, and cut short for a page that lacks room.

    `prefix` is Markdown that goes before the message.
    """
    full = prefix + prose(message)
    if len(message) <= _LONGEST_SHORT_MESSAGE:
        return Entry.without_short_form(full)

    # Never cut inside quotes or backticks. Quoted text is untrusted, and `prose` makes it harmless
    # (as a code span) only if it finds the closing quote.
    cut_at = _LONGEST_SHORT_MESSAGE
    for quoted in _CODE_IN_MESSAGE.finditer(message):
        if quoted.start() < cut_at < quoted.end():
            cut_at = quoted.start()
    return Entry(full, short=f"{prefix}{prose(message[:cut_at])}...")


class Page:
    """A Markdown page, which can be rendered whole or within a size limit."""

    def __init__(self, title: str = "", sandbox: bool = False) -> None:
        self._blocks: list[Block] = []
        if title:
            sandbox_label = " (sandbox)" if sandbox else ""
            self.add_paragraph(f"### {title}{sandbox_label}")

    @classmethod
    def joined(cls, *parts: "Page | str") -> "Page":
        """Make one page out of pages and Markdown paragraphs, so that they share one size limit."""
        page = cls()
        for part in parts:
            if isinstance(part, Page):
                page._blocks += part._blocks
            else:
                page.add_paragraph(part)
        return page

    def add_paragraph(self, text: str) -> None:
        """Add a paragraph of Markdown. It is always shown, unless it is unusually long."""
        if len(text.encode()) <= _MAX_BYTES_OF_FIXED_PARAGRAPH:
            self._blocks.append(text)
        else:
            self.add_section("", [Entry.without_short_form(text)], share_of_room=0.2)

    def add_hidden_line(self, html_comment: str) -> None:
        """Add a line that keyctl reads back later. It is never cut, so it must not be too long."""
        self._blocks.append(html_comment)

    def add_error(self, prefix: str, message: str) -> None:
        """Add an error's message as a paragraph, after the Markdown in `prefix`."""
        self.add_section("", [message_entry(prefix, message)], share_of_room=0.2, is_urgent=True)

    def add_section(
        self,
        title: str,
        entries: Sequence[Entry],
        share_of_room: float = 1,
        *,
        is_urgent: bool = False,
    ) -> None:
        """Add entries under a heading, unless there are none.

        If the page is too long, the urgent sections take their room first, and then the others from
        the top down. Each may take `share_of_room` of the space that is still free.
        """
        if entries:
            self._blocks.append(Section(title, entries, share_of_room, is_urgent))

    def render(self, room: Room = COMMAND_OUTPUT_ROOM) -> str:
        """Return as much of the page as fits into a place with a size limit."""
        return render_to_fit(self._blocks, room)

    def render_whole(self) -> str:
        return render_whole(self._blocks)
