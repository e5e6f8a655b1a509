"""Breaks the long lines of prose between words, so that they fit a terminal.

Text that a user may copy stays in one piece. If such text is wider than the terminal, the terminal
folds it, which adds no line break to what the user copies.
"""

import re
import unicodedata

_STYLE_CODE = re.compile(r"\x1b\[[0-9;]*m")
_SPACES = re.compile(" +")
# What begins an item: a symbol such as "!" or "+/-", a number such as "2.", or "[1/3]".
_ITEM_MARKER = re.compile(r" *(?:[-+~!?#.<=>/]{1,3}|\d+\.|\[\d+/\d+\]) +")
_HANGING_INDENT = 2

_CODE = re.compile(r"`[^`]*`")
_QUOTATION = re.compile(r'"(?:[^"\\]|\\.)*"')
_LONGEST_QUOTED_NAME = 50  # A longer quotation is taken for prose, such as a server's message.
_OTHER_UNBREAKABLE_TEXT = (
    # The spaces in the name of a folder, as in "work/My Cloud Keys/keys.yaml".
    re.compile(r"(?<=/)(?:[^\s/]*\w ){1,3}[^\s/]+(?=/)"),
    # A short list of names, such as a value to paste into the manifest's `scope`.
    re.compile(r'\["[^\]]{,60}"\]'),
    # A key is found in the console by this phrase.
    re.compile(r"Key ID (?:ending |\.\.\.)"),
    # GitHub Actions runs a line that starts with `::` as a workflow command.
    re.compile(rf" +(?:{_STYLE_CODE.pattern})*::"),
)


def wrap(text: str, width: int) -> str:
    """Break each line that is wider than `width`, and indent the lines that continue it."""
    wrapped_lines = []
    for line in text.split("\n"):
        wrapped_lines += wrap_line(line, width, hanging_indent=_choose_hanging_indent(line))
    return "\n".join(wrapped_lines)


def wrap_line(line: str, width: int, *, hanging_indent: int) -> list[str]:
    """Break one line into lines of at most `width` columns, as far as its words allow."""
    if visible_width(line) <= width:
        return [line]

    first_word, *other_words = _split_into_words(line)
    lines = [first_word]
    for word in other_words:
        if visible_width(lines[-1] + word) <= width:
            lines[-1] += word
        else:
            lines.append(_indent_first_word(word.lstrip(" "), width, hanging_indent))
    return lines


def visible_width(text: str) -> int:
    """Return how many columns of a terminal the text takes. Its colour codes take none."""
    visible_text = _STYLE_CODE.sub("", text)
    if visible_text.isascii():
        return len(visible_text)
    return sum(_character_width(character) for character in visible_text)


def _character_width(character: str) -> int:
    if unicodedata.combining(character):
        return 0
    is_wide = unicodedata.east_asian_width(character) in ("W", "F")
    return 2 if is_wide else 1


def _choose_hanging_indent(line: str) -> int:
    """Return how far to indent the second and later lines when a long line is wrapped."""
    visible_line = _STYLE_CODE.sub("", line)
    bullet = _ITEM_MARKER.match(visible_line)
    if bullet:
        return bullet.end()  # In a list item, line up with the text after the "-" or "2.".

    # Keep an existing indent. Otherwise add one, so that the start of each message stands out.
    indent = len(visible_line) - len(visible_line.lstrip(" "))
    return indent or _HANGING_INDENT


def _indent_first_word(word: str, width: int, indent: int) -> str:
    """Start a continuation line with `word`, indented by `indent` spaces.

    If the indent would push the word past `width`, indent only as far as the word still fits. A
    word that is too wide even without an indent gets the full indent.
    """
    room_for_indent = width - visible_width(word)
    fits_only_with_smaller_indent = 0 <= room_for_indent < indent
    if fits_only_with_smaller_indent:
        return " " * room_for_indent + word
    return " " * indent + word


def _split_into_words(line: str) -> list[str]:
    """Split a line into the pieces between which it may be wrapped.

    Each piece keeps the spaces before it, so "one two" gives ["one", " two"]. Text that a user may
    copy, such as a quoted command or a path, stays in one piece.
    """
    unbreakable_positions = _find_unbreakable_positions(line)
    words = []
    word_start = 0
    for spaces in _SPACES.finditer(line.rstrip(" ")):
        word = line[word_start : spaces.start()]
        # An indent or a bullet such as "-" stays attached to the first word.
        is_before_first_word = word_start == 0 and _is_only_indent_and_marker(word)
        if is_before_first_word or spaces.start() in unbreakable_positions:
            continue
        words.append(word)
        word_start = spaces.start()
    return [*words, line[word_start:]]


def _is_only_indent_and_marker(start_of_line: str) -> bool:
    visible_text = _STYLE_CODE.sub("", start_of_line)
    return not visible_text.strip() or bool(_ITEM_MARKER.fullmatch(f"{visible_text} "))


def _find_unbreakable_positions(line: str) -> set[int]:
    """Return the indexes at which a line must not be wrapped, so that a user can copy its parts.

    Those parts include a command in backticks, a name in double quotes, and a path.
    """
    matches = list(_CODE.finditer(line))
    for quotation in _QUOTATION.finditer(line):
        may_be_a_path = "/" in quotation.group()
        may_be_a_name = len(quotation.group()) <= _LONGEST_QUOTED_NAME  # Longer text is prose.
        if may_be_a_path or may_be_a_name:
            matches.append(quotation)
    for pattern in _OTHER_UNBREAKABLE_TEXT:
        matches += pattern.finditer(line)

    positions: set[int] = set()
    for match in matches:
        positions.update(range(match.start(), match.end()))
    return positions
