"""Runs Git."""

import os
import subprocess
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import cite
from reconciler.system import files

TIMEOUT = 120


class GitError(KeyctlError):
    pass


class Git:
    """`settings` go through the environment, so that a token is in no argument list."""

    def __init__(self, folder: Path, *settings: tuple[str, str]) -> None:
        self._folder = folder
        self._environment: Mapping[str, str] = {
            **os.environ,
            "GIT_TERMINAL_PROMPT": "0",
            "GIT_LITERAL_PATHSPECS": "1",
            "GIT_CONFIG_COUNT": str(len(settings)),
            **{f"GIT_CONFIG_KEY_{n}": name for n, (name, _) in enumerate(settings)},
            **{f"GIT_CONFIG_VALUE_{n}": value for n, (_, value) in enumerate(settings)},
        }

    def __call__(self, *arguments: str) -> str:
        try:
            ran = subprocess.run(
                ["git", *arguments],
                cwd=self._folder,
                env=self._environment,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                encoding="utf-8",
                errors="surrogateescape",
                timeout=TIMEOUT,
                start_new_session=True,  # A cancelled job must not cut a push short.
            )
        except OSError as error:
            raise GitError(f"cannot run git: {files.reason(error)}.") from None
        except subprocess.TimeoutExpired:
            raise GitError(f"`git {arguments[0]}` timed out.") from None
        if ran.returncode:
            raise GitError(f"`git {arguments[0]}` failed: {cite(ran.stderr or ran.stdout)}.")
        return ran.stdout.removesuffix("\n")

    def ask(self, *arguments: str) -> str | None:
        """None where it fails."""
        try:
            return self(*arguments)
        except GitError:
            return None


def ignored(paths: Iterable[Path]) -> Iterator[Path]:
    """The files that `git add` would pass over."""
    for path in sorted(filter(Path.exists, paths)):
        if Git(path.parent).ask(
            "ls-files", "--others", "--ignored", "--exclude-standard", path.name
        ):
            yield path
