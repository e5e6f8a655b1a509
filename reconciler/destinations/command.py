"""A program that takes the credential on stdin."""

import os
import shutil
import signal
import subprocess
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import quote_masked
from reconciler.core.text import quote
from reconciler.model.credential import Credential
from reconciler.model.destination import (
    Category,
    ContentUnknown,
    DeliveryContext,
    Destination,
    Permission,
)
from reconciler.system import files


def child_environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not name.startswith("CLICKHOUSE_")}


@dataclass(frozen=True)
class Command(Destination):
    kind = "command"
    category = Category.WRITE_ONLY
    required_permission = Permission.RUN_COMMAND
    arguments: tuple[str, ...]

    @classmethod
    def from_settings(cls, settings: Any, handle: str) -> Self:
        if not settings[0] or "\0" in "".join(settings):
            raise ValueError("`command` needs a program name, and no NUL character.")
        return cls(tuple(settings))

    def settings(self) -> object:
        return list(self.arguments)

    def slot(self, name: str) -> Hashable:
        return self.arguments

    def __str__(self) -> str:
        return " ".join(map(quote, self.arguments))

    @property
    def label(self) -> str:
        return f"the command {quote(self.arguments[0])}"

    def check_writable(self, context: DeliveryContext) -> None:
        program = self.arguments[0]
        relative = context.manifest_folder.absolute() / program
        if not shutil.which(relative if os.path.dirname(program) else program):
            raise KeyctlError(f"{self.label} was not found, or is not executable.")

    def deliver(self, context: DeliveryContext, credential: Credential) -> None:
        context.before_write()
        try:
            process = subprocess.Popen(
                self.arguments,
                cwd=context.manifest_folder,
                env=child_environment(),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                start_new_session=True,  # Ctrl-C must not cut a delivery short.
            )
        except OSError as error:
            raise KeyctlError(f"cannot start {self.label}: {files.reason(error)}.") from None
        with process:
            try:
                output, _ = process.communicate(credential.encode(), context.command_timeout)
            except subprocess.TimeoutExpired:
                if process.poll() == 0:
                    return  # It left a background process holding its output open.
                _kill(process)
                late = f"timed out after {context.command_timeout:g} s"
                raise ContentUnknown(f"{self.label} {late}.") from None
        if process.returncode < 0:
            raise ContentUnknown(f"{self.label} was killed by signal {-process.returncode}.")
        if process.returncode:
            said = f": {quote_masked(output.decode(errors='replace'))}" if output.strip() else ""
            raise KeyctlError(f"{self.label} exited with status {process.returncode}{said}.")


def _kill(process: "subprocess.Popen[bytes]") -> None:
    with suppress(ProcessLookupError, PermissionError):
        if os.name == "posix":
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()
