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
from reconciler.state.fork_signs import (
    ForkSign,
    OriginState,
    find_fork_sign,
    is_in_history,
    url_on_trusted_host,
)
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

    def find_fork_warning(
        self, tip: str | None, *, may_ask_remotes: bool
    ) -> RepositoryDoubt | None:
        """Return a warning if the Git remote seems to be a fork or mirror, or else None.

        keyctl's commit messages, up to the commit `tip`, name the team's own repository. A fork
        copies them unchanged, so they do not name the fork itself. `may_ask_remotes` lets
        the search for weaker signs contact other repositories.
        """
        if not self._remote_addresses:
            return None  # The remote's URL is not understood, so there is nothing to compare.

        team_repository = self._find_repository_named_in_commits(tip)
        if team_repository and not self._remote_leads_to(team_repository, tip):
            return self._warning_about_copy_of(team_repository)
        return self._warning_from_clone_or_ci_host(
            tip, team_repository, may_ask_remotes=may_ask_remotes
        )

    def _warning_from_clone_or_ci_host(
        self, tip: str | None, named_repository: TeamRepository | None, *, may_ask_remotes: bool
    ) -> RepositoryDoubt | None:
        """Return a warning if the user's clone or the CI host suggests that the remote is a fork.

        `named_repository` is the remote as keyctl's commit messages name it, or None if they name
        no repository. `tip` is keyctl's latest commit on the remote.
        """
        if self._ci_repository is None:  # This run is outside CI.
            # If keyctl first ran in a fork, the messages name that fork, and only the clone's other
            # remotes can reveal the mistake.
            return self._warning_from_clone(tip, named_repository, may_ask_remotes=may_ask_remotes)
        if named_repository is None:
            return self._warning_from_ci_host(self._ci_repository, tip)
        return None  # This CI job runs in the repository that the messages name.

    def refuse_fork(self, tip: str | None) -> None:
        """Raise if keyctl's commit messages name a repository other than the Git remote.

        keyctl writes the address of the team's own repository into its commit messages, and a fork
        copies them unchanged. `tip` is keyctl's latest commit on the remote.

        Callers use this as a second check, after a push. A fork that took over a former address of
        the team's repository passes the first check, as long as both have the same commits.
        """
        team_repository = read_team_repository(self._git, tip)
        if team_repository is None or not self._remote_addresses:
            return  # There is nothing to compare.
        if not self._remote_leads_to(team_repository, tip):
            raise KeyctlError(self._warning_about_copy_of(team_repository).message)

    def refuse_wrong_push_url(self, tip: str | None) -> None:
        """Raise if Git would fetch keyctl's state from one repository, but push it elsewhere.

        A remote can have several push URLs. One right URL is enough, since the others just receive
        copies. `tip` is keyctl's latest commit on the remote.
        """
        push_addresses = self._clone.push_addresses(self._git.remote)
        if not self._remote_addresses or not push_addresses:
            return  # The remote's URLs are not understood, so there is nothing to compare.

        # keyctl's commit messages may list more addresses of the repository, such as a former name.
        team_repository = read_team_repository(self._git, tip)
        addresses_in_commits = team_repository.addresses if team_repository else []
        right_addresses = self._remote_addresses + addresses_in_commits
        if not any(address.is_among(right_addresses) for address in push_addresses):
            raise self._wrong_push_url_error(push_addresses[0], team_repository)

    def _wrong_push_url_error(
        self, pushed: GitAddress, team_repository: TeamRepository | None
    ) -> KeyctlError:
        """Build the error for a Git remote that fetches from one address and pushes to another."""
        fetched = self._fetch_addresses[0]
        message = (
            f"nothing was changed, because {self._git.remote} fetches the state "
            f"{self._state_label} from {fetched.url}, but would push it to {pushed.url}. If "
            f"{fetched.url} is your team's repository, {self._how_to_use(fetched)}."
        )
        if team_repository is None:  # Nothing says which of the two is the team's, so offer both.
            message += f" If {pushed.url} is, {self._how_to_use(pushed)}."
        return KeyctlError(sanitize(message))

    def repository_named_by_earlier_commits(self, parent: str | None) -> TeamRepository | None:
        """Return the repository that keyctl's commit messages name, for a new commit to repeat.

        Each of keyctl's commit messages gives the address of the team's own repository, so that
        keyctl can tell it from a fork. Say the commits up to `parent` name old/keys, and a CI job
        finds that it was renamed to new/keys. The result then has the address new/keys. Return None
        if the commits name no repository.
        """
        team_repository = read_team_repository(self._git, parent)
        if team_repository is None:
            return None
        return self._with_current_address(team_repository)

    def repository_named_earlier_or_remote(self, parent: str | None) -> TeamRepository | None:
        """Return the repository that a new commit's message should name as the original, if any.

        A fork copies commit messages unchanged, so an address in them lets keyctl tell the team's
        original repository from a fork. Usually the earlier commits, up to `parent`, name one
        already. If they do not, take the Git remote for the original, provided that its address is
        reliable.
        """
        named_earlier = self.repository_named_by_earlier_commits(parent)
        if named_earlier is not None:
            return named_earlier
        if self._is_remote_address_reliable(parent):
            return self._location_of_remote()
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

    def ci_job_knows_newer_address_or_id(self, tip: str) -> bool:
        """Return whether this CI job knows an ID or an address that the branch's record lacks."""
        if self._ci_repository is None or self._ci_repository.id is None:
            return False
        return self.repository_named_earlier_or_remote(tip) != read_team_repository(self._git, tip)

    def prepare_move_to_remote(
        self, tip: str | None, *, is_new_state: bool
    ) -> TeamRepository | None:
        """Check that keyctl's state may move to the Git remote, and return the location to save.

        `tip` is keyctl's latest commit on the remote. If there is none, the user must confirm with
        `is_new_state` that keyctl is starting afresh.
        """
        if not self._remote_addresses:
            raise KeyctlError(f"keyctl does not understand the URL of {self._git.remote}.")
        if tip is None:  # The remote has no state.
            self._require_brand_new_state(user_says_new=is_new_state)

        old_location = self._find_repository_named_in_commits(tip)
        if old_location is None:  # There are no commits, or none of them names a repository.
            self._refuse_likely_fork(tip)
            return self._location_of_remote()
        if self._remote_leads_to(old_location, tip):
            return None  # The commits name the remote already, so there is nothing to move.

        self._refuse_if_old_repository_is_ahead(old_location, tip)
        return old_location.moved_to(self._remote_addresses[0])

    def _refuse_likely_fork(self, tip: str | None) -> None:
        """Raise if this clone shows a strong sign that its Git remote is a fork."""
        warning = self._warning_from_clone(tip, team_repository=None, may_ask_remotes=True)
        if warning and warning.stops_writes:
            raise KeyctlError(warning.message)

    def _find_repository_named_in_commits(self, tip: str | None) -> TeamRepository | None:
        """Return the repository that keyctl's commit messages name as the team's, if they name one.

        `tip` is the latest commit of keyctl's branch, or None if the branch does not exist.
        """
        team_repository = read_team_repository(self._git, tip)
        if team_repository or tip is None:
            return team_repository

        # Commits by older keyctl releases name no repository, so the answer may be further back.
        # A shallow clone lacks that history, so fetch it and look again.
        history.deepen_while(
            self._git, self._branch_name, lambda: history.has_hidden_history(self._git, tip)
        )
        return read_team_repository(self._git, tip)

    def _location_of_remote(self) -> TeamRepository:
        """Return the address, ID and aliases of the repository that the Git remote leads to."""
        address, *other_addresses = self._remote_addresses
        if self._ci_repository:
            # The CI host gives the repository's official address and its ID, so add no aliases.
            return TeamRepository(address, id=self._ci_repository.id, aliases=[])

        # The remote has a second address if Git's `insteadOf` reroutes the URL, as through a proxy.
        aliases = [other for other in other_addresses if not other.is_same_repository(address)]
        return TeamRepository(address, id=None, aliases=aliases)

    def _is_remote_address_reliable(self, parent: str | None) -> bool:
        """Return whether the Git remote's address is safe to record as the team's repository.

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

    def _remote_leads_to(self, repository: TeamRepository, tip: str | None) -> bool:
        """Return whether the Git remote is `repository` itself, rather than a fork or mirror of it.

        `tip` is the latest commit of keyctl's branch on the remote.
        """
        if repository.address.is_among(self._remote_addresses):
            return True

        # A CI job knows its repository's ID, which stays the same when the address changes.
        if self._ci_repository and _has_recorded_id(self._ci_repository, repository):
            return True  # The repository was renamed or transferred.
        if self._ci_repository and _has_other_id(self._ci_repository, repository):
            return False
        return self._remote_is_alias_of(repository, tip)

    def _remote_is_alias_of(self, repository: TeamRepository, remote_tip: str | None) -> bool:
        """Return whether the Git remote's URL is a second address that still leads to `repository`.

        Say old/keys was renamed to new/keys, and the remote still uses the old address. The host
        redirects that address, so it counts as an alias. But if someone later creates a fork named
        old/keys, the redirect ends. keyctl notices once the fork's latest commit (`remote_tip`)
        differs from the latest commit at new/keys.
        """
        is_known_alias = any(alias.is_among(self._remote_addresses) for alias in repository.aliases)
        if not is_known_alias:
            return False
        fork_took_over_alias = self._is_proven_separate_from_remote(repository.address, remote_tip)
        return not fork_took_over_alias

    def _is_proven_separate_from_remote(self, address: GitAddress, remote_tip: str | None) -> bool:
        """Return whether `address` and the clone's Git remote are surely two separate repositories.

        Two addresses of one repository show the same latest commit (the tip) on keyctl's branch.
        Say the remote showed commit X earlier (`remote_tip`), and `address` now shows Y. Either
        they are separate, or someone has just pushed Y to the one repository. So ask the remote
        again: if it still shows X, they are separate.
        """
        # `address` comes from a commit message, so contact it only on the remote's own host.
        remote_address = self._fetch_addresses[0]
        url = url_on_trusted_host(address, trusted=remote_address)
        if url is None:
            return False

        tip_at_address = self._ask_for_tip(url)
        if tip_at_address is None or tip_at_address == remote_tip:
            return False
        remote_tip_now = self._ask_for_tip(self._git.remote)
        return remote_tip_now == remote_tip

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

    def _refuse_if_old_repository_is_ahead(self, record: TeamRepository, tip: str | None) -> None:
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

    def _warning_from_clone(
        self, tip: str | None, team_repository: TeamRepository | None, *, may_ask_remotes: bool
    ) -> RepositoryDoubt | None:
        """Return a warning if the user's clone suggests that `origin` is a fork, or else None.

        keyctl keeps its state on a Git branch, and a fork's copy of that branch may be out of date.
        `tip` is the branch's latest commit on `origin`.
        """
        if self._clone.has_chosen_remote:
            return None  # The user has said which remote to use, with `keyctl.remote`.

        origin = OriginState(self._branch_name, self._remote_addresses, tip, team_repository)
        evidence = find_fork_sign(self._clone, origin, may_ask_remotes=may_ask_remotes)
        if evidence is None:
            return None
        return self._describe_fork_sign(evidence)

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

    def _warning_from_ci_host(self, job: JobRepository, tip: str | None) -> RepositoryDoubt | None:
        """Return a warning if this CI job runs in a fork that lacks the team's real state.

        `tip` is the latest commit of keyctl's state in the job's repository, or None if it has no
        state.
        """
        if not job.is_known_fork:
            return None

        # A team's real repository may itself be a fork, so look at who wrote its state.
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

    def _warning_about_copy_of(self, original: TeamRepository) -> RepositoryDoubt:
        """Build the warning that keyctl reads its state from a fork or mirror of `original`."""
        remote_url = self._remote_addresses[0].url
        fact = (
            f"the state {self._state_label} belongs in {original.address.url}, but keyctl "
            f"reads it from {remote_url}, whose copy may be out of date"
        )
        if self._ci_repository:
            remedy = self._advice_for_job(self._ci_repository, is_new_state=False)
        else:
            remedy = self._advice_for_clone(original, remote_url)

        where_to_fetch_original = self._name_or_url_of(original.address)
        return RepositoryDoubt(
            fact=sanitize(fact),
            remedy=sanitize(remedy),
            team_source=where_to_fetch_original,
            is_from_record=True,  # This is no guess: keyctl's own commits name `original`.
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
        """Return the remote name or the URL by which Git can reach the repository at `address`.

        Prefer a remote that the user's clone already has for it. Otherwise build a URL, but only if
        `address` is on the same host as the remote that keyctl uses. Return None for any other
        host, since the address may come from a commit message that anyone with push access could
        write.
        """
        name = self._clone.find_remote(address)
        if name:
            return name
        address_of_keyctls_remote = self._fetch_addresses[0]
        return url_on_trusted_host(address, trusted=address_of_keyctls_remote)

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
