"""Wraps `--help` by the same rules as keyctl's other prose.

By itself, click breaks a line at any hyphen, as in `--auto-approve`, and within a quoted command.
"""

from collections.abc import Iterable

import click

from reconciler.cli.wrapping import wrap_line

_KEEP_LINES_MARKER = "\b\n"  # In click, this begins a paragraph that must not be wrapped.


class _Formatter(click.HelpFormatter):
    def write_text(self, text: str) -> None:
        """Write paragraphs of help at the current indent."""
        for position, paragraph in enumerate(text.split("\n\n")):
            if position > 0:
                self.write_paragraph()  # This is click's way to write a blank line.
            if paragraph.startswith(_KEEP_LINES_MARKER):
                super().write_text(paragraph)  # click keeps this paragraph's line breaks.
            else:
                self._write_wrapped(" ".join(paragraph.split()), extra_indent=0)

    def write_dl(
        self, rows: Iterable[tuple[str, str]], col_max: int = 30, col_spacing: int = 2
    ) -> None:
        """Write options or commands in one column, and their descriptions in a second column.

        A name that is longer than `col_max` gets a line of its own.
        """
        rows = list(rows)
        name_width = min(max(len(name) for name, _ in rows), col_max)
        description_column = name_width + col_spacing
        for name, description in rows:
            if len(name) > name_width:
                self._write_wrapped(name, extra_indent=0)
                name = ""
            row = name.ljust(description_column) + description.replace("\n", " ")
            self._write_wrapped(row, extra_indent=description_column)

    def _write_wrapped(self, text: str, *, extra_indent: int) -> None:
        """Write text at the current indent, with `extra_indent` on the lines after the first."""
        indented_text = " " * self.current_indent + text
        hanging_indent = self.current_indent + extra_indent
        for line in wrap_line(indented_text, self.width, hanging_indent=hanging_indent):
            self.write(f"{line.rstrip()}\n")


class _Context(click.Context):
    formatter_class = _Formatter


def wrap_help_between_words(command: click.Command) -> None:
    """Make a command, and every command below it, wrap its help without splitting an option."""
    command.context_class = _Context
    if isinstance(command, click.Group):
        for subcommand in command.commands.values():
            wrap_help_between_words(subcommand)
