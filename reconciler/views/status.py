"""`keyctl status` as a table, drawn by rich."""

import io
from datetime import datetime

from rich import box
from rich.console import Console, RenderableType
from rich.padding import Padding
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from reconciler.reports.status import KeyState, StatusReport, StatusRow
from reconciler.views.status_wording import COLUMN_TITLES, format_cells, waiting_old_key_notes

_STATE_STYLES = {
    KeyState.ENABLED: "green",
    KeyState.DISABLED: "dim",
    KeyState.PENDING: "yellow",
    KeyState.EXPIRED: "red",
    KeyState.DELETED: "red",
}
_LOG_WIDTH = 10_000  # A log is read with grep, so no row is folded there.
_BAR_WIDTH = 12
_REMEDY_PADDING = (0, 0, 1, 4)  # Top, right, bottom and left.


def draw(report: StatusReport, sandbox: bool, width: int | None) -> str:
    """Render a status report as a table of keys, followed by their alarms and a summary.

    `width` is the terminal's. Without one, there are no bars and no colours.
    """
    is_terminal = bool(width)
    output = io.StringIO()
    console = Console(
        file=output,
        width=width or _LOG_WIDTH,
        force_terminal=is_terminal,
        color_system="standard" if is_terminal else None,
        highlight=False,
    )

    if report.rows:
        console.print(_build_table(report, with_bars=is_terminal), "")
    for row in report.rows:
        _print_notes_and_alarms(console, row)
    sandbox_label = " (sandbox)" if sandbox else ""
    console.print(Text.assemble((report.summary(), "bold"), sandbox_label))

    return "\n".join(line.rstrip() for line in output.getvalue().splitlines())


def _print_notes_and_alarms(console: Console, row: StatusRow) -> None:
    """Print what a handle's old keys are waiting for, and then each alarm with its remedy."""
    bold_handle = (row.handle, "bold")
    for note in waiting_old_key_notes(row):
        console.print(Text.assemble("  ", bold_handle, f": {note}.\n"))

    for alarm in row.alarms:
        marker = ("  ! ", "bold red")
        title = Text.assemble(marker, bold_handle, f": {alarm.code}: {alarm.message}.")
        remedy = Padding(Text(alarm.remedy), _REMEDY_PADDING, expand=False)
        console.print(title, remedy)


def _build_table(report: StatusReport, *, with_bars: bool) -> Table:
    """Build the table of keys. `with_bars` adds a column that shows each key's life as a bar."""
    border = box.SIMPLE_HEAD if with_bars else None
    table = Table(box=border, show_edge=False, pad_edge=False)

    titles = list(COLUMN_TITLES)
    bar_column = titles.index(COLUMN_TITLES.state) + 1
    if with_bars:
        titles.insert(bar_column, "Life")
    for title in titles:
        table.add_column(title, overflow="fold")

    for row in report.rows:
        cells = _styled_cells(row, report.now)
        if with_bars:
            cells.insert(bar_column, _draw_life_bar(row, report.now))
        table.add_row(*cells)
    return table


def _styled_cells(row: StatusRow, now: datetime) -> list[RenderableType]:
    """Return a row's cells, with its handle red if it has alarms and its state in colour."""
    handle, state, *other_cells = format_cells(row, now)
    handle_style = "bold red" if row.alarms else "bold"
    cells: list[RenderableType] = [
        Text(handle, handle_style),
        Text(state, _STATE_STYLES[row.state]),
    ]
    cells.extend(Text(cell) for cell in other_cells)
    return cells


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
