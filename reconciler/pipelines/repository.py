"""Pushes the encrypted files and the state file that a CI job writes to the main branch.

If the main branch is protected, the files go to a rescue branch, which a person must then merge.
"""

import base64
import hashlib
import io
import json
import os
import tarfile
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from pathlib import Path

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import Secret
from reconciler.core.text import quote
from reconciler.model.destination import ContentUnknown
from reconciler.system import history
from reconciler.system.branch import Branch, run_with_retries
from reconciler.system.ci import marked_to_skip_ci
from reconciler.system.git import Git, GitError, Settings
from reconciler.system.git_failures import Failure

# Takes a branch's name and its commit message, and returns the link at which to merge the branch.
ProposeMerge = Callable[[str, str], str]
# The content of files by their paths in the repository. None stands for a file that is removed.
FileContents = dict[str, bytes | None]

_PUSH_ATTEMPTS = 3
_OUTAGE_FAILURES = (Failure.PASSING, Failure.TIMEOUT)  # Of the Git host or the network.
# For any other failure, Git's own message says all that keyctl knows.
_ADVICE_AFTER_TRIAL_PUSH = {
    Failure.ACCESS: "The job's token needs write access.",
    Failure.RULE: (
        "The job's token needs write access, and the repository's rules must allow the job's "
        "commits on the branches keyctl-rescue/*."
    ),
    Failure.PASSING: "The Git host or the network had a fault, so run this job again.",
}


def git_settings_for_token(server_url: str, user: str, token: Secret) -> Settings:
    """Return the Git settings that send a job's token with each request to this server."""
    if not token.reveal():
        return []

    credentials = base64.b64encode(f"{user}:{token.reveal()}".encode()).decode()
    header_setting = f"http.{server_url.rstrip('/')}/.extraHeader"
    return [
        # The empty value drops any header that the checkout has left, which would be sent too.
        (header_setting, ""),
        (header_setting, f"Authorization: Basic {credentials}"),
    ]


