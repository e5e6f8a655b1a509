"""A branch of `origin`, read and written without the checkout, its index or HEAD."""

import tempfile
import time
from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import cached_property
from pathlib import Path

from reconciler.system.git import Git, GitError

RETRY_PAUSES: tuple[float, ...] = (0.5, 2.0)
_FETCH = ("fetch", "--quiet", "--no-tags", "--no-write-fetch-head", "--no-recurse-submodules")


class Branch:
    def __init__(self, git: Git, name: str) -> None:
        """With the name HEAD it is the default branch, which can only be read."""
        self.git, self.name = git, name
        self._ref = name if name == "HEAD" else f"refs/heads/{name}"

    def tip(self) -> str | None:
        """Its commit, fetched. None only if the remote says that it has no such branch."""
        rows = (
            line.split("\t") for line in self.git("ls-remote", "origin", self._ref).splitlines()
        )
        tip = next((commit for commit, ref in rows if ref == self._ref), None)
        if tip and not self._has(tip):
            try:
                self.git(*_FETCH, "origin", self._ref)
            except GitError:
                if not self._has(tip):  # Another process may have fetched it at the same moment.
                    raise
        return tip

    def _has(self, commit: str) -> bool:
        return self.git.ask("cat-file", "-e", f"{commit}^{{tree}}") is not None

    def read(self, commit: str | None, path: str) -> bytes | None:
        """`path` is from the repository's root."""
        if commit is None or not self.git("ls-tree", "--full-tree", commit, "--", path):
            return None
        return self.git.raw("cat-file", "blob", f"{commit}:{path}")

    @cached_property
    def _identity(self) -> dict[str, str]:
        name = self.git.ask("config", "user.name") or "keyctl"
        email = self.git.ask("config", "user.email") or "keyctl@invalid"
        return {
            f"GIT_{role}_{part}": value
            for role in ("AUTHOR", "COMMITTER")
            for part, value in (("NAME", name), ("EMAIL", email))
        }

    @cached_property
    def _signing(self) -> list[str]:
        return ["-S"] if self.git.ask("config", "--bool", "commit.gpgSign") == "true" else []

    def commit(
        self,
        parents: Sequence[str | None],
        files: Mapping[str, bytes | None],
        message: str,
        at: datetime | None = None,
    ) -> str:
        """The first parent's tree, with these files. None removes one."""
        with tempfile.TemporaryDirectory() as scratch:
            index = {"GIT_INDEX_FILE": str(Path(scratch, "index"))}
            entries = []
            for path, data in files.items():
                blob = self.git("hash-object", "-w", "--stdin", stdin=data or b"")
                entries.append(f"{'0' if data is None else '100644'} {blob}\t{path}\0")
            self.git("read-tree", parents[0] or "--empty", stdin=b"", **index)
            self.git("update-index", "-z", "--index-info", stdin="".join(entries).encode(), **index)
            tree = self.git("write-tree", stdin=b"", **index)
        options = [*self._signing, *(w for p in dict.fromkeys(parents) if p for w in ("-p", p))]
        variables = self._identity | ({"GIT_COMMITTER_DATE": at.isoformat()} if at else {})
        return self.git("commit-tree", *options, tree, stdin=message.encode(), **variables)

    def push(self, commit: str, onto: str | None, *options: str) -> bool:
        """A fast-forward from `onto`. False if the branch has moved. Raises if it is refused."""
        pauses = list(RETRY_PAUSES)
        while True:
            try:
                # The lease makes it conditional even where the branch was wound back or deleted.
                condition = f"--force-with-lease={self._ref}:{onto or ''}"
                self.git("push", "--quiet", condition, *options, "origin", f"{commit}:{self._ref}")
            except GitError as error:
                failure = error
            else:
                return True
            try:
                tip = self.tip()  # The push may have gone through, and only its reply be lost.
            except GitError:
                tip = onto
            if tip != onto:
                return self.git.ask("merge-base", "--is-ancestor", commit, tip or "") is not None
            if not pauses or "[remote rejected]" in str(failure):
                raise failure
            time.sleep(pauses.pop(0))
