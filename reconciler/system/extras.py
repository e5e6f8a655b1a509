"""Imports the libraries that only some users need."""

import importlib
from typing import Any

from reconciler.core.errors import KeyctlError


def require(module: str, extra: str, purpose: str, package: str | None = None) -> Any:
    """Import an optional module, or raise a KeyctlError that says how to install it.

    `package` is the name to install, where that differs from the module's name.
    """
    try:
        return importlib.import_module(module)
    except ImportError:
        package = package or module
        raise KeyctlError(
            f"{purpose} needs {package}, from the extra clickhouse-keyctl[{extra}]. Run "
            f"`pip install '.[{extra}]'` in keyctl's source folder, or `pip install {package}`."
        ) from None
