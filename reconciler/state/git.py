"""The state on a branch of its own. Each commit holds the state and, during a run, its lock.

A push is a conditional write, so one push takes or renews the lease and saves. The lease is taken
only at the first write, and only if the state is still the one that was read. So a run with
nothing to do pushes nothing, except once in a CI job, to record the job's repository.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import NamedTuple

from reconciler.core.errors import KeyctlError, LockLost
from reconciler.core.reporting import Reporter
from reconciler.state import ActiveRun, RepositoryDoubt, Store
from reconciler.state.fork_signs import is_in_history
from reconciler.state.lease import Lease, active_run_of
from reconciler.state.lock import StoredObject, force_unlock, is_in_force, locked_error
from reconciler.state.repository_check import RepositoryCheck
from reconciler.state.team_repository import TeamRepository
from reconciler.system.branch import Branch
from reconciler.system.ci import marked_to_skip_ci
from reconciler.system.git import Git, GitError
from reconciler.system.git_failures import Failure

PREFIX = "keyctl-state/"
_STATE_FILE = "keys.state.json"
_LOCK_FILE = "lock.json"
# For any other failure, Git's own message says all that keyctl knows.
_ADVICE_BY_FAILURE = {
    Failure.ACCESS: "Check that Git's credentials give this run access to the repository.",
    Failure.RULE: "Check that the repository's rules let this run push to the branch.",
}


class _AcquiredLease(NamedTuple):
    """This run's lease, and whether the call that returned it had to take it."""

    lease: Lease
    was_just_taken: bool