class Repository:
    """A CI job's Git checkout, which commits and pushes what a run writes.

    If the main branch refuses a push, the files go to a side branch, the rescue branch.
    """

    def __init__(
        self,
        *,
        manifest_path: str,
        branch: str,
        git_settings: Settings,
        propose_merge: ProposeMerge,
    ) -> None:
        """Use the checkout in the current folder, with `branch` as the main branch to push to.

        `propose_merge` returns a link for merging the rescue branch, which takes refused pushes.
        """
        self.branch = branch
        self.git_settings: Settings = git_settings  # Git configuration, such as the job's token.
        self.git = Git(Path(), git_settings)

        # Where to push. The hash keeps one manifest's rescue branch apart from another's.
        manifest_hash = hashlib.sha256(manifest_path.encode()).hexdigest()[:8]
        self._rescue_prefix = f"keyctl-rescue/{manifest_hash}-"
        self._rescue_branch = Branch(self.git, f"{self._rescue_prefix}files")
        self._main_branch = Branch(self.git, branch)
        self._propose_merge = propose_merge

        # What to push.
        self._state_path: str | None = None  # None if the state is not a file in the repository.
        self._commit_message = ""
        self.trailers: dict[str, str] = {}  # A commit message's last lines, such as "Actor: ann".
        self._paths_waiting_for_push: set[str] = set()
        self._push_lock = threading.Lock()

        # What has been pushed so far.
        self.has_pushed_files = False  # Whether this run has pushed any encrypted secret file.
        self.pending_merge_url: str | None = None  # Set once the rescue branch needs a merge.

    def catch_up(self) -> None:
        """Prepare the checkout for a new job: clear a leftover file, and pull the latest commits.

        An earlier job may have pushed while this job waited for its turn.
        """
        # This file means "the job has a state file to push", which cannot be true of a new job.
        self._unpushed_state_marker.unlink(missing_ok=True)

        tip = self._main_branch.tip()
        if tip is None:
            raise GitError(f"{self.git.remote} has no branch {quote(self.branch)}.")
        # A shallow clone may lack the commits between the checkout and the tip, so fetch those.
        history.deepen_to_checkout(self.git, branch=self.branch, tip=tip)
        self.git("merge", "--ff-only", tip)

    def use_state_file(self, state_file: str) -> None:
        """Remember the state file's path, and delete the rescue branches of earlier runs.

        A run that cannot push to the main branch leaves its files on a rescue branch. Raise instead
        of deleting such a branch if its state has yet to be merged.
        """
        self._state_path = _repository_path(Path(state_file))

        for branch_name in self._list_rescue_branches():
            self._refuse_if_state_awaits_merge(branch_name, state_file)
            self._try_to_delete_branch(branch_name)

    def _refuse_if_state_awaits_merge(self, branch_name: str, state_file: str) -> None:
        """Raise if an earlier run left a state on this branch that differs from the checkout's.

        Until that branch is merged, keyctl cannot know which keys the earlier run changed.
        """
        tip = Branch(self.git, branch_name).tip()
        state_differs = self.git("diff", "--name-only", "HEAD", str(tip), "--", state_file)
        # keyctl pushes to a "-trial" branch only to test its access, and saves no state there.
        is_from_trial_push = branch_name.endswith("-trial")
        if state_differs and not is_from_trial_push:
            raise KeyctlError(
                f"the branch {quote(branch_name)} has the only record of an earlier run, so no "
                "key was changed. Merge that branch, or delete it if it is merged already. "
                "Then run this job again. Until then, you can still disable a leaked key."
            )

    def _list_rescue_branches(self) -> list[str]:
        """Return the names of the remote branches that runs of this manifest have left behind."""
        listing = run_with_retries(
            self.git, "ls-remote", "--heads", self.git.remote, f"{self._rescue_prefix}*"
        )
        # Each line is a commit's hash, a tab, and refs/heads/NAME.
        return [line.split("refs/heads/")[1] for line in listing.splitlines()]

    def _try_to_delete_branch(self, branch_name: str) -> None:
        """Delete a branch of the remote, and ignore a failure."""
        with suppress(GitError):
            run_with_retries(
                self.git, "push", self.git.remote, "--delete", f"refs/heads/{branch_name}"
            )

    def begin(self, message: str) -> None:
        """Get ready to commit a run's files with this message. Raise if the job may not push.

        Call this before changing any key, because the key's new secret and state must be saved.
        """
        self._commit_message = message
        try:
            self._make_trial_push()
        except GitError as error:
            advice = _ADVICE_AFTER_TRIAL_PUSH.get(error.failure, "")
            raise KeyctlError(
                f"this job's test push failed, so no key was changed. {error} {advice}".rstrip()
            ) from None

        if self._state_path:
            # If this process is killed, the marker file tells a later step of the job what to push.
            self._unpushed_state_marker.write_text(json.dumps([self._state_path, message]))

    def _make_trial_push(self) -> None:
        """Test whether this job may push, by pushing an empty commit. Raise GitError if it may not.

        Only a real push tests the remote's rules, such as one that demands signed commits. The
        commit goes to a temporary branch or, if that is refused, to the main branch.
        """
        trial_branch = Branch(self.git, f"{self._rescue_prefix}trial")
        message = "keyctl: check that a push is allowed"
        try:
            self._commit_and_push(trial_branch, files={}, message=marked_to_skip_ci(message))
        except GitError as error:
            if error.failure in _OUTAGE_FAILURES:
                # A commit on the main branch may start a deploy, so do not make one needlessly.
                raise
            self._commit_and_push(self._main_branch, files={}, message=message)
        else:
            self._try_to_delete_branch(trial_branch.name)

    def publish(self, files: Collection[Path]) -> str | None:
        """Commit and push files. Return a link to merge them, if they went to a side branch.

        Several threads may call this. Each adds its paths to a shared set, and the thread that gets
        the lock pushes the whole set in one commit.
        """
        paths = {_repository_path(file) for file in files}
        self._paths_waiting_for_push |= paths

        with self._push_lock:
            were_pushed_by_another_thread = paths.isdisjoint(self._paths_waiting_for_push)
            if not were_pushed_by_another_thread:
                batch = self._paths_waiting_for_push.copy()
                try:
                    self._push_files(batch)
                except GitError as error:
                    listed_paths = ", ".join(sorted(paths))
                    raise ContentUnknown(f"cannot push {listed_paths}: {error}") from None
                self._paths_waiting_for_push -= batch

            self.has_pushed_files = True
            return self.pending_merge_url

    @property
    def _unpushed_state_marker(self) -> Path:
        """The file in .git that exists from before a run's first change until its state is pushed.

        It holds the state file's path and the commit message, as a JSON list.
        """
        return Path(self.git("rev-parse", "--git-path", "keyctl-unsaved.json"))

    @property
    def has_unpushed_state(self) -> bool:
        return self._unpushed_state_marker.exists()

    def push_state(self, commit_message: str | None) -> None:
        """Push the state file after a run. Raise KeyctlError unless it reaches the main branch.

        The state file's path and a default commit message come from a marker file, which the run
        wrote at its start. So a later step of the CI job can call this even if the run was killed.
        """
        if not self.has_unpushed_state:
            return
        state_path, default_message = json.loads(self._unpushed_state_marker.read_text())
        self._state_path = state_path
        self._commit_message = commit_message or default_message

        try:
            self._push_state_or_save_it_in_log(state_path)
        finally:
            # Remove the marker even after a failure, or the job would report the run as killed.
            self._unpushed_state_marker.unlink()

        if self.pending_merge_url:  # The state went to a side branch, which needs a merge.
            raise KeyctlError(
                f"keys have changed, but the push to {quote(self.branch)} was refused, so the new "
                f"state is waiting in {self.pending_merge_url}. Merge it now, because no run "
                "changes a key until you do. To avoid this in future, keep the state on a branch "
                "of its own, with `backend: git:NAME`."
            )

    def _push_state_or_save_it_in_log(self, state_path: str) -> None:
        """Push the state file if it has changed. If no push works, print the file and raise.

        The runner's disk is about to be thrown away, so the log is then the state's only copy.
        """
        try:
            if self._has_uncommitted_content(state_path):
                self._push_files({state_path})
        except GitError as error:
            _print_state_to_log(state_path)  # As one line that begins with `keyctl-files:`.
            raise KeyctlError(
                f"keys have changed, but the state file could not be pushed: {error} This job's "
                "log has the only copy. In a clone of the repository, pipe the text after "
                "`keyctl-files:` in the log through `base64 -d | tar -xz`. Then commit and push "
                "the extracted file at once."
            ) from None

    def _has_uncommitted_content(self, path: str) -> bool:
        """Tell whether a file exists in the checkout, and differs from its version at HEAD."""
        content = _read_if_exists(path)
        committed_content = self._main_branch.read("HEAD", path)
        return content is not None and content != committed_content

    def _push_files(self, paths: set[str]) -> None:
        """Push files to the main branch if possible, or else to a rescue branch for a merge.

        Once a run has had to use the rescue branch, its later files go there too.
        """
        files = {path: _read_if_exists(path) for path in paths}
        if self.pending_merge_url is None and self._try_push_to_main(files):
            return

        files_to_merge = self._files_waiting_on_rescue_branch() | files
        self._commit_and_push(self._rescue_branch, files_to_merge, self._commit_message)
        self.pending_merge_url = self._propose_merge(self._rescue_branch.name, self._commit_message)

    def _try_push_to_main(self, files: FileContents) -> bool:
        """Push files to the main branch, and return whether that worked.

        Nothing is pushed if that would overwrite a state file that someone else has pushed.
        """
        try:
            if self._state_path in files and self._has_changed_on_main(self._state_path):
                return False
            self._commit_and_push(self._main_branch, files, self._commit_message)
        except GitError:
            return False
        return True

    def _has_changed_on_main(self, path: str) -> bool:
        """Tell whether the remote's main branch has another version of a file than HEAD has."""
        remote_content = self._main_branch.read(self._main_branch.tip(), path)
        return remote_content != self._main_branch.read("HEAD", path)

    def _files_waiting_on_rescue_branch(self) -> FileContents:
        """Return the files that keyctl pushed to its rescue branch, and that are not merged yet.

        keyctl pushes to the rescue branch when the main branch refuses a push.
        """
        rescue_tip = self._rescue_branch.tip()
        if rescue_tip is None:
            return {}

        keyctl_commit = self._fetch_keyctl_commit(rescue_tip)
        # Read each file at the branch's tip, which includes any commits made on top of keyctl's.
        return {
            path: self._rescue_branch.read(rescue_tip, path)
            for path in self._unmerged_paths(keyctl_commit)
        }

    def _fetch_keyctl_commit(self, tip: str) -> str:
        """Return keyctl's latest commit on the rescue branch, or else the branch's `tip`.

        If the clone is shallow, first fetch enough history to see what that commit changed.
        """
        history.deepen_while(
            self.git, self._rescue_branch.name, lambda: self._needs_more_history(tip)
        )
        return self._find_keyctl_commit(tip) or tip

    def _unmerged_paths(self, side_commit: str) -> Iterator[str]:
        """Yield the files that a commit on a side branch changed, and that still await a merge.

        A merge would have changed the file on the main branch. So a file counts as unmerged if the
        main branch has left it untouched since the side branch forked off.
        """
        fork_point = f"{side_commit}^"  # keyctl makes each commit on top of the main branch.
        main_tip = self._main_branch.tip()
        for path in self._paths_changed_between(fork_point, side_commit):
            content_on_main = self._main_branch.read(main_tip, path)
            content_at_fork = self._main_branch.read(fork_point, path)
            if content_on_main == content_at_fork:
                yield path

    def _needs_more_history(self, branch_tip: str) -> bool:
        """Tell whether the clone is too shallow to show what keyctl's latest commit changed.

        To show that, the clone needs both the commit and the commit's parent.
        """
        keyctl_commit = self._find_keyctl_commit(branch_tip)
        if keyctl_commit:
            return history.is_cut(self.git, keyctl_commit)  # True if the parent is missing.
        # keyctl's commit is not in sight, but it may be in history that has not been fetched.
        return history.is_shallow(self.git)

    def _find_keyctl_commit(self, tip: str) -> str | None:
        """Return the latest commit by keyctl on a branch, or None if the clone shows none.

        A reviewer may have brought the branch up to date, with a commit on top of keyctl's.
        """
        return self.git("rev-list", "-1", "--first-parent", "--grep=^keyctl:", tip) or None

    def _paths_changed_between(self, old_commit: str, new_commit: str) -> list[str]:
        listing = self.git("diff", "--name-only", "--no-renames", "-z", old_commit, new_commit)
        return listing.split("\0")[:-1]  # Each path ends with a NUL.

    def _commit_and_push(self, branch: Branch, files: FileContents, message: str) -> None:
        """Push a commit with these files to a branch, and retry if someone else pushes first."""
        for _ in range(_PUSH_ATTEMPTS):
            main_tip = self._main_branch.tip()
            branch_tip = main_tip
            if branch is not self._main_branch:
                branch_tip = branch.tip()

            # The commit gets the main branch's content plus `files`, even on a side branch, so that
            # merging the side branch later causes no conflict.
            commit = branch.commit(parents=[main_tip, branch_tip], files=files, message=message)
            if branch.push(commit, onto=branch_tip):
                return
        raise GitError(f"something else keeps pushing to the branch {quote(branch.name)}.")


def _repository_path(file: Path) -> str:
    """Return a file's path from the repository's root, which is the folder that a job runs in.

    Symbolic links are resolved, because Git accepts no path that leads through one.
    """
    real_path = os.path.realpath(file)
    return Path(os.path.relpath(real_path)).as_posix()


def _read_if_exists(path: str) -> bytes | None:
    file = Path(path)
    if not file.is_file():
        return None
    return file.read_bytes()


def _print_state_to_log(state_path: str) -> None:
    """Print the state file to the job's log as a base64 tar archive, so that a user can save it.

    This is the last resort when no push works. The state holds no secret, and was meant for Git.
    """
    archive_bytes = io.BytesIO()
    with tarfile.open(fileobj=archive_bytes, mode="w:gz") as archive:
        archive.add(state_path)

    encoded_archive = base64.b64encode(archive_bytes.getvalue()).decode()
    print(f"keyctl-files: {encoded_archive}", flush=True)
