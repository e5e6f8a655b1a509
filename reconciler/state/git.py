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

    Its `get`, `put` and `delete` make it the `LockSlot` of its lease. A lock's version is a commit.
    """

    def __init__(
        self, state_label: str, git: Git, now: Callable[[], datetime], reporter: Reporter
    ) -> None:
        """Prepare to keep the state on the branch that a `git:NAME` backend stands for."""
        self.label = state_label
        self._now = now
        self._reporter = reporter
        self._branch = Branch(git, PREFIX + state_label.removeprefix("git:"))
        self._repository_check = RepositoryCheck(self._branch, state_label)
        # A sign that the remote is a fork, if it was too weak to stop this run from writing.
        self._tolerated_doubt: RepositoryDoubt | None = None

        self._tip: str | None = None  # The branch's newest commit when it was last read.
        self._pushed_commit: str | None = None  # The commit of the latest `put`.
        self._saved_state: bytes | None = None  # As it was last read or written.
        self._state_for_next_push: bytes | None = None  # What the next commit will hold.

        # The lease is this run's hold on the state's lock, and is taken at the first write. If that
        # fails, later writes raise the same error.
        self._lease: Lease | None = None
        self._lease_error: LockLost | None = None
        self._on_lease_loss: Callable[[], None] = lambda: None
        self._lease_mutex = threading.Lock()

    def read(self) -> bytes | None:
        """Read the state from its Git branch, and keep a copy to detect later edits by others."""
        with self._explaining_git_errors("read"):
            self._tip = self._branch.tip()
            self._saved_state = self._branch.read(self._tip, _STATE_FILE)

        # Each renewal of the lock also commits the state file. Until `write` is called, those
        # commits must keep the content that was just read.
        self._state_for_next_push = self._saved_state
        return self._saved_state

    def write(self, data: bytes) -> None:
        """Save the state to its Git branch.

        The state and its lock are pushed in one commit. So this sets the data aside, and then takes
        or renews the lock, which pushes the data too.
        """
        self._state_for_next_push = data
        try:
            self._take_or_renew_lock()
        finally:
            # If the push failed, drop `data`, so that a later renewal of the lock does not save it
            # unexpectedly. If the push succeeded, `_saved_state` already equals `data`.
            self._state_for_next_push = self._saved_state

    def _take_or_renew_lock(self) -> None:
        """Push one commit that takes the state's lock, or renews it if this run already has it."""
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
        """Guard a `with` block that may write the state, and raise if another run has the lock.

        Taking the lock costs a Git push, so the lock is only taken when the block first calls
        `write` or `confirm`. `on_loss` is called if this run later loses the lock. Raise at once if
        the remote is not the team's repository.
        """
        self._lease = None
        self._lease_error = None
        self._on_lease_loss = on_loss

        existing_lock = self.get()  # Reads the lock file from the branch.
        self._require_team_repository()
        another_run_has_lock = is_in_force(existing_lock)
        if another_run_has_lock:
            raise locked_error(self.label, existing_lock)

        try:
            yield  # The caller's block runs here, and sets `_lease` if it takes the lock.
        finally:
            if self._lease is not None:
                self._lease.release()

        pushed_nothing = self._lease is None
        if pushed_nothing and existing_lock is None:
            # Each push notes which repository the state belongs in. A CI job that had nothing to
            # push may still have to bring that note up to date.
            self._record_repository_of_job()

    def find_active_run(self) -> ActiveRun | None:
        return active_run_of(self.get())

    def find_repository_doubt(self, *, may_ask_remotes: bool = False) -> RepositoryDoubt | None:
        if self._tolerated_doubt and not may_ask_remotes:
            return self._tolerated_doubt  # Asking the other remotes has shown it already.
        with self._explaining_git_errors("read"):
            return self._repository_check.find_doubt(self._tip, may_ask_remotes=may_ask_remotes)

    def has_commits_missing_from(self, other: "GitStore") -> bool:
        """Return whether this branch has commits that another lacks, as both were last read."""
        if self._tip is None:
            return False
        return not is_in_history(self._branch.git, self._tip, of=other._tip)

    def relocate(self, *, is_new_state: bool) -> str:
        """Make the current remote the state's home, and return a message that says what was done.

        keyctl writes the state only to the repository that the state's branch names, so a team runs
        this after moving. `is_new_state` allows a remote that has no such branch yet.
        """
        lock = self.get()  # Reads the lock file from the branch.
        with self._explaining_git_errors("write"):
            self._repository_check.refuse_stray_pushes(self._tip)
            record = self._repository_check.record_after_move(self._tip, is_new_state=is_new_state)
            if record is None:
                remote = self._branch.git.remote
                return f"{remote} is already known as your team's repository for {self.label}."
            if is_in_force(lock) or not self._push_record(record):
                # Another run holds the lock, or has pushed since the branch was read.
                raise locked_error(self.label, self.get())

        message = f"The state {self.label} now belongs in {record.address.url}."
        if record.aliases:
            message += (
                " If the old repository still exists apart from this one, archive it, so that no "
                "clone goes on writing the state there."
            )
        return message

    def unlock(self) -> str:
        self.get()  # Reads the tip of the branch, whose record the next line checks.
        self._require_team_repository()
        self.message = "keyctl: release the lock"
        return force_unlock(self, self.label)

    def get(self) -> StoredObject | None:
        """Read the lock file from the tip of the state's branch, or return None if it has none."""
        with self._explaining_git_errors("read"):
            tip = self._branch.tip()
            self._tip = tip
            if not tip:
                return None

            lock_data = self._branch.read(tip, _LOCK_FILE)
            if not lock_data:
                return None
            committed_at = self._commit_time(tip)
        return StoredObject(data=lock_data, version=tip, age=self._now() - committed_at)

    def put(self, data: bytes, replacing: str | None) -> str | None:
        """Write the lock file with the content `data`, and save the state in the same Git push.

        `replacing` is the commit that the branch is expected to be at. It defaults to the commit
        that was last read. Return the new commit, or None if someone else has pushed since.
        """
        parent = replacing or self._tip
        new_state = self._state_for_next_push
        with self._explaining_git_errors("write"):
            # Never overwrite a state that this run has not seen. Finding `new_state` is fine: an
            # earlier push went through, and only its reply was lost.
            parent_state = self._branch.read(parent, _STATE_FILE)
            if parent_state not in (self._saved_state, new_state):
                raise KeyctlError(f"the state {self.label} was changed by someone else meanwhile.")

            files = {_STATE_FILE: new_state, _LOCK_FILE: data}
            message = self._in_progress_commit_message()
            commit = self._commit(parent, files, message)
            if not self._branch.push(commit, parent):
                return None

        self._saved_state = new_state
        self._pushed_commit = commit
        return commit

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
        record: TeamRepository | None = None,
    ) -> str:
        """Make a commit for the state's branch, marked so that no CI system builds it.

        The message ends with `record`, a note of which repository the state belongs in, so that
        keyctl can tell a fork's copy from the original. By default, the note is carried forward
        from the parent's history.
        """
        if record is None:
            # If the history has no note, start one only if nothing suggests that this is a fork.
            no_sign_of_fork = self._tolerated_doubt is None
            record = self._repository_check.record_after(parent, may_start=no_sign_of_fork)
        if record:
            message = record.add_to_message(message)
        return self._branch.commit([parent], files, marked_to_skip_ci(message), self._now())

    def _require_team_repository(self) -> None:
        """Raise if the state would be read from or pushed to a repository other than the team's."""
        # Start a fresh check, since the clone's remotes may change while a program uses keyctl.
        self._repository_check = RepositoryCheck(self._branch, self.label)
        # A doubt is a sign that the remote is a fork. A strong sign stops the run. A weak one is
        # only remembered.
        doubt = self.find_repository_doubt(may_ask_remotes=True)
        if doubt and doubt.stops_writes:
            raise KeyctlError(f"nothing was changed, because {doubt.message}")
        self._tolerated_doubt = doubt

        with self._explaining_git_errors("write"):
            # Raise if the remote's push URL leads to another repository than its fetch URL.
            self._repository_check.refuse_stray_pushes(self._tip)

    def _record_repository_of_job(self) -> None:
        """Note on the state's branch the address and ID of the repository that this CI job runs in.

        keyctl refuses to write the state in any other repository than the noted one. The ID lets it
        recognize that repository after a rename. A failure is only a warning, since the next run
        tries again.
        """
        try:
            if self._tip is None or not self._repository_check.job_has_news_for_record(self._tip):
                return  # There is no branch yet, or this run has nothing to add to the note.
            is_unlocked = self.get() is None  # `get` reads the lock file, and updates `_tip`.
            # `may_start` allows a first note on a branch that has none yet.
            record = self._repository_check.record_after(self._tip, may_start=True)
            if record and is_unlocked:
                self._push_record(record)
        except KeyctlError as error:
            self._reporter.note(
                f"warning: cannot record this job's repository with the state {self.label}: {error}"
            )

    def _push_record(self, record: TeamRepository) -> bool:
        """Push a commit that records the team's repository, and leaves the state as it is.

        Return False if someone else has pushed since the branch was last read. The commit drops
        any expired lock, because a lock's age counts from the branch's latest commit.
        """
        message = "keyctl: record the team's repository"
        commit = self._commit(self._tip, {_LOCK_FILE: None}, message, record=record)
        return self._branch.push(commit, self._tip)

    def _take_lease(self) -> Lease:
        """Take the state's lock with a push, and check that it went to the right repository.

        After the team's repository has moved, its old address may be a redirect, or a new fork. The
        two look the same until this push. If it went to a fork, release the lock and raise.
        """
        lease = Lease(self, self._reporter)
        lease.take(self.label, self._on_lease_loss)
        try:
            self._repository_check.refuse_copy(self._pushed_commit)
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
                    lease = self._take_lease()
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
