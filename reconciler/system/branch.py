"""Reads and writes a remote branch without touching the checkout, its index or HEAD."""

import os
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from functools import cached_property
from pathlib import Path

from reconciler.system import terminal
from reconciler.system.git import TIMEOUT, Git, GitError
from reconciler.system.git_failures import Failure

RETRY_PAUSES: tuple[float, ...] = (0.5, 2.0, 5.0, 10.0)  # In seconds, between attempts.
# A read is given up sooner than a push, so that a user who is offline soon learns why.
_RETRIES_OF_READ = 2
_NO_RETRY_AFTER = 2 * TIMEOUT  # In seconds from a push's first attempt.
FETCH = (
    "fetch",
    "--quiet",
    "--no-tags",
    "--no-write-fetch-head",
    "--no-recurse-submodules",
    "--no-prune",  # A clone may have the last copy of a deleted state branch.
)
# The modes of an entry, as `git update-index --index-info` takes them.
_REGULAR_FILE_MODE = "100644"
_REMOVED_FILE_MODE = "0"


def has_commit(git: Git, commit: str) -> bool:
    """Return whether this clone has already downloaded a commit, including its tree of files."""
    try:
        git("cat-file", "-e", f"{commit}^{{tree}}")
    except GitError:
        return False  # The caller then fetches the commit, which reveals any other problem.
    return True


def run_with_retries(git: Git, *arguments: str) -> str:
    """Run a Git command that is safe to repeat, and retry it after a temporary failure."""
    for pause in RETRY_PAUSES[:_RETRIES_OF_READ]:
        try:
            return git(*arguments)
        except GitError as error:
            is_temporary = error.failure is Failure.PASSING  # Such as a network fault.
            if not is_temporary:
                raise
        time.sleep(pause)
    return git(*arguments)


