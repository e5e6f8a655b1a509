"""Works out which API keys keyctl runs with: in this run, and in the pipeline's jobs.

A pull request's plan runs with the read-only key, and cannot ask the API about the admin key. So
the clues are the key of this run, the key that the state says the last apply ran with, and the
`github` destinations that write the pipeline's secrets. None of them costs an API request.
"""

from collections.abc import Iterable
from enum import Enum
from functools import cached_property
from typing import NamedTuple

from reconciler.model.destination import Destination
from reconciler.model.pipeline_names import PipelineNames
from reconciler.operations import organization, plan_reads
from reconciler.operations.environments import Environment
from reconciler.operations.workspace import Workspace
from reconciler.planning.checks.own_keys import OwnKey
from reconciler.plans.plan import Plan


class _Job(Enum):
    """A pipeline's jobs, grouped by their API key. Each value describes that key."""

    APPLY = "the key that the pipeline's apply job runs with"
    PLAN = "the key that the pipeline's plan and check jobs run with"


class _JobKeys(NamedTuple):
    """The API keys that the pipeline's jobs sign in with, as guessed from their GitHub secrets."""

    apply_job: OwnKey
    plan_job: OwnKey


class _WorkflowSecrets:
    """Recognizes the GitHub secrets from which a manifest's generated workflows read their keys.

    Git is started only once a `github` destination turns up, so most plans do without it.
    """

    def __init__(self, environment: Environment) -> None:
        self._environment = environment

    def job_logs_in_from_any(self, job: _Job, destinations: Iterable[Destination]) -> bool:
        """Return whether any of these destinations is where a job gets its API key from."""
        return any(
            destination.kind == "github" and self._job_that_signs_in_with(destination) is job
            for destination in destinations
        )

    def _job_that_signs_in_with(self, destination: Destination) -> _Job | None:
        """Return which of keyctl's CI jobs signs in with the GitHub secrets in `destination`.

        Each job reads secrets with fixed names. Return None if no job reads these secrets.
        """
        jobs_by_secret_name = self._jobs_by_secret_name()
        secret_names = destination.field_names
        for secret_name, job in jobs_by_secret_name.items():
            if secret_name in secret_names:
                return job

        # The apply job reads CLICKHOUSE_CLOUD_API_KEY, but so do other applications. So that name
        # counts only if the secret is stored where the apply job can see it.
        if "CLICKHOUSE_CLOUD_API_KEY" in secret_names and self._is_seen_by_apply_job(destination):
            return _Job.APPLY
        return None

    def _jobs_by_secret_name(self) -> dict[str, _Job]:
        """Map each GitHub secret name that belongs to just one of keyctl's CI jobs to that job.

        For the manifest prod.yaml, the plan job reads CLICKHOUSE_PROD_READ_KEY, and the apply job
        reads CLICKHOUSE_PROD_ADMIN_KEY. For the default manifest, keys.yaml, only the plan job is
        listed. Its apply job reads a secret whose name other applications use too, so that name
        does not identify the job.
        """
        names = self._names
        jobs = {names.variable("CLICKHOUSE", "READ_KEY"): _Job.PLAN}

        is_default_manifest = not names.slug  # The slug is "prod" for prod.yaml.
        if not is_default_manifest:
            jobs[names.variable("CLICKHOUSE", "ADMIN_KEY")] = _Job.APPLY
        return jobs

    def _is_seen_by_apply_job(self, destination: Destination) -> bool:
        """Tell whether keyctl's apply job can read the GitHub secrets that a destination writes.

        The job reads the secrets of its own GitHub environment, and those of its repository.
        """
        settings = destination.settings()
        if "environment" in settings:
            # A name such as `clickhouse-prod` is distinctive, so the repository is not compared.
            secret_environment: str = settings["environment"]
            return secret_environment.casefold() == self._names.environment  # Both are lower case.

        # The address of the job's repository is in lower case already, and ends in /owner/name.
        return self._remote_address.endswith(f"/{settings['repository']}".casefold())

    @cached_property
    def _names(self) -> PipelineNames:
        """The names in the manifest's pipeline, which follow from its path in the repository."""
        folder_in_repository = self._ask_git("rev-parse", "--show-prefix")
        return PipelineNames(folder_in_repository + self._environment.file.name)

    @cached_property
    def _remote_address(self) -> str:
        """The address of the team's Git remote, normalized so that it ends in /owner/name."""
        # `Git.remote` would raise for a bad setting, and a mere warning must not fail the plan.
        remote = self._ask_git("config", "keyctl.remote") or "origin"
        url = self._ask_git("remote", "get-url", "--", remote)
        return url.casefold().rstrip("/").removesuffix(".git").replace(":", "/")

    def _ask_git(self, *arguments: str) -> str:
        """Run a Git command and return its output, or "" if it has none.

        If Git fails, warn the user and return "" too, so that the failure does not stop the plan.
        """
        from reconciler.system.git import GitError

        try:
            return self._environment.git.ask(*arguments) or ""
        except GitError as error:
            self._environment.reporter.note(
                f"warning: cannot tell which secrets keyctl's own workflows read: {error}"
            )
            return ""


def find_own_keys(workspace: Workspace, plan: Plan) -> list[OwnKey]:
    """List the API keys that keyctl itself signs in with, in this run and in its CI jobs.

    keyctl can often only guess such a key, so each `OwnKey` holds a set of candidate IDs. The most
    certain key comes first.
    """
    if not plan.changes:
        return []  # A plan without changes endangers no key.

    secrets = _WorkflowSecrets(workspace.environment)
    job_keys = _JobKeys(
        apply_job=_guess_key_from_secrets(_Job.APPLY, secrets, plan),
        plan_job=_guess_key_from_secrets(_Job.PLAN, secrets, plan),
    )

    is_plan_job = plan.options.kind.is_pipeline_preview
    if is_plan_job:
        return _own_keys_in_plan_job(workspace, plan, job_keys)
    if workspace.environment.pipeline:
        return _own_keys_in_apply_job(workspace, plan, job_keys)
    return _own_keys_outside_ci(plan, job_keys)


