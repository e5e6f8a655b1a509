"""The option `--version`."""

import click

from reconciler.cli import console
from reconciler.version import __version__


def _print_version(context: click.Context, _option: click.Parameter, is_given: bool) -> None:
    """Print the version and exit, if the user has asked for it."""
    if not is_given or context.resilient_parsing:  # Shell completion parses resiliently.
        return
    console.print_text(_version_line())
    context.exit()


def _version_line() -> str:
    """Return the line that `keyctl --version` prints. Scripts expect the version as word two."""
    from reconciler.scaffold.running_commit import find_running_commit

    commit, is_modified = find_running_commit()
    name_and_version = f"keyctl {__version__}"
    if commit and is_modified:
        return f"{name_and_version} (commit {commit}, with uncommitted changes)"
    if commit:
        return f"{name_and_version} (commit {commit})"
    if is_modified:
        # The code matches no recent commit of the Git clone that it was installed from.
        return f"{name_and_version} (modified: no recent commit of its clone has this code)"
    return name_and_version


version_option = click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_version,
    help="Show the version and exit.",
)
