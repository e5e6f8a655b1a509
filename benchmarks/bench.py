"""A folder and a sandbox in which whole commands are measured."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from reconciler.sandbox import ORGANIZATION_ID, Sandbox
from reconciler.sandbox.messages import Reply, Request, Serve
from tests.support.services import BIN, Clickhousectl

KEYCTL = str(BIN / "keyctl")
UNLIMITED: dict[str, Any] = {"reads": 10**9, "writes": 10**9}
# A child's peak memory starts from its parent's, so a small parent does the measuring.
_LAUNCHER = """
import os, sys, time
began = time.perf_counter()
quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
child = os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ, file_actions=quiet)
_, status, usage = os.wait4(child, 0)
print(time.perf_counter() - began, usage.ru_maxrss, os.waitstatus_to_exitcode(status))
"""


class Sample(NamedTuple):
    seconds: float
    megabytes: float
    requests: int
    throttled: int


class Bench:
    def __init__(self, folder: Path, sandbox: Sandbox) -> None:
        self.folder, self.sandbox = folder, sandbox
        self.official = Clickhousectl(sandbox.url, folder / "home")
        self._statuses: list[int] = []
        self._arrivals: list[tuple[float, str]] = []  # The time and the method of each request.
        sandbox.intercept = self._count

    def _count(self, request: Request, serve: Serve) -> Reply:
        self._arrivals.append((time.monotonic(), request.method))
        reply = serve(request)
        self._statuses.append(reply.status)
        return reply

    @property
    def keys_made(self) -> int:
        return len(self.sandbox.organization.keys) - 1

    def round_trips_until(self, last_method: str) -> int:
        """Count the last command's requests in a row, up to its first one with this method.

        A request can have waited for another only if it arrived a whole latency after that one.
        """
        round_trips = 0
        next_round_begins = 0.0
        for arrived_at, method in sorted(self._arrivals):
            if arrived_at >= next_round_begins:
                round_trips += 1
                next_round_begins = arrived_at + self.sandbox.latency
            if method == last_method:
                return round_trips
        raise SystemExit(f"the command sent no {last_method} request.")

    def declare(self, count: int, defaults: str = "{}") -> None:
        block = "  key-{}:\n    roles: [Member]\n    ipAccessList: [203.0.113.0/24]\n"
        text = f"version: 1\ndefaults: {defaults}\nkeys:\n" + "".join(
            map(block.format, range(count))
        )
        (self.folder / "keys.yaml").write_text(text)

    def measure(self, *command: str, status: int = 0) -> Sample:
        self._statuses.clear()
        self._arrivals.clear()
        env = {
            **self.official.environment(),
            "PATH": os.environ["PATH"],
            "CLICKHOUSE_API_URL": self.sandbox.url,
            "CLICKHOUSE_ORG_ID": ORGANIZATION_ID,
        }
        launch = [sys.executable, "-S", "-c", _LAUNCHER, *command]
        ran = subprocess.run(launch, cwd=self.folder, env=env, capture_output=True, text=True)
        seconds, peak, code = map(float, ran.stdout.split())
        if code != status:
            raise SystemExit(f"{command} ended with {code:.0f}:\n{ran.stderr}")
        megabytes = peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
        return Sample(seconds, megabytes, len(self._statuses), self._statuses.count(429))


@contextmanager
def bench(latency: float = 0.1, **budgets: object) -> Iterator[Bench]:
    with tempfile.TemporaryDirectory() as folder, Sandbox() as sandbox:
        sandbox.latency = latency
        vars(sandbox.api.budgets).update(budgets)
        sandbox.organization.data["quota"] = 2000
        yield Bench(Path(folder), sandbox)