class GitStore(Store):
    """Keeps the state and its lock as two files on a Git branch.

    For the label `git:prod`, the branch is `keyctl-state/prod`.

    A lease is this run's hold on the lock. The store's `get`, `put` and `delete` make it the
    `LockSlot` of its lease. A lock's version is a commit.
    """

    def __init__(
        self, state_label: str, git: Git, now: Callable[[], datetime], reporter: Reporter
    ) -> None:
        """Prepare to keep keyctl's state on a Git branch, without reading the branch yet."""
        self.label = state_label
        self._now = now
        self._reporter = reporter
        self._branch = Branch(git, PREFIX + state_label.removeprefix("git:"))
        self._repository_check = RepositoryCheck(self._branch, state_label)
        # Set when the remote may be a fork, but the evidence is too weak to forbid writes.
        self._fork_warning: RepositoryDoubt | None = None

        self._last_read_commit: str | None = None
        self._pushed_commit: str | None = None  # The commit that last wrote the lock.
        self._saved_state: bytes | None = None  # As it was last read or written.
        self._state_for_next_push: bytes | None = None

        # The first write takes the lock as a lease. If that fails, later writes raise its error.
        self._lease: Lease | None = None
        self._lease_error: LockLost | None = None
        self._on_lease_loss: Callable[[], None] = lambda: None
        self._lease_mutex = threading.Lock()

    def read(self) -> bytes | None:
        """Read the state from its Git branch, and keep a copy to detect later edits by others."""
        with self._explaining_git_errors("read"):
            self._last_read_commit = self._branch.tip()
            self._saved_state = self._branch.read(self._last_read_commit, _STATE_FILE)

        # Each renewal of the lock also commits the state file. Until `write` is called, those
        # commits must keep the content that was just read.
        self._state_for_next_push = self._saved_state
        return self._saved_state

    def write(self, data: bytes) -> None:
        """Save `data` as the new state on the Git branch."""
        self._state_for_next_push = data
        try:
            self._push_state_and_lock()  # On success, this sets `_saved_state` to `data`.
        finally:
            # Each renewal of the lock pushes the state again. After a failure, go back to the old
            # state, so that a renewal does not save `data` unexpectedly.
            self._state_for_next_push = self._saved_state

    def _push_state_and_lock(self) -> None:
        """Push one commit that saves `_state_for_next_push`, and takes or renews the lock."""
        lease, was_just_taken = self._acquire_lease()
        if not was_just_taken:
            lease.renew()

    def confirm(self) -> None:
        """Raise LockLost unless this run holds the lock, taking it first if it has not yet."""
        lease, was_just_taken = self._acquire_lease()
        if not was_just_taken:
            lease.confirm()

    @contextmanager
    def locked(self, on_loss: Callable[[], None] = lambda: None) -> Iterator[None]:
        """Run a `with` block that may write the state, while keeping other runs from writing it.

        Taking the lock costs a push, so it is left to the block's first write. `on_loss` is called
        if the lock is then lost.
        """
        self._lease = None  # The block's first write sets this, when it takes the lock.
        self._lease_error = None
        self._on_lease_loss = on_loss

        existing_lock = self._fetch_lock()
        self._refuse_fork_or_wrong_push_url()
        if is_in_force(existing_lock):  # Another run has the lock.
            raise locked_error(self.label, existing_lock)

        try:
            yield
        finally:
            if self._lease is not None:
                self._lease.release()

        # Each commit records the repository's address, but a block that took no lock made none.
        if existing_lock is None and self._lease is None:
            self._try_to_save_ci_repository_address()

    def find_active_run(self) -> ActiveRun | None:
        return active_run_of(self._fetch_lock())

    def find_repository_doubt(self, *, may_ask_remotes: bool = False) -> RepositoryDoubt | None:
        if self._fork_warning and not may_ask_remotes:
            return self._fork_warning  # Asking the other remotes has shown it already.
        with self._explaining_git_errors("read"):
            return self._repository_check.find_fork_warning(
                self._last_read_commit, may_ask_remotes=may_ask_remotes
            )

    def has_commits_missing_from(self, other: "GitStore") -> bool:
        """Return whether this branch has commits that another lacks, as both were last read."""
        if self._last_read_commit is None:
            return False
        return not is_in_history(
            self._branch.git, self._last_read_commit, of=other._last_read_commit
        )

    def relocate(self, *, is_new_state: bool) -> str:
        """Declare the Git remote to be the team's own repository, and return a message to show.

        After a team moves from old/keys to new/keys, keyctl mistakes new/keys for a fork until a
        commit names it. `is_new_state` allows a remote on which keyctl has saved nothing yet.
        """
        lock = self._fetch_lock()
        with self._explaining_git_errors("write"):
            self._repository_check.refuse_wrong_push_url(self._last_read_commit)
            new_location = self._repository_check.prepare_move_to_remote(
                self._last_read_commit, is_new_state=is_new_state
            )
            if new_location is None:  # There is nothing to move.
                remote = self._branch.git.remote
                return f"{remote} is already known as your team's repository for {self.label}."

            lock_is_free = not is_in_force(lock)
            was_pushed = lock_is_free and self._push_commit_naming_repository(new_location)
            if not was_pushed:  # Another run has the lock, or has pushed since the branch was read.
                raise locked_error(self.label, self._fetch_lock())
        return self._describe_move(new_location)

    def _describe_move(self, new_home: TeamRepository) -> str:
        """Tell the user which repository keeps the state from now on."""
        message = f"The state {self.label} now belongs in {new_home.address.url}."
        if new_home.aliases:  # The aliases include any former address.
            message += (
                " If the old repository still exists apart from this one, archive it, so that no "
                "clone goes on writing the state there."
            )
        return message

    def unlock(self) -> str:
        self._fetch_lock()  # Reads the latest commit, whose message the next line checks.
        self._refuse_fork_or_wrong_push_url()
        self.message = "keyctl: release the lock"
        return force_unlock(self, self.label)

    def get(self) -> StoredObject | None:
        """Return the stored lock, as the `LockSlot` protocol requires."""
        return self._fetch_lock()

    def _fetch_lock(self) -> StoredObject | None:
        """Update `_last_read_commit` from the remote, and return its lock file, if any."""
        with self._explaining_git_errors("read"):
            tip = self._branch.tip()
            self._last_read_commit = tip
            if not tip:
                return None

            lock_data = self._branch.read(tip, _LOCK_FILE)
            if not lock_data:
                return None
            committed_at = self._commit_time(tip)
        return StoredObject(data=lock_data, version=tip, age=self._now() - committed_at)

    def put(self, data: bytes, replacing: str | None) -> str | None:
        """Push `data` as the lock file, and return the new commit, or None if another push won.

        To overwrite a lock, pass its commit as `replacing`. Pass None if there is no lock yet.
        """
        parent = replacing or self._last_read_commit
        # Pushes are slow, so the same commit also saves any change to keyctl's state.
        return self._push_files(parent, lock_file=data, state_file=self._state_for_next_push)

    def _push_files(
        self, parent: str | None, *, lock_file: bytes, state_file: bytes | None
    ) -> str | None:
        """Push keyctl's lock file and state file in one commit on top of `parent`.

        Return the new commit, or None if someone else has pushed since `parent`.
        """
        with self._explaining_git_errors("write"):
            self._refuse_to_overwrite_unseen_state(parent, state_file)
            files = {_STATE_FILE: state_file, _LOCK_FILE: lock_file}
            message = self._in_progress_commit_message()
            commit = self._commit(parent, files, message)
            if not self._branch.push(commit, parent):
                return None

        self._saved_state = state_file
        self._pushed_commit = commit
        return commit

    def _refuse_to_overwrite_unseen_state(
        self, commit: str | None, new_state: bytes | None
    ) -> None:
        """Raise if the state file in `commit` was changed by someone other than this run."""
        stored_state = self._branch.read(commit, _STATE_FILE)
        if stored_state == self._saved_state:
            return  # The file is as this run last read or wrote it.
        if stored_state == new_state:
            return  # An earlier push of this run went through, and only its reply was lost.
        raise KeyctlError(f"the state {self.label} was changed by someone else meanwhile.")

    def delete(self, version: str) -> bool:
        """Push a commit that removes the lock. Return False if the branch is not at `version`."""
        with self._explaining_git_errors("write"):
            commit = self._commit(version, {_LOCK_FILE: None}, self.message)
            return self._branch.push(commit, version)

    def _commit(
        self,
        parent: str | None,
        files: dict[str, bytes | None],
        message: str,
        *,
        home: TeamRepository | None = None,
    ) -> str:
        """Make a commit for the state's branch, marked so that no CI system builds it.

        The message ends with the address of `home`, the repository that the state belongs in. A
        fork copies that address unchanged, which lets keyctl recognize the fork.
        """
        if home is None:
            home = self._original_repository_to_name_after(parent)
        if home:
            message = home.add_to_message(message)
        return self._branch.commit([parent], files, marked_to_skip_ci(message), self._now())

    def _original_repository_to_name_after(self, parent: str | None) -> TeamRepository | None:
        """Return the repository that a new commit's message should name as the original, if any.

        A fork copies commit messages unchanged, so an address in them lets keyctl tell the original
        from a fork. A new commit repeats the address from the commits up to `parent`. If they have
        none, it may name the Git remote, but never a remote that is suspected of being a fork.
        """
        remote_may_be_fork = self._fork_warning is not None  # Set by the check before any write.
        if remote_may_be_fork:
            return self._repository_check.repository_named_by_earlier_commits(parent)
        return self._repository_check.repository_named_earlier_or_remote(parent)

    def _refuse_fork_or_wrong_push_url(self) -> None:
        """Raise if keyctl would read its state from a fork, or push it to the wrong repository."""
        # Drop the cached remotes, since they may change while a program uses keyctl.
        self._repository_check = RepositoryCheck(self._branch, self.label)
        self._check_for_fork()
        with self._explaining_git_errors("write"):
            self._repository_check.refuse_wrong_push_url(self._last_read_commit)

    def _check_for_fork(self) -> None:
        """Raise if the Git remote is probably a fork. On weaker evidence, only keep a warning."""
        warning = self.find_repository_doubt(may_ask_remotes=True)
        if warning and warning.stops_writes:
            raise KeyctlError(f"nothing was changed, because {warning.message}")
        self._fork_warning = warning

    def _try_to_save_ci_repository_address(self) -> None:
        """Save the address and ID of this CI job's repository in a commit message, if they are new.

        Say old/keys is renamed to new/keys, while keyctl's commit messages still name old/keys.
        That looks like a fork, unless the messages also give the repository's ID, which survives a
        rename. Only a CI job knows the ID. A failure is just a warning, since the next run tries
        again.
        """
        try:
            if self._last_read_commit is None:
                return  # The branch does not exist yet.
            messages_are_outdated = self._repository_check.ci_job_knows_newer_address_or_id(
                self._last_read_commit
            )
            if messages_are_outdated:
                self._name_repository_in_new_commit_if_unlocked()
        except KeyctlError as error:
            self._reporter.note(
                f"warning: cannot record this job's repository with the state {self.label}: {error}"
            )

    def _name_repository_in_new_commit_if_unlocked(self) -> None:
        """Push a commit whose message gives the current address and ID of the team's repository.

        keyctl reads that message later, to tell the team's own repository from a fork. A run locks
        the branch by committing a lock file, and this commit would delete that file. So push
        nothing if the branch has a lock file.
        """
        # Fetching the lock also updates `_last_read_commit`, which the next statement needs.
        is_locked = self._fetch_lock() is not None
        team_repository = self._repository_check.repository_named_earlier_or_remote(
            self._last_read_commit
        )
        if is_locked:
            return  # Another run may be at work.
        if team_repository is None:
            return  # keyctl cannot tell which repository is the team's.
        self._push_commit_naming_repository(team_repository)

    def _push_commit_naming_repository(self, record: TeamRepository) -> bool:
        """Push a commit that records the team's repository, and leaves the state as it is.

        Return False if someone else has pushed since the branch was last read. The commit drops
        any expired lock, because a lock's age counts from the branch's latest commit.
        """
        message = "keyctl: record the team's repository"
        commit = self._commit(self._last_read_commit, {_LOCK_FILE: None}, message, home=record)
        return self._branch.push(commit, self._last_read_commit)

    def _take_lock(self) -> Lease:
        """Take the state's lock, and return the lease: this run's hold on that lock."""
        lease = Lease(self, self._reporter)
        lease.take(self.label, self._on_lease_loss)  # Pushes a commit, and sets `_pushed_commit`.
        try:
            # Some forks can be recognized only after a push, so check the Git remote once more.
            self._repository_check.refuse_fork(self._pushed_commit)
        except KeyctlError:
            lease.release()
            raise
        return lease

    def _acquire_lease(self) -> _AcquiredLease:
        """Return this run's lease on the state's lock, taking the lock on the first call.

        If the lock cannot be taken, this call and every later one raise the same LockLost.
        """
        with self._lease_mutex:
            if self._lease is not None:
                return _AcquiredLease(self._lease, was_just_taken=False)

            if self._lease_error is None:
                try:
                    lease = self._take_lock()
                except KeyctlError as error:
                    self._lease_error = LockLost(f"{error} Nothing was changed.")
                else:
                    self._lease = lease
                    return _AcquiredLease(lease, was_just_taken=True)

            raise self._lease_error

    def _commit_time(self, commit: str) -> datetime:
        timestamp = self._branch.git("log", "--no-show-signature", "-1", "--format=%ct", commit)
        return datetime.fromtimestamp(int(timestamp), UTC)

    def _in_progress_commit_message(self) -> str:
        """Return the commit message, with its subject marked to show that the run has not ended."""
        subject, _, body = self.message.partition("\n")
        return f"{subject} (under way)\n{body}"

    @contextmanager
    def _explaining_git_errors(self, verb: str) -> Iterator[None]:
        """Turn a Git failure into an error that says the state could not be read or written."""
        remote = self._branch.git.remote
        try:
            yield
        except GitError as error:
            advice = _ADVICE_BY_FAILURE.get(error.failure, "")
            raise KeyctlError(
                f"cannot {verb} the state on the branch {self._branch.name} of {remote}: "
                f"{error} {advice}".rstrip()
            ) from None
