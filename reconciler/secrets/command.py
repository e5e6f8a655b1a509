"""A program that takes the credential on stdin."""

import os
import shutil
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

from reconciler import files
from reconciler.errors import KeyctlError
from reconciler.masking import cite
from reconciler.model.destinations import Command
from reconciler.secrets.sink import Credential, Held, Unclear
from reconciler.text import quote


class CommandSink:
    def __init__(self, destination: Command, folder: Path, timeout: float) -> None:
        self.where = f"the command {quote(destination.arguments[0])}"
        self._arguments = destination.arguments
        self._folder = folder
        self._timeout = timeout

    def check(self) -> None:
        program = self._arguments[0]
        relative = self._folder.absolute() / program
        if not shutil.which(relative if os.path.dirname(program) else program):
            raise KeyctlError(f"{self.where} was not found, or is not executable.")

    def deliver(self, credential: Credential) -> None:
        try:
            process = subprocess.Popen(
                self._arguments,
                cwd=self._folder,
                env={n: v for n, v in os.environ.items() if not n.startswith("CLICKHOUSE_")},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                start_new_session=True,  # Ctrl-C must not cut a delivery short.
            )
        except OSError as error:
            raise KeyctlError(f"cannot start {self.where}: {files.reason(error)}.") from None
        with process:
            try:
                output, _ = process.communicate(credential.encode(), self._timeout)
            except subprocess.TimeoutExpired:
                if process.poll() == 0:
                    return  # It left a background process holding its output open.
                _kill(process)
                raise Unclear(f"{self.where} timed out after {self._timeout:g} s.") from None
        if process.returncode < 0:
            raise Unclear(f"{self.where} was killed by signal {-process.returncode}.")
        if process.returncode:
            said = f": {cite(output.decode(errors='replace'))}" if output.strip() else ""
            raise KeyctlError(f"{self.where} exited with status {process.returncode}{said}.")

    def held(self) -> Held | None:
        raise Unclear(f"what {self.where} did cannot be read back.")


def _kill(process: "subprocess.Popen[bytes]") -> None:
    with suppress(ProcessLookupError, PermissionError):
        if os.name == "posix":
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()
