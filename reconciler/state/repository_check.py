"""Decides whether the remote that holds a state's branch is the team's repository.

The record on the branch decides, if there is one. `fork_signs` has the weaker evidence.

The check catches mistakes, and not someone who edits the branch. It cannot notice:

- a fork that is older than the record, if the fork shows none of those signs;
- an old repository that stays writable after a move;
- a mirror with the same path that is reached through `insteadOf`, an SSH alias, a related SSH host
  name, or an old address on another host;
- any copy whose URL needs a remote helper, such as `codecommit::`.
"""

from functools import cached_property

from reconciler.core.errors import KeyctlError
from reconciler.core.text import sanitize
from reconciler.remedies import team_remote
from reconciler.state import RepositoryDoubt
from reconciler.state.fork_signs import ForkSign, OriginState, find_fork_sign, is_in_history
from reconciler.state.team_repository import (
    TeamRepository,
    read_repository_of_last_job,
    read_team_repository,
)
from reconciler.system import history, remote
from reconciler.system.branch import Branch
from reconciler.system.clone import Clone
from reconciler.system.git import GitError
from reconciler.system.git_address import GitAddress
from reconciler.system.job_repository import JobRepository, find_job_repository


class RepositoryCheck:
    """Compares the remote of a state's branch with the team's repository.

    Each `tip` is the latest commit of the branch on that remote, or None if it has no such branch.
    """

    def __init__(self, branch: Branch, state_label: str) -> None:
        self._git = branch.git
        self._branch_name = branch.name
        self._state_label = state_label
        self._clone = Clone(branch.git)

    @cached_property
    def _fetch_addresses(self) -> list[GitAddress]:
        return self._clone.fetch_addresses(self._git.remote)

    @cached_property
    def _ci_repository(self) -> JobRepository | None:
        """The repository of this CI job, if this is a job and the remote leads there."""
        return find_job_repository(self._fetch_addresses, self._clone.root)

    @property
    def _remote_addresses(self) -> list[GitAddress]:
        """The addresses of the repository that the state is read from, the best one first."""
        if self._ci_repository:
            return [self._ci_repository.address, *self._fetch_addresses]
        return self._fetch_addresses

    def find_doubt(self, tip: str | None, *, may_ask_remotes: bool) -> RepositoryDoubt | None:
        """Return a warning if the Git remote seems to be a fork or mirror, or else None.

        keyctl keeps its state on a branch, and a fork's copy of that branch may be out of date.
        `tip` is the branch's latest commit on the remote.
        """
        if not self._remote_addresses:
            return None  # The remote's URL is not understood, so there is nothing to compare.

        original = self._fetch_original_repository(tip)
        if original and not self._remote_is_original(original, tip):
            return self._describe_copy(original)

        if self._ci_repository is None:
            # Outside CI, always check the clone too. If the state began in a fork, its commits
            # name that fork as the original, and only the clone's other remotes show the mistake.
            return self._find_doubt_in_clone(tip, original, may_ask_remotes=may_ask_remotes)
        if original is None:
            return self._find_doubt_in_job(self._ci_repository, tip)  # Go by what the CI host says.
        return None  # This CI job runs in the original repository.

    def refuse_copy(self, tip: str | None) -> None:
        """Raise if the record on the branch names another repository than the remote's."""
        record = read_team_repository(self._git, tip)
        if record and self._remote_addresses and not self._remote_is_original(record, tip):
            raise KeyctlError(self._describe_copy(record).message)

    def refuse_stray_pushes(self, tip: str | None) -> None:
        """Raise if Git would read the state from one repository, but push it only to others.

        A remote can have push URLs that differ from its fetch URL. One push URL that leads to the
        right repository is enough, since the others just receive copies. `tip` is the latest commit
        of the state's branch on the remote.
        """
        push_addresses = self._clone.push_addresses(self._git.remote)
        if not self._remote_addresses or not push_addresses:
            return

        # The branch's commits may record more addresses of the repository, such as its former name.
        record = read_team_repository(self._git, tip)
        accepted_addresses = self._remote_addresses + (record.addresses if record else [])
        if any(address.is_among(accepted_addresses) for address in push_addresses):
            return

        fetched, pushed = self._fetch_addresses[0], push_addresses[0]
        message = (
            f"nothing was changed, because {self._git.remote} fetches the state "
            f"{self._state_label} from {fetched.url}, but would push it to {pushed.url}. If "
            f"{fetched.url} is your team's repository, {self._how_to_use(fetched)}."
        )
        if record is None:  # Nothing says which of the two is the team's, so offer both.
            message += f" If {pushed.url} is, {self._how_to_use(pushed)}."
        raise KeyctlError(sanitize(message))

    def record_after(self, parent: str | None, *, may_start: bool) -> TeamRepository | None:
        """Return the record to put in the commit that comes after `parent`, or None for no record.

        A record gives the address of the repository that keyctl's state belongs in, so that a fork
        can be recognized. `may_start` allows a first record, if no earlier commit has one.
        """
        previous_record = read_team_repository(self._git, parent)
        if previous_record is not None:
            return self._with_current_address(previous_record)
        if may_start and self._is_fit_to_start_record(parent):
            return self._new_record()
        return None

    def _with_current_address(self, record: TeamRepository) -> TeamRepository:
        """Return a repository's record, updated with the address and ID that this CI job sees.

        Outside CI, return the record unchanged, because a laptop may still use an old address that
        the Git host redirects.
        """
        if self._ci_repository is None or not self._may_update(record, self._ci_repository):
            return record
        moved_record = record.moved_to(self._ci_repository.address)
        repository_id = self._ci_repository.id or record.id
        return moved_record._replace(id=repository_id)

    def job_has_news_for_record(self, tip: str) -> bool:
        """Return whether this CI job knows an ID or an address that the branch's record lacks."""
        if self._ci_repository is None or self._ci_repository.id is None:
            return False
        return self.record_after(tip, may_start=True) != read_team_repository(self._git, tip)

    def record_after_move(self, tip: str | None, *, is_new_state: bool) -> TeamRepository | None:
        """Return a new record that names the Git remote as the original repository, not a fork.

        keyctl keeps its state on a branch, whose commits record the original repository. `tip` is
        the branch's latest commit on the remote. Raise if the real state seems to be elsewhere.
        """
        if not self._remote_addresses:
            raise KeyctlError(f"keyctl does not understand the URL of {self._git.remote}.")
        if tip is None:  # The remote lacks the branch.
            self._require_brand_new_state(user_says_new=is_new_state)

        original = self._fetch_original_repository(tip)
        if original is None:  # No commit has a record yet, so this will be the first.
            self._refuse_likely_fork(tip)
            return self._new_record()
        if self._remote_is_original(original, tip):
            return None  # The present record is right already.

        self._refuse_to_leave_newer_state(original, tip)
        return original.moved_to(self._remote_addresses[0])

    def _refuse_likely_fork(self, tip: str | None) -> None:
        """Raise if this clone shows a strong sign that its Git remote is a fork."""
        doubt = self._find_doubt_in_clone(tip, original=None, may_ask_remotes=True)
        if doubt and doubt.stops_writes:
            raise KeyctlError(doubt.message)

    def _fetch_original_repository(self, tip: str | None) -> TeamRepository | None:
        """Return the original repository, as recorded in the commit messages of keyctl's branch.

        A fork copies those messages unchanged, so the record lets keyctl recognize a fork. `tip` is
        the branch's latest commit. Return None if no commit has a record.
        """
        record = read_team_repository(self._git, tip)
        if record or tip is None:
            return record

        # Older keyctl releases write no record, so the latest record may be several commits back.
        # A shallow clone lacks those commits, so fetch them and look again.
        history.deepen_while(
            self._git, self._branch_name, lambda: history.has_hidden_history(self._git, tip)
        )
        return read_team_repository(self._git, tip)

    def _new_record(self) -> TeamRepository:
        """Build a record that names the Git remote as the original repository, and not a fork."""
        address, *other_addresses = self._remote_addresses
        if self._ci_repository:
            # The CI host gives the repository's official address and its ID, so add no aliases.
            return TeamRepository(address, id=self._ci_repository.id, aliases=[])

        # The remote has a second address if Git's `insteadOf` reroutes the URL, as through a proxy.
        aliases = [other for other in other_addresses if not other.is_same_repository(address)]
        return TeamRepository(address, id=None, aliases=aliases)

    def _is_fit_to_start_record(self, parent: str | None) -> bool:
        """Return whether this run should be the first to record the team's repository.

        If a pipeline writes the state, a laptop leaves that to the pipeline. The laptop's address
        may be an old one, and recording it would stop the pipeline's scheduled rotations.
        """
        if not self._remote_addresses:
            return False
        return (
            self._ci_repository is not None
            or read_repository_of_last_job(self._git, parent) is None
        )

    def _may_update(self, record: TeamRepository, job: JobRepository) -> bool:
        """Return whether a job that is allowed to write may record its own address and ID."""
        if _has_recorded_id(job, record) or record.address.is_among(self._remote_addresses):
            return True
        # The job runs at an alias. On the same host, that may be a fork which took over the name.
        return not job.address.is_on_same_host(record.address)

    def _remote_is_original(self, original: TeamRepository, tip: str | None) -> bool:
        """Return whether the Git remote is the repository `original`, and not a fork or mirror.

        `tip` is the latest commit of keyctl's branch on the remote.
        """
        if original.address.is_among(self._remote_addresses):
            return True

        # A CI job knows its repository's ID, which stays the same when the address changes.
        if self._ci_repository and _has_recorded_id(self._ci_repository, original):
            return True  # The repository was renamed or transferred.
        if self._ci_repository and _has_other_id(self._ci_repository, original):
            return False
        return self._remote_is_alias_of(original, tip)

    def _remote_is_alias_of(self, original: TeamRepository, tip: str | None) -> bool:
        """Return whether the Git remote's URL is an alias that still leads to `original`.

        Most aliases are former addresses, which the Git host redirects until a fork takes one over.
        """
        if not any(alias.is_among(self._remote_addresses) for alias in original.aliases):
            return False
        # Two addresses of one repository would show the same latest commit.
        is_separate_repository = self._has_different_tip_at(original.address, tip)
        return not is_separate_repository

    def _has_different_tip_at(self, address: GitAddress, remote_tip: str | None) -> bool:
        """Return whether `address` and this clone's remote surely differ in a branch's last commit.

        `remote_tip` is the commit that was read from the remote earlier.
        """
        # Rewrite the address in the style of the remote's URL, such as SSH.
        same_host_address = self._fetch_addresses[0].respell(address)
        if same_host_address is None:
            return False  # Never contact another host: anyone who can push can fake `address`.

        tip_at_address = self._ask_for_tip(same_host_address.url)
        if tip_at_address is None or tip_at_address == remote_tip:
            return False
        # A fresh push to the remote could explain the difference, so rule that out.
        return self._ask_for_tip(self._git.remote) == remote_tip

    def _require_brand_new_state(self, *, user_says_new: bool) -> None:
        """Raise unless keyctl's branch is missing from the remote because it has never existed.

        If the branch was deleted instead, a clone may have the last copy of its data. Starting the
        branch afresh would make that clone's next fetch overwrite the copy.
        """
        was_once_fetched = self._branch_name in remote.last_fetched_branches(self._git).tips
        if was_once_fetched:
            advice = team_remote.how_to_push_fetched_branch(self._git.remote, self._branch_name)
            raise KeyctlError(
                f"nothing was changed, because {self._git.remote} has no branch "
                f"{self._branch_name}. If this clone's copy of the branch is the latest, {advice} "
                "first."
            )
        if not user_says_new:
            raise self._missing_branch_error()

    def _missing_branch_error(self) -> KeyctlError:
        """Build the error for `keyctl state relocate` when the remote lacks the state's branch.

        Starting an empty branch instead would be dangerous. Other clones would fetch it over their
        own copies of the branch, which may be all that is left of the state.
        """
        remote_name = self._git.remote
        how_to_restore = team_remote.how_to_push_fetched_branch(remote_name, self._branch_name)
        how_to_start = team_remote.how_to_relocate(self._state_label, is_new_state=True)
        return KeyctlError(
            f"nothing was changed, because {remote_name} has no branch {self._branch_name}. If the "
            f"state exists, {how_to_restore} in the clone that fetched it last. Only if this "
            f"state has never existed, {how_to_start}."
        )

    def _refuse_to_leave_newer_state(self, record: TeamRepository, tip: str | None) -> None:
        """Refuse to move the state to a new repository while the old repository has a newer state.

        `record` names the old repository. `tip` is the latest commit of the state's branch in the
        new one. If the old repository cannot be reached, the move is allowed.
        """
        old_repository = self._name_or_url_of(record.address)
        old_tip = self._ask_for_tip(old_repository) if old_repository else None
        if old_tip is None or is_in_history(self._git, old_tip, of=tip):
            return
        raise KeyctlError(
            sanitize(
                f"nothing was changed, because {record.address.url} has commits on the branch "
                f"{self._branch_name} that {self._git.remote} lacks. If your team has moved, push "
                f"that branch to {self._git.remote} first. Otherwise, "
                f"{self._how_to_use(record.address)}."
            )
        )

    def _find_doubt_in_clone(
        self, tip: str | None, original: TeamRepository | None, *, may_ask_remotes: bool
    ) -> RepositoryDoubt | None:
        """Return a warning if the user's clone shows a sign that `origin` is a fork, or else None.

        `tip` is the latest commit of keyctl's branch on `origin`. `original` is the repository that
        the branch's commits say they belong in.
        """
        if self._clone.has_chosen_remote:
            return None  # The user has said which remote to use, with `keyctl.remote`.

        origin = OriginState(self._branch_name, self._remote_addresses, tip, original)
        sign = find_fork_sign(self._clone, origin, may_ask_remotes=may_ask_remotes)
        if sign is None:
            return None
        return self._describe_fork_sign(sign)

    def _describe_fork_sign(self, sign: ForkSign) -> RepositoryDoubt:
        """Build the warning that `origin` may be a fork, with advice on using either repository."""
        other = sign.other_repository
        how_to_use_other = self._how_to_use(other)
        how_to_keep_origin = team_remote.how_to_choose_remote("origin")
        return RepositoryDoubt(
            fact=sanitize(
                f"origin may not be your team's repository for the state {self._state_label}, "
                f"since {sign.reason}"
            ),
            remedy=sanitize(
                f"If {other.url} is your team's repository, {how_to_use_other}. "
                f"If origin is, {how_to_keep_origin}."
            ),
            team_source=self._name_or_url_of(other),
            stops_writes=sign.is_strong,
        )

    def _find_doubt_in_job(self, job: JobRepository, tip: str | None) -> RepositoryDoubt | None:
        """Look for a sign that this CI job runs in a fork that does not hold the team's real state.

        Return the evidence with advice for the user, or None. `tip` is the latest commit of the
        state's branch, or None if the job's repository has no such branch.
        """
        if not job.is_known_fork:
            return None

        # A team's real repository may itself be a fork. So object only if the fork has no state, or
        # if the last CI job to write the state ran in another repository.
        last_writer = read_repository_of_last_job(self._git, tip)
        if tip is None:
            reason = f"has no state {self._state_label}"
        elif last_writer and not last_writer.is_same_repository(job.address):
            reason = f"has a state {self._state_label} that the pipeline of {last_writer.url} wrote"
        else:
            return None

        return RepositoryDoubt(
            fact=sanitize(f"this job runs in the fork {job.address.url}, which {reason}"),
            remedy=self._advice_for_job(job, is_new_state=tip is None),
            team_source=self._name_or_url_of(last_writer) if last_writer else None,
        )

    def _describe_copy(self, original: TeamRepository) -> RepositoryDoubt:
        """Build the warning that keyctl reads its state from a fork or mirror of `original`."""
        remote_url = self._remote_addresses[0].url
        if self._ci_repository:
            remedy = self._advice_for_job(self._ci_repository, is_new_state=False)
        else:
            remedy = self._advice_for_clone(original, remote_url)
        return RepositoryDoubt(
            fact=sanitize(
                f"the state {self._state_label} belongs in {original.address.url}, but keyctl "
                f"reads it from {remote_url}, whose copy may be out of date"
            ),
            remedy=sanitize(remedy),
            team_source=self._name_or_url_of(original.address),
            is_from_record=True,
        )

    def _advice_for_clone(self, original: TeamRepository, remote_url: str) -> str:
        """Advise the user to switch to `original`, unless it has really moved to `remote_url`."""
        how_to_switch = self._how_to_use(original.address)
        how_to_record_move = team_remote.how_to_relocate(self._state_label)
        return (
            f"To use your team's state, {how_to_switch}. "
            f"Only if {remote_url} is your team's repository under a new address, "
            f"and no fork or mirror, {how_to_record_move} instead."
        )

    def _advice_for_job(self, job: JobRepository, *, is_new_state: bool) -> str:
        how_to_relocate = team_remote.how_to_relocate(self._state_label, is_new_state=is_new_state)
        return sanitize(
            f"Run this pipeline in your team's repository. Only if that is now {job.address.url}, "
            f"{how_to_relocate} in a clone of it, and run this job again."
        )

    def _how_to_use(self, address: GitAddress) -> str:
        """Return advice on how to make keyctl use the repository at `address` for the state."""
        is_existing_remote = self._clone.find_remote(address) is not None
        is_push_url = address in self._clone.push_addresses(self._git.remote)
        if not is_existing_remote and not is_push_url:
            # The address is new to this clone. If possible, write it in the form of the user's
            # present remote (SSH or HTTPS), for which the user probably has credentials.
            address = self._fetch_addresses[0].respell(address) or address
        return team_remote.how_to_use_repository(self._clone, address)

    def _name_or_url_of(self, address: GitAddress) -> str | None:
        """Return what Git needs to reach a repository: a remote's name, or a URL on the same host.

        Return None if reaching it would mean contacting a host that the user has not set up.
        """
        name = self._clone.find_remote(address)
        if name:
            return name

        # Reuse the protocol and port of the clone's own remote. This gives None for another host.
        same_host_address = self._fetch_addresses[0].respell(address)
        return same_host_address.url if same_host_address else None

    def _ask_for_tip(self, name_or_url: str) -> str | None:
        """Return the tip of the state's branch in a repository, or None if it shows none."""
        try:
            return remote.ask_for_tip(self._git.with_remote(name_or_url), self._branch_name)
        except GitError:
            return None


def _has_recorded_id(job: JobRepository, record: TeamRepository) -> bool:
    """Return whether the host's ID shows that a job runs in the recorded repository.

    Each host numbers its own repositories. So if the host's name differs, the path must agree.
    """
    if job.id is None or job.id != record.id:
        return False
    return job.address.is_on_same_host(record.address) or job.address.has_same_path(record.address)


def _has_other_id(job: JobRepository, record: TeamRepository) -> bool:
    """Return whether the host's ID shows that a job runs outside the recorded repository."""
    if job.id is None or record.id is None:
        return False
    return job.id != record.id and job.address.is_on_same_host(record.address)
