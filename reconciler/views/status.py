"""`keyctl status` as a table, drawn by rich."""

import io
from datetime import datetime

from rich import box
from rich.console import Console, RenderableType
from rich.padding import Padding
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from reconciler.reports.status import Row, StatusReport
from reconciler.views.diff import STATUS_COLUMNS, handovers, status_cells

_STATES = {"enabled": "green", "disabled": "dim", "pending": "yellow"}
_UNFOLDED = 10_000  # A log is read with grep, so no row is folded there.


def draw(report: StatusReport, sandbox: bool, width: int | None) -> str:
    """`width` is the terminal's. Without one, there are no bars and no colours."""
    output = io.StringIO()
    console = Console(
        file=output,
        width=width or _UNFOLDED,
        force_terminal=bool(width),
        color_system="standard" if width else None,
        highlight=False,
    )
    if report.rows:
        console.print(_table(report, with_bars=bool(width)), "")
    for row in report.rows:
        for note in handovers(row):
            console.print(Text.assemble("  ", (row.handle, "bold"), f": {note}.\n"))
        for code, message, remedy in row.alarms:
            title = Text.assemble(
                ("  ! ", "bold red"), (row.handle, "bold"), f": {code}: {message}."
            )
            console.print(title, Padding(Text(remedy), (0, 0, 1, 4), expand=False))
    console.print(Text.assemble((report.summary(), "bold"), " (sandbox)" if sandbox else ""))
    return "\n".join(line.rstrip() for line in output.getvalue().splitlines())


def _table(report: StatusReport, with_bars: bool) -> Table:
    table = Table(box=box.SIMPLE_HEAD if with_bars else None, show_edge=False, pad_edge=False)
    for title in (*STATUS_COLUMNS[:2], *(["Life"] if with_bars else []), *STATUS_COLUMNS[2:]):
        table.add_column(title, overflow="fold")
    for row in report.rows:
        handle, state, *rest = status_cells(row, report.now)
        table.add_row(
            Text(handle, "bold red" if row.alarms else "bold"),
            Text(state, _STATES.get(row.state, "red")),
            *([_life(row, report.now)] if with_bars else []),
            *map(Text, rest),
        )
    return table


def _life(row: Row, now: datetime) -> RenderableType:
    """From the key's creation to its next rotation or its expiry, whichever comes first."""
    born, end = (
        row.record.created_at,
        min(filter(None, (row.next_rotation, row.expire_at)), default=None),
    )
    if not (born and end and row.key):
        return ""
    colour = "red" if row.alarms else "green"
    return ProgressBar(
        total=max((end - born).total_seconds(), 1),
        completed=(now - born).total_seconds(),
        width=12,
        style="bright_black",
        complete_style=colour,
        finished_style="red" if row.alarms else "yellow",
    )
