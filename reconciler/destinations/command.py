"""Delivers a credential to a program, on its standard input."""

import os
import subprocess
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

from reconciler.core import platform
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
from reconciler.system import files, processes, programs


def child_environment() -> dict[str, str]:
    """Return the environment for a child process, without keyctl's ClickHouse credentials."""
    return {name: value for name, value in os.environ.items() if not name.startswith("CLICKHOUSE_")}


@dataclass(frozen=True)
class Command(Destination):
    """A program that the manifest names, and that stores the credential itself."""

    kind = "command"
    category = Category.WRITE_ONLY
    required_permission = Permission.RUN_COMMAND

    arguments: tuple[str, ...]  # The first is the program.

    @classmethod
    def from_settings(cls, settings: Any, handle: str) -> Self:
        """Build the destination from a list of a program and its arguments."""
        program = settings[0]
        if not program or "\0" in "".join(settings):
            raise ValueError(
                "`command` needs a program name, and must not contain a NUL character."
            )
        return cls(tuple(settings))

    def settings(self) -> object:
        return list(self.arguments)

    def slot(self, name: str) -> Hashable:
        return self.arguments

    def __str__(self) -> str:
        return " ".join(quote(argument) for argument in self.arguments)

    @property
    def label(self) -> str:
        return f"the command {quote(self.arguments[0])}"

    def check_writable(self, context: DeliveryContext) -> None:
        """Raise if the program cannot be started, or would not get its arguments as plain text."""
        program = self._find_program(context)
        # Windows runs a batch file through cmd.exe, which treats characters such as `&` as syntax.
        unsafe_argument = programs.find_argument_that_cmd_would_obey(program, self.arguments)
        if unsafe_argument:
            raise KeyctlError(
                f"{self.label} is a batch file, and cmd.exe would obey the special characters in "
                f"{quote(unsafe_argument, 60)}. Move that text into a script of your own."
            )

    def _find_program(self, context: DeliveryContext) -> str:
        """Return the program's absolute path, or raise if it is missing or is not executable.

        A bare name is looked up on PATH. A path is taken from the manifest's folder.
        """
        name = self.arguments[0]
        if os.path.dirname(name):
            name = str(context.manifest_folder.absolute() / name)

        program = programs.find_program(name)
        if program:
            return program

        message = f"{self.label} was not found, or is not executable."
        if platform.IS_WINDOWS:
            message += " To run a script on Windows, name its interpreter first, such as `python`."
        raise KeyctlError(message)

    def deliver(self, context: DeliveryContext, credential: Credential) -> None:
        """Run the program with the credential on its standard input, and raise if it fails."""
        context.before_write()  # This raises if the run has lost its lock on the state.
        timeout = context.command_timeout

        process = self._start_process(context)
        try:
            output, _ = process.communicate(credential.encode(), timeout)
        except subprocess.TimeoutExpired:
            if process.poll() == 0:
                # The program succeeded, but left a background process holding its output open.
                return
            processes.kill_with_children(process)
            # The program may or may not have stored the credential before it was killed.
            raise ContentUnknown(f"{self.label} timed out after {timeout:g} s.") from None
        finally:
            processes.stop_listening(process)

        self._check_exit_status(process.returncode, output)

    def _start_process(self, context: DeliveryContext) -> "subprocess.Popen[bytes]":
        """Start the program in the manifest's folder, with pipes for its input and output."""
        try:
            return subprocess.Popen(
                [self._find_program(context), *self.arguments[1:]],
                cwd=context.manifest_folder,
                env=child_environment(),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                **processes.own_group_options(),  # Ctrl-C must not cut a delivery short.
            )
        except OSError as error:
            raise KeyctlError(f"cannot start {self.label}: {files.reason(error)}.") from None

    def _check_exit_status(self, status: int, output: bytes) -> None:
        """Raise unless the program exited successfully, quoting its output with secrets masked."""
        if status == 0:
            return
        abnormal_end = processes.describe_abnormal_end(status)
        if abnormal_end:
            # A program that was killed may or may not have stored the credential.
            raise ContentUnknown(f"{self.label} {abnormal_end}.")

        message = f"{self.label} exited with status {status}"
        if output.strip():
            message += f": {quote_masked(output.decode(errors='replace'))}"
        raise KeyctlError(f"{message}.")
