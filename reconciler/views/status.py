"""`keyctl status` as a table, drawn by rich."""

import io
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from rich import box
from rich.console import Console, RenderableType
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from reconciler.reports.status import KeyState, StatusReport, StatusRow
from reconciler.views.status_wording import (
    COLUMN_TITLES,
    EMPTY_CELL,
    cut_off_notes,
    format_cells,
    old_key_notes,
)

_STATE_STYLES = {
    KeyState.ENABLED: "green",
    KeyState.DISABLED: "dim",
    KeyState.PENDING: "yellow",
    KeyState.EXPIRED: "red",
    KeyState.DELETED: "red",
}
_UNLIMITED_WIDTH = 10_000  # rich must fold nothing, because it would split words and commands.
_BAR_TITLE = "Life"
_BAR_WIDTH = 12
_COLUMN_GAP = 2
_REMEDY_INDENT = "    "

_ESSENTIAL_TITLES = (COLUMN_TITLES.handle, COLUMN_TITLES.state)
_OTHER_TITLES_MOST_USEFUL_FIRST = (
    COLUMN_TITLES.expires,
    COLUMN_TITLES.next_rotation,
    COLUMN_TITLES.last_used,
    COLUMN_TITLES.key_id,
    COLUMN_TITLES.owner,
    COLUMN_TITLES.destination,
)


class _Column(NamedTuple):
    """One column of the table of keys."""

    title: str
    cells: Sequence[RenderableType]
    width: int
    is_empty: bool = False  # No key has a value in this column.


def draw(report: StatusReport, sandbox: bool, width: int | None) -> str:
    """Render the output of `keyctl status`: a table of keys, then their alarms and a summary.

    `width` is the terminal's width, or None if the output is not for a terminal. Only a terminal
    gets colours, bars that show each key's age, and a table cut down to the columns that fit.
    """
    is_terminal = bool(width)
    output = io.StringIO()
    console = Console(
        file=output,
        width=_UNLIMITED_WIDTH,  # The caller wraps the long lines, so rich must not.
        height=1,  # Without a height, rich ignores `width` if TERM is "dumb".
        force_terminal=is_terminal,
        color_system="standard" if is_terminal else None,
        highlight=False,
    )

    if report.rows:
        _print_table(console, report, width)
    for row in report.rows:
        _print_notes_and_alarms(console, row, report.now)
    sandbox_label = " (sandbox)" if sandbox else ""
    console.print(Text.assemble((report.summary(), "bold"), sandbox_label))
    console.print(Text(report.describe_limits()))

    return "\n".join(line.rstrip() for line in output.getvalue().splitlines())


def _print_notes_and_alarms(console: Console, row: StatusRow, now: datetime) -> None:
    """Print the notes on a handle's current and old keys, and then each alarm with its remedy."""
    bold_handle = (row.handle, "bold")
    for note in (*cut_off_notes(row), *old_key_notes(row, now)):
        console.print(Text.assemble("  ", bold_handle, f": {note}.\n"))

    for alarm in row.alarms:
        marker = ("  ! ", "bold red")
        console.print(Text.assemble(marker, bold_handle, f": {alarm.code}: {alarm.message}."))
        console.print(Text(f"{_REMEDY_INDENT}{alarm.remedy}\n"))


def _print_table(console: Console, report: StatusReport, terminal_width: int | None) -> None:
    """Print the table of keys, and name any columns that the terminal has no room for."""
    text_columns = _build_text_columns(report)
    if not terminal_width:
        console.print(_build_table(text_columns, border=None), "")
        return

    handles, states, *other_columns = text_columns
    all_columns = [handles, states, _build_bar_column(report), *other_columns]
    shown_columns = _choose_columns(all_columns, terminal_width)
    console.print(_build_table(shown_columns, border=box.SIMPLE_HEAD), "")

    # The bars only illustrate the other columns, so the user need not be told of their absence.
    hidden_titles = [column.title for column in text_columns if column not in shown_columns]
    if hidden_titles:
        note = (
            f"Not shown: {', '.join(hidden_titles)}. To see every column, widen the terminal to "
            f"{_table_width(text_columns)} characters, or add `--format json`.\n"
        )
        console.print(Text(note, "dim"))