def _own_keys_in_plan_job(workspace: Workspace, plan: Plan, job_keys: _JobKeys) -> list[OwnKey]:
    """Guess which API keys keyctl's two CI jobs log in with, as seen from a pull request.

    This run is the plan job, which previews the pull request with a read-only key. After the merge,
    the apply job will run with an admin key. `job_keys` has the IDs that each job's key may have,
    and this function adds more.
    """
    # Assume that the next apply will use the same key as the last one.
    last_apply_ids = plan_reads.last_applying_key_ids(plan.stored_state)
    apply_job_key = _add_possible_ids(job_keys.apply_job, last_apply_ids)

    ids_of_this_run = _guess_key_of_this_run(workspace, plan)
    plan_job_key = _add_possible_ids(job_keys.plan_job, ids_of_this_run)

    if apply_job_key.key_ids:
        return [apply_job_key, plan_job_key]
    # Nothing identifies the apply job's key, so it could be any admin key.
    return [apply_job_key, plan_job_key, _any_admin_key(plan)]


def _own_keys_in_apply_job(workspace: Workspace, plan: Plan, job_keys: _JobKeys) -> list[OwnKey]:
    """List the API keys that keyctl signs in with, when this run is the CI job that applies."""
    # Whichever key this run may be using is also a candidate for the apply job's key.
    ids_of_this_run = _guess_key_of_this_run(workspace, plan)
    apply_job_key = _add_possible_ids(job_keys.apply_job, ids_of_this_run)
    return [_running_key(plan), apply_job_key, job_keys.plan_job]


def _own_keys_outside_ci(plan: Plan, job_keys: _JobKeys) -> list[OwnKey]:
    """List the API keys that keyctl signs in with, when this run is not one of its CI jobs."""
    # The last apply may have run elsewhere, with another key than this run.
    last_apply_key = _key_of_last_apply(plan, job_keys.apply_job)
    return [_running_key(plan), job_keys.apply_job, job_keys.plan_job, last_apply_key]


def _running_key(plan: Plan) -> OwnKey:
    return OwnKey("the key that keyctl is running with", plan.live.running_key_ids)


def _key_of_last_apply(plan: Plan, apply_job_key: OwnKey) -> OwnKey:
    """Describe the API key that keyctl logged in with during the last apply.

    keyctl uses this to warn if a plan would lock out whoever ran that apply.
    """
    description = "the key that the last apply ran with"
    key_ids = plan_reads.last_applying_key_ids(plan.stored_state)  # One ID, or none if unknown.
    if not key_ids:
        return OwnKey(description, key_ids)  # This matches no key, so it causes no warning.

    # Assume that CI's apply job ran that apply. A rotation then does not lock the job out, provided
    # that the key's manifest entry delivers the new key to the job's secrets.
    return OwnKey(description, key_ids, delivering_handles=apply_job_key.delivering_handles)


def _add_possible_ids(own_key: OwnKey, key_ids: frozenset[str]) -> OwnKey:
    return own_key._replace(key_ids=own_key.key_ids | key_ids)


def _guess_key_of_this_run(workspace: Workspace, plan: Plan) -> frozenset[str]:
    """Return the live keys whose Key ID ends like the one that this run authenticates with."""
    if plan.live.is_offline:
        return frozenset()  # An offline plan has no credentials.
    return organization.keys_with_running_suffix(workspace, plan.live)


def _any_admin_key(plan: Plan) -> OwnKey:
    """Take every key with an admin role for the apply job's key, when nothing identifies that key.

    That is so in the first pull request, which imports the key.
    """
    admin_key_ids = frozenset(
        key.id
        for key in plan.live.keys.values()
        if any(role.is_admin for role in key.settings.roles)
    )
    description = "an admin key, which the pipeline's apply job may run with"
    return OwnKey(description, admin_key_ids, applies_this_plan=True)


def _guess_key_from_secrets(job: _Job, secrets: _WorkflowSecrets, plan: Plan) -> OwnKey:
    """Guess which API key a CI job of keyctl's signs in with, from the job's GitHub secrets."""
    return OwnKey(
        description=job.value,
        delivering_handles=_handles_supplying_job(job, secrets, plan),
        key_ids=_key_ids_written_for_job(job, secrets, plan),
    )


def _handles_supplying_job(job: _Job, secrets: _WorkflowSecrets, plan: Plan) -> frozenset[str]:
    """Name the changed manifest entries whose new keys will go into a CI job's GitHub secrets."""
    return frozenset(
        change.handle
        for change in plan.changes
        if change.after and secrets.job_logs_in_from_any(job, change.after.destinations)
    )


def _key_ids_written_for_job(job: _Job, secrets: _WorkflowSecrets, plan: Plan) -> frozenset[str]:
    """Return the IDs of the keys that a CI job may log in with now, among those the plan changes.

    Say keyctl once wrote key A to the GitHub secrets from which the job reads its login. The job
    then presumably uses A, so a change to A could lock the job out. Keys that the plan leaves alone
    are in no such danger, and are not examined.
    """
    key_ids = set()
    for change in plan.changes:
        key_before_change = plan.prior[change.handle].current
        if key_before_change is None or key_before_change.awaits_first_delivery:
            continue  # There is no key yet, or it was imported and keyctl never wrote its secret.
        if secrets.job_logs_in_from_any(job, key_before_change.destinations):
            key_ids.add(key_before_change.id)
    return frozenset(key_ids)
