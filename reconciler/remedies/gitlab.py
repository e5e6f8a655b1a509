"""Words a remedy as a GitLab pipeline to run, with its variables."""

from dataclasses import dataclass

from reconciler.core.text import sanitize, short_list
from reconciler.model.destination import Permission
from reconciler.model.pipeline_names import PipelineNames
from reconciler.remedies.actions import (
    ApplyKey,
    ReplaceKey,
    ReviewKey,
    RevokeKey,
    Rotate,
    RotateNow,
)
from reconciler.remedies.advisor import Advisor


@dataclass(frozen=True, kw_only=True)
class GitLabAdvisor(Advisor):
    """Tells the reader of a job's log which pipeline to run."""

    names: PipelineNames
    branch: str  # The branch that the pipeline applies from.
    allows_commands: bool  # Whether KEYCTL_ALLOW_COMMAND is set for the job that is running.
    # Whether the pipeline is known to take KEYCTL_ROTATE. Those of earlier releases do not.
    rotates_named_keys: bool = False

    @property
    def is_in_pipeline(self) -> bool:
        return True

    def how_to_allow_commands(self) -> str:
        return "set the CI/CD variable `KEYCTL_ALLOW_COMMAND` to `true`"

    def _how_to_apply(self, remedy: ApplyKey) -> str:
        """Tell the user how to apply the changes of the key `remedy.handle` with a GitLab pipeline.

        The pipeline applies the whole manifest, so errors about other keys must be fixed first.
        """
        handle = self._declared(remedy.handle)  # The key's name, or its new name if it is renamed.
        instructions = self._how_to_start_apply_job(handle, reenable=remedy.reenable)

        blocking_handles = sorted(self.pending_work.refused_handles - {handle})
        if not blocking_handles:
            return instructions
        return (
            f"first resolve what blocks the changes to {short_list(blocking_handles)}, since "
            f"GitLab's apply job refuses the whole plan until then. After that, {instructions}"
        )

    def _how_to_start_apply_job(self, handle: str, *, reenable: bool) -> str:
        """Tell the user how to start the GitLab job that applies the changes of the key `handle`.

        `reenable` says that the changes restore access that someone took away, which needs consent.
        """
        variables = {}
        if reenable:
            variables["KEYCTL_ALLOW_REENABLE"] = handle

        # The job also creates any other new keys, which may need pipeline variables of their own.
        affected_handles = {handle, *self.pending_work.handles_with_new_keys}
        return (
            f"{self._how_to_run_pipeline(variables, affected_handles)}, read the log of its job "
            f"`{self.names.job('plan')}`, and start its job `{self.names.job('apply')}`"
        )

    def _how_to_review(self, remedy: ReviewKey) -> str:
        return self._how_to_apply(ApplyKey(remedy.handle))

    def _how_to_replace(self, remedy: ReplaceKey) -> str:
        variable = self.names.variable("KEYCTL", "REPLACE")
        handle = self._declared(remedy.handle)
        return self._how_to_run_pipeline({variable: handle}, {handle})

    def _how_to_revoke(self, remedy: RevokeKey) -> str:
        variable = self.names.variable("KEYCTL", "REVOKE")
        return self._how_to_run_pipeline({variable: self._declared(remedy.handle)}, handles=set())

    def _how_to_rotate(self, remedy: Rotate) -> str:
        """Tell the user how to rotate the keys that are due, without waiting for the daily run.

        GitLab runs the rotation job only in a scheduled pipeline, so the user must start the
        schedule by hand.
        """
        instructions = (
            f"run the pipeline schedule in GitLab that starts `{self.names.job('rotate')}`"
        )
        # Delivering a new secret may run a command from the manifest, which needs consent.
        if self._must_allow_commands(remedy.handle):
            return f"{self.how_to_allow_commands()}, and then {instructions}"
        return instructions

    def _how_to_rotate_now(self, remedy: RotateNow) -> str:
        if not self.rotates_named_keys:
            return super()._how_to_rotate_now(remedy)
        variable = self.names.variable("KEYCTL", "ROTATE")
        return self._how_to_run_pipeline({variable: " ".join(remedy.handles)}, set(remedy.handles))

    def _how_to_run_pipeline(self, variables: dict[str, str], handles: set[str]) -> str:
        """Tell the user how to start a GitLab pipeline with these variables set.

        `handles` names the keys whose secrets the pipeline may deliver. If a delivery runs a
        command from the manifest, the variable that allows such commands is added.
        """
        if any(self._must_allow_commands(handle) for handle in handles):
            variables = {**variables, "KEYCTL_ALLOW_COMMAND": "true"}

        instructions = f"run a new pipeline in GitLab on `{sanitize(self.branch)}`"
        settings = [f"`{name}` set to `{value}`" for name, value in variables.items()]
        if settings:
            instructions += f" with {' and '.join(settings)}"
        return instructions

    def _must_allow_commands(self, handle: str | None) -> bool:
        return self._needs(Permission.RUN_COMMAND, handle) and not self.allows_commands
