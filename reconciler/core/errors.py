"""Failures that a user can act on."""

from collections.abc import Iterable
from typing import Literal, NamedTuple


class KeyctlError(Exception):
    """A failure whose message says what happened, where, and what to do next."""


class Interrupted(KeyctlError):
    """The run was asked to stop, so a request was not sent."""

    def __init__(self) -> None:
        super().__init__("interrupted")


class Declined(KeyctlError):
    """The user was asked for approval, and did not give it."""

    def __init__(self) -> None:
        super().__init__("Cancelled, because the answer was not 'yes'. Nothing was changed.")


class LockLost(KeyctlError):
    """This run has lost the state's lock. Another run may be at work, so it must stop writing."""

    def __init__(self, message: str | None = None) -> None:
        super().__init__(
            message
            or "this run no longer holds the state's lock, and another run may be working. When "
            "the other run has ended, run the same command again to finish the work."
        )


class SourceLocation(NamedTuple):
    """A position in a file, such as the manifest."""

    file: str
    line: int
    column: int

    def __str__(self) -> str:
        return f"{self.file}:{self.line}:{self.column}"


class Diagnostic(NamedTuple):
    """An error or a warning about a manifest or a plan."""

    message: str
    location: SourceLocation | None = None
    severity: Literal["error", "warning"] = "error"
    handles: tuple[str, ...] = ()  # The keys that it concerns. Other keys can go on without them.

    def for_handles(self, *handles: str) -> "Diagnostic":
        """Return a copy that concerns only the keys with these handles."""
        return self._replace(handles=handles)

    def __str__(self) -> str:
        prefix = f"{self.location}: " if self.location else ""
        return f"{prefix}{self.severity}: {self.message}"


def warning(message: str, location: SourceLocation | None = None) -> Diagnostic:
    return Diagnostic(message, location, severity="warning")


def errors_in(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    return [diagnostic for diagnostic in diagnostics if diagnostic.severity == "error"]


class Refused(KeyctlError):
    """A manifest or a plan has problems. All of them are reported at once."""

    def __init__(self, diagnostics: Iterable[Diagnostic]) -> None:
        self.diagnostics = tuple(diagnostics)
        super().__init__("\n".join(str(diagnostic) for diagnostic in self.diagnostics))
