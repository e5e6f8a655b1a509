"""Words the command that adds an extra to this keyctl, for the tool that installed it.

No command names keyctl as a package to look up. keyctl is in no registry, so that name could fetch
a stranger's code.
"""

import os
import sys
from importlib.util import find_spec
from pathlib import Path

from reconciler.core.shell import join_command
from reconciler.core.text import sanitize
from reconciler.system import uv_tool
from reconciler.system.requirements import requirements_of_extra

_DEFAULT_PIPX_GLOBAL_HOME = "/opt/pipx"


def how_to_add_extra(extra: str) -> str:
    """Say how to install one of keyctl's extras (optional dependencies), as "run `COMMAND`"."""
    requirements = requirements_of_extra(extra)
    if not requirements:  # keyctl cannot find out which packages the extra needs.
        return "install keyctl again from its source, with that extra"

    environment = Path(sys.prefix)
    # If `uv tool install` installed keyctl, repeat that install with the extra added. Otherwise add
    # the extra's packages to keyctl's Python environment.
    command = uv_tool.command_to_reinstall(environment, new_extra=extra)
    if command is None:
        command = [*_command_to_add_packages(environment), *requirements]
    return f"run `{sanitize(join_command(command))}`"


def _command_to_add_packages(environment: Path) -> list[str]:
    """Return the start of a command that installs packages into keyctl's Python environment.

    The command names the environment, because a plain `pip` may belong to another Python. If
    `uv tool install` made the environment, the added packages last only until the next
    `uv tool upgrade`, because uv's record of the install does not list them.
    """
    if _is_managed_by_pipx(environment):
        return ["pipx", "inject", *_pipx_scope_options(environment), environment.name]
    if find_spec("pip"):
        return [sys.executable, "-m", "pip", "install"]
    if _was_made_by_uv(environment):
        return ["uv", "pip", "install", "--python", sys.executable]
    return ["pip", "--python", sys.executable, "install"]  # The environment has no pip of its own.


def _is_managed_by_pipx(environment: Path) -> bool:
    """Tell whether `pipx install` made a virtual environment.

    `pipx run` leaves the same metadata file, but in a cache that `pipx inject` cannot reach.
    """
    return environment.parent.name == "venvs" and (environment / "pipx_metadata.json").is_file()


def _pipx_scope_options(environment: Path) -> list[str]:
    """Return the option `--global` if pipx installed this environment for all users."""
    global_home = os.environ.get("PIPX_GLOBAL_HOME") or _DEFAULT_PIPX_GLOBAL_HOME
    pipx_home = environment.parent.parent  # pipx keeps an environment in HOME/venvs/NAME.
    # If PIPX_HOME points at that folder, pipx finds the environment without `--global`.
    is_found_without_option = pipx_home == Path(os.environ.get("PIPX_HOME", ""))
    is_installed_globally = pipx_home == Path(global_home)
    if is_installed_globally and not is_found_without_option:
        return ["--global"]
    return []


def _was_made_by_uv(environment: Path) -> bool:
    """Tell whether uv made a virtual environment, which it notes in the file pyvenv.cfg."""
    try:
        settings = (environment / "pyvenv.cfg").read_bytes()
    except OSError:
        return False
    return any(line.startswith(b"uv =") for line in settings.splitlines())
