"""Gets encrypted files, and a committed state, off the runner and onto the main branch.

Where that branch is protected they go to another, which then waits for its merge.
"""

import base64
import hashlib
import io
import json
import os
import tarfile
import threading
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret
from reconciler.core.text import quote
from reconciler.model.destination import ContentUnknown
from reconciler.system.branch import Branch
from reconciler.system.git import Git, GitError, Settings

_PUSHES = 3


def signed_in(server: str, user: str, token: Secret) -> Settings:
    """The Git settings for a job's token."""
    if not token.reveal():
        return []
    basic = base64.b64encode(f"{user}:{token.reveal()}".encode()).decode()
    header = f"http.{server.rstrip('/')}/.extraHeader"
    # The empty value drops a header that the checkout has left, which would be sent too.
    return [(header, ""), (header, f"Authorization: Basic {basic}")]


class Repository:
    """The job's checkout. Each manifest has branches of its own."""

    def __init__(
        self,
        manifest: str,
        branch: str,
        git_settings: Settings,
        propose: Callable[[str, str], str],
    ) -> None:
        """`propose` takes a branch and its commit message, and returns the link to merge it at."""
        self.branch, self._propose = branch, propose
        self.trailers: dict[str, str] = {}
        self.committed_state: str | None = None
        self.to_merge: str | None = None
        self.has_pushed_files = False
        self.git_settings: Settings = git_settings
        self.git = Git(Path(), git_settings)
        self._prefix = f"keyctl-rescue/{hashlib.sha256(manifest.encode()).hexdigest()[:8]}-"
        self._main, self._side = Branch(self.git, branch), Branch(self.git, f"{self._prefix}files")
        self._message = ""
        self._queued: set[str] = set()
        self._turn = threading.Lock()

    def catch_up(self) -> None:
        """The run before this one may have pushed files while this one waited."""
        self.git("fetch", "origin", f"refs/heads/{self.branch}")
        self.git("merge", "--ff-only", "FETCH_HEAD")

    def check_rescues(self, state: str) -> None:
        """A committed state must be the latest one."""
        self.committed_state = self._name(Path(state))
        listed = self.git("ls-remote", "--heads", "origin", f"{self._prefix}*")
        for name in (line.split("refs/heads/")[1] for line in listed.splitlines()):
            tip = Branch(self.git, name).tip()
            differs = self.git("diff", "--name-only", "HEAD", str(tip), "--", state)
            if differs and not name.endswith("-trial"):
                raise KeyctlError(
                    f"the branch {quote(name)} has the only record of an earlier run, so no key "
                    "was changed. Merge it, or delete it if it is merged, and run this again. A "
                    "leaked key can be disabled meanwhile."
                )
            self.git.ask("push", "origin", "--delete", f"refs/heads/{name}")

    def begin(self, message: str) -> None:
        """Only a real push meets the remote's rules, such as one that demands signed commits."""
        self._message = message
        trial, why = (
            Branch(self.git, f"{self._prefix}trial"),
            "keyctl: check that a push is allowed",
        )
        try:
            try:
                self._push(trial, {}, why)
                self.git.ask("push", "origin", "--delete", f"refs/heads/{trial.name}")
            except GitError:
                self._push(self._main, {}, why)
        except GitError as error:
            raise KeyctlError(
                f"this job could not push what it writes, so no key was changed. {error} Its token "
                "needs write access, and the rules must let its commits onto keyctl-rescue/*."
            ) from None
        if self.committed_state:
            self._unsaved.write_text(json.dumps([self.committed_state, message]))

    def publish(self, files: Collection[Path]) -> str | None:
        """Deliveries that wait together share one commit."""
        names = {*map(self._name, files)}
        self._queued |= names
        with self._turn:
            if names & self._queued:
                try:
                    self._publish(batch := self._queued.copy())
                except GitError as error:
                    raise ContentUnknown(
                        f"cannot push {', '.join(sorted(names))}: {error}"
                    ) from None
                self._queued -= batch
            self.has_pushed_files = True
            return self.to_merge

    @property
    def _unsaved(self) -> Path:
        """Names the committed state, from before the first change until that is pushed."""
        return Path(self.git("rev-parse", "--git-path", "keyctl-unsaved.json"))

    @property
    def has_unsaved(self) -> bool:
        return self._unsaved.exists()

    def finish(self, message: str | None = None) -> None:
        """After a run, even from another process. Raises unless the state reaches the branch."""
        if not self.has_unsaved:
            return
        state, planned = json.loads(self._unsaved.read_text())
        self.committed_state, self._message = state, message or planned
        try:
            if self._content(state) not in (None, self._main.read("HEAD", state)):
                self._publish({state})
        except GitError as error:
            raise _logged(state, f"keys have changed, but {error}") from None
        finally:
            self._unsaved.unlink()
        if self.to_merge:
            raise KeyctlError(
                f"keys have changed, but the push to {quote(self.branch)} was refused, so the "
                f"state is in {self.to_merge}. Merge it now: until then no run changes a key. To "
                "avoid this, keep the state on a branch of its own, with `backend: git:NAME`."
            )

    def _name(self, file: Path) -> str:
        """From the repository's root, where a job runs. Git takes no path through a link."""
        return Path(os.path.relpath(os.path.realpath(file))).as_posix()

    def _content(self, name: str) -> bytes | None:
        return Path(name).read_bytes() if Path(name).is_file() else None

    def _publish(self, names: set[str]) -> None:
        files = {name: self._content(name) for name in names}
        if self.to_merge is None:
            with suppress(GitError):
                if not (self.committed_state in names and self._has_a_newer_state()):
                    self._push(self._main, files, self._message)
                    return
        self._push(self._side, self._waiting() | files, self._message)
        self.to_merge = self._propose(self._side.name, self._message)

    def _waiting(self) -> dict[str, bytes | None]:
        """What the side branch changes, except in files that have changed on the main one since."""
        if (tip := self._side.tip()) is None:
            return {}
        # A reviewer may have brought it up to date, with a commit on top of keyctl's.
        own = self.git("rev-list", "-1", "--first-parent", "--grep=^keyctl:", tip) or tip
        main, base, read = self._main.tip(), f"{own}^", self._side.read
        names = self.git("diff", "--name-only", "--no-renames", "-z", base, own).split("\0")[:-1]
        return {name: read(tip, name) for name in names if read(main, name) == read(base, name)}

    def _has_a_newer_state(self) -> bool:
        state, read = str(self.committed_state), self._main.read
        return read(self._main.tip(), state) != read("HEAD", state)

    def _push(self, branch: Branch, files: dict[str, bytes | None], message: str) -> None:
        """The commit is the main branch with these files, so its merge meets no conflict."""
        for _ in range(_PUSHES):
            base = self._main.tip()
            tip = base if branch is self._main else branch.tip()
            if branch.push(branch.commit([base, tip], files, message), tip):
                return
        raise GitError(f"the branch {quote(branch.name)} keeps moving.")


def _logged(state: str, cause: str) -> KeyctlError:
    """The last resort. The state holds no secret, and was meant for Git anyway."""
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        archive.add(state)
    print(f"keyctl-files: {base64.b64encode(packed.getvalue()).decode()}", flush=True)
    return KeyctlError(
        f"{cause} In a clone, pipe the text after `keyctl-files:` in this job's log through "
        "base64 -d | tar -xz, and push that file at once."
    )
