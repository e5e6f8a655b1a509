"""The option `--version`."""

import click

from reconciler.cli import console
from reconciler.version import __version__


def _print_version(context: click.Context, _option: click.Parameter, is_given: bool) -> None:
    """Handle `--version`: print the version and exit. click calls this even without the flag."""
    # click sets `resilient_parsing` during tab completion, when the version must not be printed.
    if not is_given or context.resilient_parsing:
        return
    console.print_text(_version_line())
    context.exit()


def _version_line() -> str:
    """Return the line that `keyctl --version` prints, with the Git commit if that is known.

    The version number must stay the second word, because scripts look for it there.
    """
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
