"""Works out which API keys keyctl runs with: in this run, and in the pipeline's jobs.

A pull request's plan runs with the read-only key, and cannot ask the API about the admin key. So
the clues are the key of this run, the key that the state says the last apply ran with, and the
`github` destinations that write the pipeline's secrets. None of them costs an API request.
"""

from collections.abc import Iterable
from enum import Enum
from functools import cached_property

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


class _WorkflowSecrets:
    """Recognizes the GitHub secrets from which a manifest's generated workflows read their keys.

    Git is started only once a `github` destination turns up, so most plans do without it.
    """

    def __init__(self, environment: Environment) -> None:
        self._environment = environment

    def are_written_for(self, job: _Job, destinations: Iterable[Destination]) -> bool:
        """Return whether any of these destinations is where a job gets its API key from."""
        return any(
            destination.kind == "github" and self._job_that_signs_in_with(destination) is job
            for destination in destinations
        )

    def _job_that_signs_in_with(self, destination: Destination) -> _Job | None:
        """Return the CI job of keyctl's that signs in with the secrets that a destination writes.

        Each job reads GitHub secrets with fixed names. Return None if no job reads these.
        """
        jobs_by_secret_name = self._jobs_by_secret_name()
        written_secret_names = destination.field_names
        for secret_name, job in jobs_by_secret_name.items():
            if secret_name in written_secret_names:
                return job

        # Applications use this general name too, so also check where the secret is stored.
        has_general_name = "CLICKHOUSE_CLOUD_API_KEY" in written_secret_names
        if has_general_name and self._is_seen_by_apply_job(destination):
            return _Job.APPLY
        return None

    def _jobs_by_secret_name(self) -> dict[str, _Job]:
        """Map the GitHub secrets that only keyctl's workflows use to the CI job that reads each.

        For prod.yaml, these are CLICKHOUSE_PROD_READ_KEY and CLICKHOUSE_PROD_ADMIN_KEY. The default
        manifest, keys.yaml, has only CLICKHOUSE_READ_KEY.
        """
        names = self._names
        jobs = {names.variable("CLICKHOUSE", "READ_KEY"): _Job.PLAN}
        is_default_manifest = not names.slug
        if not is_default_manifest:
            jobs[names.variable("CLICKHOUSE", "ADMIN_KEY")] = _Job.APPLY
        return jobs

    def _is_seen_by_apply_job(self, destination: Destination) -> bool:
        """Tell whether keyctl's apply job can read the GitHub secrets that a destination writes.

        The job reads the secrets of its own GitHub environment, and those of its repository.
        """
        settings = destination.settings()
        if "environment" in settings:
            # The job's environment has a distinctive name, such as `clickhouse-prod`.
            job_environment = self._names.environment
            secret_environment: str = settings["environment"]
            return secret_environment.casefold() == job_environment

        job_repository_url = self._remote_address  # In lower case, ending in /owner/name.
        return job_repository_url.endswith(f"/{settings['repository']}".casefold())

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
        """Ask Git for a fact that decides which GitHub secrets keyctl's workflows read.

        An example is the repository's URL. Return "" if Git has no answer, and warn if Git fails.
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

    Most of the keys can only be guessed, so each entry has candidate IDs. The most certain entry
    comes first.
    """
    if not plan.changes:
        return []

    secrets = _WorkflowSecrets(workspace.environment)
    apply_job_key = _guess_key_from_secrets(_Job.APPLY, secrets, plan)
    plan_job_key = _guess_key_from_secrets(_Job.PLAN, secrets, plan)
    if plan.options.kind.is_pipeline_preview:
        return _own_keys_in_plan_job(
            workspace, plan, apply_job_key=apply_job_key, plan_job_key=plan_job_key
        )

    running_key = OwnKey("the key that keyctl is running with", plan.live.running_key_ids)
    if workspace.environment.pipeline:
        # This run is CI's apply job, so this run's key is that job's key.
        apply_job_key = _with_more_candidates(
            apply_job_key, _guess_key_of_this_run(workspace, plan)
        )
        return [running_key, apply_job_key, plan_job_key]

    # This run is outside CI, and the last apply may have used a different key.
    return [running_key, apply_job_key, plan_job_key, _key_of_last_apply(plan, apply_job_key)]


def _own_keys_in_plan_job(
    workspace: Workspace, plan: Plan, *, apply_job_key: OwnKey, plan_job_key: OwnKey
) -> list[OwnKey]:
    """List the API keys that keyctl's CI jobs may sign in with, when this run is the plan job."""
    # Assume that the next apply will use the same key as the last one.
    last_apply_key_ids = plan_reads.last_applying_key_ids(plan.stored_state)
    apply_job_key = _with_more_candidates(apply_job_key, last_apply_key_ids)
    plan_job_key = _with_more_candidates(plan_job_key, _guess_key_of_this_run(workspace, plan))
    if apply_job_key.key_ids:
        return [apply_job_key, plan_job_key]
    # Nothing identifies the apply job's key, so it could be any admin key.
    return [apply_job_key, plan_job_key, _any_admin_key(plan)]


def _key_of_last_apply(plan: Plan, apply_job_key: OwnKey) -> OwnKey:
    """Describe the API key that the last apply signed in with, as far as the state knows it."""
    key_ids = plan_reads.last_applying_key_ids(plan.stored_state)
    key = OwnKey("the key that the last apply ran with", key_ids)
    if not key_ids:
        return key
    # The last apply may have been CI's apply job. So any new key that the plan delivers to that job
    # counts as a replacement for this key.
    return key._replace(delivering_handles=apply_job_key.delivering_handles)


def _with_more_candidates(own_key: OwnKey, key_ids: frozenset[str]) -> OwnKey:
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
    """Collect the candidates for the API key that one of keyctl's own CI jobs signs in with.

    A key that the plan changes is a candidate if keyctl writes it to the job's GitHub secrets.
    """
    ids_written_so_far = set()
    handles_written_after_apply = set()  # A handle is a key's name in the manifest.
    for change in plan.changes:
        if change.after and secrets.are_written_for(job, change.after.destinations):
            handles_written_after_apply.add(change.handle)

        current_key = plan.prior[change.handle].current
        if current_key is None or current_key.awaits_first_delivery:
            continue  # There is no key yet, or it was imported and keyctl never wrote its secret.
        if secrets.are_written_for(job, current_key.destinations):
            ids_written_so_far.add(current_key.id)
    return OwnKey(
        description=job.value,
        key_ids=frozenset(ids_written_so_far),
        delivering_handles=frozenset(handles_written_after_apply),
    )
