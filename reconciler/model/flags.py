"""How an apply goes about its plan."""

from collections.abc import Collection
from typing import NamedTuple


class ApplyFlags(NamedTuple):
    expect: str | None = None
    allow_reenable: Collection[str] = ()
    allow_command: bool = False
    secrets_dir: str | None = None
    parallelism: int = 20
    command_timeout: float = 60
