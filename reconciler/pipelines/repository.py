"""Gets the state and the encrypted files off the runner, and into the Git remote."""

import base64
import hashlib
import io
import json
import os
import tarfile
from collections.abc import Sequence
from pathlib import Path

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret
from reconciler.core.text import quote
from reconciler.system.git import Git, GitError

_PUSHES = 3
_MESSAGE = "Record the keys that keyctl changed"


def _logged(files: Sequence[str], cause: str) -> KeyctlError:
    """The last resort. These are the state and ciphertext, which were meant for Git anyway."""
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        for file in filter(os.path.isfile, files):
            archive.add(file)
    print(f"keyctl-files: {base64.b64encode(packed.getvalue()).decode()}", flush=True)
    return KeyctlError(
        f"{cause} In a clone, pipe the text after `keyctl-files:` in this job's log through "
        "base64 -d | tar -xz, and push those files at once."
    )


class Repository:
    """The job's checkout. Each manifest has rescue branches of its own."""

    def __init__(self, manifest: str, branch: str, server: str, user: str, token: Secret) -> None:
        settings = [
            ("user.name", "keyctl"),
            ("user.email", "keyctl@invalid"),
            ("commit.gpgSign", "false"),
        ]
        if token.reveal():
            basic = base64.b64encode(f"{user}:{token.reveal()}".encode()).decode()
            header = f"http.{server.rstrip('/')}/.extraHeader"
            # The empty value drops a header that the checkout has left, which would be sent too.
            settings += [(header, ""), (header, f"Authorization: Basic {basic}")]
        self.git, self._branch = Git(Path(), *settings), branch
        self._rescues = f"keyctl-rescue/{hashlib.sha256(manifest.encode()).hexdigest()[:8]}-"

    def catch_up(self) -> None:
        """The run before this one may have pushed a state while this one waited."""
        self.git("fetch", "origin", f"refs/heads/{self._branch}")
        self.git("merge", "--ff-only", "FETCH_HEAD")

    @property
    def _unsaved(self) -> Path:
        """Lists what to commit, from before the first change until it is pushed."""
        return Path(self.git("rev-parse", "--git-path", "keyctl-unsaved.json"))

    @property
    def has_unsaved(self) -> bool:
        return self._unsaved.exists()

    def begin(self, files: Sequence[str]) -> None:
        """Before a run that may write `files`: they must be the latest, and be pushable."""
        if files:
            self._check(files)
            self._unsaved.write_text(json.dumps(files))

    def finish(self) -> None:
        """After that run, even from another process. Raises unless the files reach the branch."""
        if self.has_unsaved:
            try:
                self._save(json.loads(self._unsaved.read_text()))
            finally:
                self._unsaved.unlink()

    def _check(self, files: Sequence[str]) -> None:
        listed = self.git("ls-remote", "--heads", "origin", f"{self._rescues}*")
        for branch in (line.split("refs/heads/")[1] for line in listed.splitlines()):
            self.git("fetch", "origin", f"refs/heads/{branch}")
            if self.git("diff", "--name-only", "HEAD", "FETCH_HEAD", "--", *files):
                raise KeyctlError(
                    f"the branch {quote(branch)} has the only record of an earlier run, so no key "
                    "was changed. Merge it, or delete it if it is merged, and run this again. A "
                    "leaked key can be disabled in the console meanwhile."
                )
            self.git.ask("push", "origin", "--delete", f"refs/heads/{branch}")
        try:
            self.git("push", "--dry-run", "origin", f"HEAD:refs/heads/{self._rescues}trial")
        except GitError as error:
            raise KeyctlError(
                f"this job could not push what it writes, so no key was changed. {error} Its "
                "token needs write access to the repository's contents."
            ) from None

    def _save(self, files: Sequence[str]) -> None:
        tracked = self.git("ls-files", "-z", "--", *files).split("\0")
        if not (present := [file for file in files if os.path.lexists(file) or file in tracked]):
            return
        try:
            # Even a file that .gitignore covers, or that a sparse checkout leaves out.
            self.git("add", "--all", "--force", "--sparse", "--", *present)
            if not self.git("diff", "--cached", "--name-only", "--", *present):
                return
            self.git("commit", "--no-verify", "--message", _MESSAGE, "--", *present)
        except GitError as error:
            raise _logged(present, f"keys have changed, but {error}") from None
        if refusal := self._push():
            raise self._rescue(refusal, present)

    def _push(self) -> GitError | None:
        for _ in range(_PUSHES):
            try:
                self.git("push", "origin", f"HEAD:refs/heads/{self._branch}")
            except GitError as error:
                refusal = error
            else:
                return None
            if self.git.ask("pull", "--rebase", "--autostash", "origin", self._branch) is None:
                self.git.ask("rebase", "--abort")
        return refusal

    def _rescue(self, refusal: GitError, files: Sequence[str]) -> KeyctlError:
        branch = self._rescues + self.git("rev-parse", "--short=10", "HEAD")
        said = f"keys have changed, but the push to {quote(self._branch)} was refused: {refusal}"
        try:
            self.git("push", "origin", f"HEAD:refs/heads/{branch}")
        except GitError as error:
            return _logged(files, f"{said} So was another branch: {error}")
        return KeyctlError(
            f"{said} They are on the branch {quote(branch)}. Merge it now: until then its secrets "
            "reach nobody, and no run changes a key. To avoid this, give the job a token that may "
            "push to the protected branch."
        )
