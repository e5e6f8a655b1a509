"""ClickHouse Cloud API keys as code. The names in `__all__` are the whole public API."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from reconciler.api import ApplyFailed, KeyctlError, Plan, Result, Workspace, apply, load, plan

__all__ = ["ApplyFailed", "KeyctlError", "Plan", "Result", "Workspace", "apply", "load", "plan"]


def __getattr__(name: str) -> Any:
    """Import the public names on first use, so that `keyctl --help` does not load them."""
    if name not in __all__:
        raise AttributeError(f"module 'reconciler' has no attribute {name!r}")
    from reconciler import api

    return getattr(api, name)
