"""Lists the commands in `keyctl --help` under headings that say what they are for."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import click


class GroupWithSections(click.Group):
    """A group of commands whose help has one section for each purpose."""

    def __init__(self, *, sections: Mapping[str, Sequence[click.Command]], **settings: Any) -> None:
        """Create a group of all the commands in `sections`, which lists them by heading."""
        commands = [command for section in sections.values() for command in section]
        super().__init__(commands=commands, **settings)
        self._sections = sections

    def list_commands(self, ctx: click.Context) -> list[str]:
        """List the commands in the order they were added. By default, click sorts them by name."""
        return list(self.commands)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write each heading, and below it the names and the summaries of its commands."""
        # Pad the names, so that the summaries of all sections begin in the same column.
        name_width = max(len(name) for name in self.commands)
        for heading, commands in self._sections.items():
            rows = [(f"{command.name:{name_width}}", _summary(command)) for command in commands]
            with formatter.section(heading):
                formatter.write_dl(rows)


def _summary(command: click.Command) -> str:
    """Return the whole first sentence of a command's help. By default, click cuts it short."""
    return command.get_short_help_str(limit=sys.maxsize)