class Branch:
    """A branch of the team's remote, which is usually `origin`."""

    def __init__(self, git: Git, name: str) -> None:
        """Refer to a branch by name. HEAD means the default branch, which can only be read."""
        self.git = git
        self.name = name
        self._ref = name if name == "HEAD" else f"refs/heads/{name}"

    def tip(self) -> str | None:
        """Return the branch's latest commit, and fetch it if necessary.

        Return None only if the remote says that it has no such branch.
        """
        tip = self._ask_remote_for_tip()
        if tip and not has_commit(self.git, tip):
            try:
                run_with_retries(self.git, *FETCH, self.git.remote, self._ref)
            except GitError:
                # The fetch can fail because another process fetched the commit at the same moment.
                if not has_commit(self.git, tip):
                    raise
        if tip:
            self._remember_tip(tip)
        return tip

    def _remember_tip(self, commit: str) -> None:
        """Point the clone's `REMOTE/NAME` at this commit, so that it can restore a deleted branch.

        Git does this by itself in a full clone, but not in a shallow or single-branch clone. A
        failure does not matter to the run, and is ignored.
        """
        if self.name != "HEAD":
            with suppress(GitError):
                self.git("update-ref", f"refs/remotes/{self.git.remote}/{self.name}", commit)

    def _ask_remote_for_tip(self) -> str | None:
        """Return the remote's commit for the branch, or None if it has no such branch."""
        listing = run_with_retries(self.git, "ls-remote", self.git.remote, self._ref)
        for line in listing.splitlines():
            commit, ref = line.split("\t")
            if ref == self._ref:
                return commit
        return None

    def read(self, commit: str | None, path: str) -> bytes | None:
        """Return a file's content at a commit, or None if there is no commit or no such file.

        The path is relative to the repository's root.
        """
        if commit is None:
            return None
        tree_entry = self.git("ls-tree", "--full-tree", commit, "--", path)
        if not tree_entry:
            return None
        return self.git.raw("cat-file", "blob", f"{commit}:{path}")

    @cached_property
    def _identity_variables(self) -> dict[str, str]:
        """The environment variables that name a commit's author and committer.

        The user's variables and settings count in the same order as they do for Git. Where none is
        set, as in a CI job, the commit is keyctl's.
        """
        settings = self._read_identity_settings()
        default_name = settings.get("user.name") or "keyctl"
        default_email = settings.get("user.email") or os.environ.get("EMAIL") or "keyctl@invalid"

        variables = {}
        for role in ("author", "committer"):
            for part, default in (("name", default_name), ("email", default_email)):
                variable = f"GIT_{role}_{part}".upper()
                users_choice = os.environ.get(variable) or settings.get(f"{role}.{part}")
                variables[variable] = users_choice or default
        return variables

    def _read_identity_settings(self) -> dict[str, str]:
        """Return Git's settings under `user`, `author` and `committer`, by their names."""
        listing = self.git.ask("config", "--get-regexp", r"^(user|author|committer)\.") or ""
        settings = {}
        for line in listing.splitlines():
            name, _, value = line.partition(" ")
            settings[name] = value  # A later line overrides an earlier one, as it does for Git.
        return settings

    @cached_property
    def _signs_commits(self) -> bool:
        return self.git.ask("config", "--bool", "commit.gpgSign") == "true"

    def commit(
        self,
        parents: Sequence[str | None],
        files: Mapping[str, bytes | None],
        message: str,
        at: datetime | None = None,
    ) -> str:
        """Create a commit without touching the checkout or moving any branch, and return its ID.

        The commit has the files of its first parent, except that `files` gives new content by path.
        Content of None removes a file. `at` overrides the commit's date.
        """
        tree = self._write_tree(parents[0], files)

        parent_options = []
        # Skip parents that are repeated or None.
        for parent in dict.fromkeys(parents):
            if parent:
                parent_options += ["-p", parent]

        variables = dict(self._identity_variables)
        if at:
            variables["GIT_COMMITTER_DATE"] = at.isoformat()
        if not self._signs_commits:
            return self.git(
                "commit-tree", *parent_options, tree, stdin=message.encode(), **variables
            )
        with terminal.progress_paused():  # GnuPG asks for its passphrase on the terminal by itself.
            return self.git(
                "commit-tree", "-S", *parent_options, tree, stdin=message.encode(), **variables
            )

    def _write_tree(self, base_commit: str | None, files: Mapping[str, bytes | None]) -> str:
        """Make a Git tree from the files of `base_commit` with `files` changed, and return its ID.

        A file whose content is None is removed. The work is done in a temporary Git index, so that
        whatever the user has staged stays untouched.
        """
        with tempfile.TemporaryDirectory() as folder:
            index_file = str(Path(folder, "index"))
            index_entries = "".join(
                self._store_file(path, content) for path, content in files.items()
            )

            self.git("read-tree", base_commit or "--empty", GIT_INDEX_FILE=index_file)
            self.git(
                "update-index",
                "-z",
                "--index-info",
                stdin=index_entries.encode(),
                GIT_INDEX_FILE=index_file,
            )
            return self.git("write-tree", GIT_INDEX_FILE=index_file)

    def _store_file(self, path: str, content: bytes | None) -> str:
        """Store a file's content in Git, and return the index entry that adds or removes it."""
        blob = self.git("hash-object", "-w", "--stdin", stdin=content or b"")
        mode = _REMOVED_FILE_MODE if content is None else _REGULAR_FILE_MODE
        return f"{mode} {blob}\t{path}\0"

    def push(self, commit: str, onto: str | None, *options: str) -> bool:
        """Push a commit, provided that nobody else has moved the remote branch. Retry a few times.

        `onto` is the commit at which the branch must still be, or None if it must not exist yet.
        Return False if someone has moved it. Raise GitError if the push fails for another reason.
        """
        remaining_pauses = list(RETRY_PAUSES)
        retry_deadline = time.monotonic() + _NO_RETRY_AFTER
        while True:
            try:
                self._push_once(commit, onto, options)
                return True
            except GitError as error:
                push_error = error

            # The push may have succeeded despite the error, if only its reply was lost.
            tip = self._tip_if_reachable(default=onto)
            if tip != onto:
                return tip is not None and self._is_ancestor(commit, of=tip)

            # A retry cannot overcome a branch rule, a missing permission or a bad certificate.
            would_recur = push_error.failure in (Failure.RULE, Failure.ACCESS, Failure.CERTIFICATE)
            if would_recur or not remaining_pauses or time.monotonic() > retry_deadline:
                raise push_error
            time.sleep(remaining_pauses.pop(0))

    def _push_once(self, commit: str, onto: str | None, options: Sequence[str]) -> None:
        # The lease makes the push conditional even if the branch was wound back or deleted.
        lease = f"--force-with-lease={self._ref}:{onto or ''}"
        self.git("push", "--quiet", lease, *options, self.git.remote, f"{commit}:{self._ref}")
        self._remember_tip(commit)

    def _tip_if_reachable(self, default: str | None) -> str | None:
        """Return the branch's latest commit, or `default` if the remote cannot be read."""
        try:
            return self.tip()
        except GitError:
            return default

    def _is_ancestor(self, commit: str, of: str) -> bool:
        return self.git.ask("merge-base", "--is-ancestor", commit, of) is not None