def _choose_columns(columns: list[_Column], terminal_width: int) -> list[_Column]:
    """Return the most useful columns that fit the terminal together, in the table's order."""
    columns_by_title = {column.title: column for column in columns}
    chosen_columns = [columns_by_title[title] for title in _ESSENTIAL_TITLES]
    # Try the columns in order of usefulness, but move the empty columns to the end.
    optional_titles = sorted(
        _OTHER_TITLES_MOST_USEFUL_FIRST, key=lambda title: columns_by_title[title].is_empty
    )
    for title in [*optional_titles, _BAR_TITLE]:  # The bar that shows a key's age comes last.
        with_next_column = [*chosen_columns, columns_by_title[title]]
        if _table_width(with_next_column) <= terminal_width:
            chosen_columns = with_next_column
    return [column for column in columns if column in chosen_columns]


def _table_width(columns: list[_Column]) -> int:
    gaps = _COLUMN_GAP * (len(columns) - 1)
    return sum(column.width for column in columns) + gaps


def _build_table(columns: list[_Column], *, border: box.Box | None) -> Table:
    """Build a `rich` table whose columns are `_COLUMN_GAP` apart, with or without a border."""
    # A border already puts one space between two columns, so the padding is one less.
    right_padding = _COLUMN_GAP - 1 if border else _COLUMN_GAP
    table = Table(box=border, show_edge=False, pad_edge=False, padding=(0, right_padding, 0, 0))
    for column in columns:
        table.add_column(column.title)
    for cells in zip(*(column.cells for column in columns), strict=True):
        table.add_row(*cells)
    return table


def _build_text_columns(report: StatusReport) -> list[_Column]:
    """Build the status table's columns of text. Each is as wide as its title or its widest cell."""
    rows = [_styled_cells(row, report.now) for row in report.rows]
    columns = []
    for position, title in enumerate(COLUMN_TITLES):
        cells = [row[position] for row in rows]
        widest_cell = max(cell.cell_len for cell in cells)
        is_empty = all(cell.plain == EMPTY_CELL for cell in cells)
        columns.append(_Column(title, cells, width=max(len(title), widest_cell), is_empty=is_empty))
    return columns


def _styled_cells(row: StatusRow, now: datetime) -> list[Text]:
    """Return a row's cells, with its handle red if it has alarms and its state in colour."""
    handle, state, *other_cells = format_cells(row, now)
    handle_style = "bold red" if row.alarms else "bold"
    cells = [Text(handle, handle_style), Text(state, _STATE_STYLES[row.state])]
    cells.extend(Text(cell) for cell in other_cells)
    return cells


def _build_bar_column(report: StatusReport) -> _Column:
    bars = [_draw_life_bar(row, report.now) for row in report.rows]
    return _Column(_BAR_TITLE, bars, width=_BAR_WIDTH)


def _draw_life_bar(row: StatusRow, now: datetime) -> RenderableType:
    """Draw a key's age as a bar that ends at its next rotation or expiry, whichever is first."""
    created_at = row.record.created_at
    possible_ends = [time for time in (row.next_rotation, row.expire_at) if time]
    if row.live_key is None or created_at is None or not possible_ends:
        return ""

    lifetime = min(possible_ends) - created_at
    age = now - created_at
    return ProgressBar(
        total=max(lifetime.total_seconds(), 1),
        completed=age.total_seconds(),
        width=_BAR_WIDTH,
        style="bright_black",
        complete_style="red" if row.alarms else "green",
        finished_style="red" if row.alarms else "yellow",
    )
