"""Runs Git."""

import os
import subprocess
from collections.abc import Collection, Iterable, Iterator, Sequence
from pathlib import Path

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import quote_masked
from reconciler.system import files

TIMEOUT = 120
Settings = Sequence[tuple[str, str]]
# What keyctl does in a repository is no occasion for the user's hooks, or for housekeeping.
_QUIETLY = (("core.hooksPath", os.devnull), ("gc.auto", "0"), ("maintenance.auto", "false"))


class GitError(KeyctlError):
    pass


class Git:
    """`settings` go through the environment, so that a token is in no argument list."""

    def __init__(self, folder: Path, settings: Settings = ()) -> None:
        self._folder = folder
        self._environment = {"GIT_TERMINAL_PROMPT": "0", "GIT_LITERAL_PATHSPECS": "1"}
        number = int(os.environ.get("GIT_CONFIG_COUNT") or 0)
        for name, value in (*_QUIETLY, *settings):
            self._environment |= {
                f"GIT_CONFIG_KEY_{number}": name,
                f"GIT_CONFIG_VALUE_{number}": value,
            }
            number += 1
        self._environment["GIT_CONFIG_COUNT"] = str(number)

    def raw(self, *arguments: str, stdin: bytes = b"", **variables: str) -> bytes:
        try:
            ran = subprocess.run(
                ["git", *arguments],
                cwd=self._folder,
                env={**os.environ, **self._environment, **variables},
                input=stdin,
                capture_output=True,
                timeout=TIMEOUT,
                start_new_session=True,  # A cancelled job must not cut a push short.
            )
        except OSError as error:
            raise GitError(f"cannot run git: {files.reason(error)}.") from None
        except subprocess.TimeoutExpired:
            raise GitError(f"`git {arguments[0]}` timed out.") from None
        if ran.returncode:
            said = (ran.stderr or ran.stdout).decode(errors="replace")
            raise GitError(f"`git {arguments[0]}` failed: {quote_masked(said)}.")
        return ran.stdout

    def __call__(self, *arguments: str, stdin: bytes = b"", **variables: str) -> str:
        return os.fsdecode(self.raw(*arguments, stdin=stdin, **variables)).removesuffix("\n")

    def ask(self, *arguments: str) -> str | None:
        """None where it fails."""
        try:
            return self(*arguments)
        except GitError:
            return None

    def mentions(self, texts: Collection[str], *trees: str) -> Iterator[tuple[str, str]]:
        """Each manifest or state with one of `texts`, and that text. By default in the checkout."""
        patterns = [f"-e{text}" for text in texts]
        where = trees or ("--untracked",)
        root = Git(Path(self.ask("rev-parse", "--show-toplevel") or self._folder))
        found = root.ask("grep", "-z", "-I", "-o", "-F", *patterns, *where) if texts else None
        for name, _, text in (line.partition("\0") for line in (found or "").splitlines()):
            if name.endswith((".yaml", ".yml", ".state.json")) and ".errored." not in name:
                yield name, text


def ignored(paths: Iterable[Path]) -> Iterator[Path]:
    """The files that `git add` would pass over."""
    for path in sorted(filter(Path.exists, paths)):
        if Git(path.parent).ask(
            "ls-files", "--others", "--ignored", "--exclude-standard", path.name
        ):
            yield path
