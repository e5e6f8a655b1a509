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
            destination.kind == "github" and self._job_reading(destination) is job
            for destination in destinations
        )

    def _job_reading(self, destination: Destination) -> _Job | None:
        """Tell which of keyctl's own CI jobs, if any, signs in with a destination's GitHub secrets.

        The secrets' names decide, because keyctl's workflows read their API keys from fixed names.
        """
        names = self._names
        secret_names = destination.field_names
        if names.variable("CLICKHOUSE", "READ_KEY") in secret_names:
            return _Job.PLAN
        # A manifest such as prod.yaml has a short name (slug), and may have an admin secret that is
        # named after it: CLICKHOUSE_PROD_ADMIN_KEY.
        if names.slug and names.variable("CLICKHOUSE", "ADMIN_KEY") in secret_names:
            return _Job.APPLY
        # Applications use this general name too, so also check where the secret is stored.
        if "CLICKHOUSE_CLOUD_API_KEY" in secret_names and self._is_seen_by_apply_job(destination):
            return _Job.APPLY
        return None

    def _is_seen_by_apply_job(self, destination: Destination) -> bool:
        """Tell whether keyctl's apply job can read the GitHub secrets that a destination writes.

        The job reads the secrets of its own GitHub environment, and those of its repository.
        """
        settings = destination.settings()
        if "environment" in settings:
            environment_name: str = settings["environment"]
            return environment_name.casefold() == self._names.environment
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
        """Return Git's answer, or "" if it has none. Warn if Git cannot read the checkout."""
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

    The caller warns if the plan would lock keyctl out of one of them. Most of the keys can only be
    guessed, so each entry has candidate IDs, and the most certain entry comes first.
    """
    if not plan.changes:
        return []

    secrets = _WorkflowSecrets(workspace.environment)
    apply_job_key = _key_delivered_to(_Job.APPLY, secrets, plan)
    plan_job_key = _key_delivered_to(_Job.PLAN, secrets, plan)
    last_apply_key_ids = plan_reads.last_applying_key_ids(plan.stored_state)

    if plan.options.kind.is_pipeline_preview:
        # This run is CI's plan job. Assume that the apply job will use the last apply's key.
        apply_job_key = _with_more_candidates(apply_job_key, last_apply_key_ids)
        plan_job_key = _with_more_candidates(plan_job_key, _guess_key_of_this_run(workspace, plan))
        if apply_job_key.key_ids:
            return [apply_job_key, plan_job_key]
        # Nothing identifies the apply job's key, so it could be any admin key.
        return [apply_job_key, plan_job_key, _any_admin_key(plan)]

    running_key = OwnKey("the key that keyctl is running with", plan.live.running_key_ids)
    if workspace.environment.pipeline:
        # This run is CI's apply job, so this run's key is that job's key.
        apply_job_key = _with_more_candidates(
            apply_job_key, _guess_key_of_this_run(workspace, plan)
        )
        return [running_key, apply_job_key, plan_job_key]

    # This run is outside CI, and the last apply may have used a different key.
    last_apply_key = OwnKey("the key that the last apply ran with", last_apply_key_ids)
    if last_apply_key_ids:
        # That apply may have run in CI, so assume that it receives the same new secrets as CI does.
        last_apply_key = last_apply_key._replace(
            delivering_handles=apply_job_key.delivering_handles
        )
    return [running_key, apply_job_key, plan_job_key, last_apply_key]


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


def _key_delivered_to(job: _Job, secrets: _WorkflowSecrets, plan: Plan) -> OwnKey:
    """Find which of the plan's changed API keys one of keyctl's own CI jobs signs in with.

    A key qualifies if keyctl writes it to the GitHub secrets that the job reads. The result has the
    IDs of the keys that are there now, and the handles (manifest names) whose new keys will go
    there.
    """
    delivered_key_ids = set()
    delivering_handles = set()
    for change in plan.changes:
        if change.after and secrets.are_written_for(job, change.after.destinations):
            delivering_handles.add(change.handle)

        current_key = plan.prior[change.handle].current
        if current_key is None or current_key.awaits_first_delivery:
            continue  # There is no key yet, or it was imported and keyctl never wrote its secret.
        if secrets.are_written_for(job, current_key.destinations):
            delivered_key_ids.add(current_key.id)
    return OwnKey(
        description=job.value,
        key_ids=frozenset(delivered_key_ids),
        delivering_handles=frozenset(delivering_handles),
    )
