"""How a run tells its caller what is going on."""


class Reporter:
    """Receives progress, from any thread. This base class stays silent."""

    def note(self, message: str) -> None:
        """Something the user should see."""

    def debug(self, message: str) -> None:
        """Detail for `--verbose`."""

    def waiting(self, reason: str, seconds: float) -> None:
        """Work pauses for about `seconds`."""

    def close(self) -> None:
        """Something else is about to use the screen."""

    def advance(self, done: int, total: int, message: str) -> None:
        """One more of `total` steps has ended."""
