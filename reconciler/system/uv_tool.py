"""Repeats the `uv tool install` that installed keyctl, with one more extra.

uv has no command that adds a package to a tool for good. Each install replaces all that the tool
was installed with, which uv records in a receipt. So the new command must repeat that receipt.
"""

import tomllib
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from reconciler.system.requirements import DISTRIBUTION_NAME

_Table = dict[str, Any]  # A table in the receipt, which is a TOML file.

_REPEATABLE_SETTINGS = {"requirements", "entrypoints", "python"}
_FIELDS_OF_REGISTRY_PACKAGE = {"name", "extras", "specifier"}
_GIT_REVISION_PARAMETERS = {"rev", "tag", "branch"}


class _CannotRepeatInstall(Exception):
    """The receipt records something that a new command would lose, or could not fetch again."""


def command_to_reinstall(environment: Path, *, new_extra: str) -> list[str] | None:
    """Return the uv command that installs keyctl as before, and with one more extra.

    Return None if `uv tool install` did not make this virtual environment, or if its install cannot
    be repeated, for example because keyctl's source folder is gone.
    """
    try:
        receipt = tomllib.loads((environment / "uv-receipt.toml").read_text(encoding="utf-8"))
        return _command_from_receipt(receipt["tool"], new_extra)
    except (OSError, ValueError, KeyError, TypeError, _CannotRepeatInstall):
        return None


def _command_from_receipt(tool: _Table, new_extra: str) -> list[str]:
    """Build the `uv tool install` command that reinstalls keyctl with one more optional extra.

    `tool` is uv's record of how keyctl was installed. Raise _CannotRepeatInstall if that record
    is for another package, or has a setting that the new command would lose.
    """
    keyctl, *other_packages = tool["requirements"]  # uv lists the tool's own package first.
    if keyctl["name"] != DISTRIBUTION_NAME or not _REPEATABLE_SETTINGS.issuperset(tool):
        raise _CannotRepeatInstall

    extras = sorted({*keyctl.get("extras", ()), new_extra})
    command = ["uv", "tool", "install", *_arguments_for_keyctl(keyctl, extras)]
    for package in other_packages:
        command += ["--with", _registry_requirement(package)]
    if "python" in tool:
        command += ["--python", tool["python"]]
    return command


def _arguments_for_keyctl(keyctl: _Table, extras: list[str]) -> list[str]:
    """Return the arguments that make uv reinstall keyctl from the same Git URL, folder or wheel.

    `keyctl` is keyctl's entry in uv's record of the last install.
    """
    if "git" in keyctl:
        return [f"{DISTRIBUTION_NAME}{_in_brackets(extras)} @ {_git_url_to_install(keyctl['git'])}"]

    path = keyctl.get("editable") or keyctl.get("directory") or keyctl.get("path")
    if not path or not Path(path).is_absolute() or not Path(path).exists():
        raise _CannotRepeatInstall  # The folder or wheel cannot be found again.
    options = ["--editable"] if "editable" in keyctl else []
    return [*options, f"{path}{_in_brackets(extras)}"]


def _git_url_to_install(recorded_url: str) -> str:
    """Convert a Git URL from uv's record of an install into an argument for a new install.

    For example, `URL?rev=main` becomes `git+URL@main`. Raise _CannotRepeatInstall if the URL may
    hold a credential, or has a parameter other than a revision, a tag or a branch.
    """
    url = urlsplit(recorded_url)
    parameters = dict(parse_qsl(url.query))
    may_hold_token = "@" in url.netloc and not url.netloc.startswith("git@")
    if may_hold_token or not _GIT_REVISION_PARAMETERS.issuperset(parameters):
        raise _CannotRepeatInstall

    repository = f"git+{url.scheme}://{url.netloc}{url.path}"
    return "@".join([repository, *parameters.values()])


def _registry_requirement(package: _Table) -> str:
    """Return the requirement with which to install a package again, such as `botocore[crt]>=1.36`.

    `package` is uv's record of a package that the user once passed to `uv tool install --with`.
    """
    if not _FIELDS_OF_REGISTRY_PACKAGE.issuperset(package):
        # The package came from a URL or a folder, or has a condition such as a Python version.
        raise _CannotRepeatInstall
    extras = _in_brackets(package.get("extras", []))
    return f"{package['name']}{extras}{package.get('specifier', '')}"


def _in_brackets(extras: list[str]) -> str:
    """Spell extras as they follow a package's name, such as `[age,aws]`."""
    if not extras:
        return ""
    return f"[{','.join(extras)}]"
