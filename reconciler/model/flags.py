"""The options that say how an apply carries out its plan."""

from collections.abc import Collection
from typing import NamedTuple


class ApplyFlags(NamedTuple):
    """The options of an apply that do not change what is planned."""

    expect: str | None = None  # The digest that the plan must have.
    allow_reenable: Collection[str] = ()  # Handles that may regain access cut off outside keyctl.
    allow_command: bool = False
    secrets_dir: str | None = None
    parallelism: int = 20
    command_timeout: float = 60  # In seconds.
