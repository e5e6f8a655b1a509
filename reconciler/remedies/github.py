"""Words a remedy as a GitHub workflow to run, with its inputs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from reconciler.model.destination import Permission
from reconciler.remedies.actions import (
    ApplyKey,
    ReplaceKey,
    ReviewKey,
    RevokeKey,
    Rotate,
    RotateNow,
)
from reconciler.remedies.advisor import Advisor


class Workflow(NamedTuple):
    """A workflow that a person can start by hand, and that runs keyctl's Action."""

    name: str  # As the Actions tab shows it.
    # For each input of the Action that a person can fill in: its name in the workflow's form.
    form_fields: Mapping[str, str]
    allows_commands: bool  # Whether it sets the Action's input `allow-command`.


@dataclass(frozen=True, kw_only=True)
class GitHubAdvisor(Advisor):
    """Tells the reader of a job's log, comment or issue which workflow to run.

    Where the repository has no workflow that can do the job, it gives the command line instead.
    """

    # Returns the workflow that runs a command, such as `apply`, for this manifest, or else None.
    find_workflow: Callable[[str], Workflow | None]

    @property
    def is_in_pipeline(self) -> bool:
        return True

    def how_to_allow_commands(self) -> str:
        return "add `allow-command: true` to keyctl's step in the apply and rotate workflows"

    def _how_to_apply(self, remedy: ApplyKey) -> str:
        """Tell the user how to apply one key's changes with the apply workflow in GitHub Actions.

        The workflow holds back changes that nobody has approved. Passing their hash (the digest)
        approves them.
        """
        inputs = {}
        if remedy.digest:
            inputs["digest"] = remedy.digest
        if remedy.reenable:
            # Consent to turn a key back on that someone disabled outside keyctl.
            inputs["allow-reenable"] = self._declared(remedy.handle)

        instructions = self._how_to_run_workflow("apply", inputs, remedy.handle)
        if instructions is None:
            # No workflow accepts these inputs, so give the commands for a shell instead.
            return super()._how_to_apply(remedy)
        if remedy.digest:
            return instructions
        return (
            f"{instructions}, and if that run holds the key for review, run the workflow again "
            "with the key's `digest`"
        )

    def _how_to_review(self, remedy: ReviewKey) -> str:
        """Tell the user how to review one key's changes in GitHub Actions, and then approve them.

        The user runs the apply workflow twice. The first run shows the plan and a hash of the
        changes (the digest). Passing that digest to the second run approves the changes.
        """
        instructions = self._how_to_run_workflow("apply", inputs={}, handle=remedy.handle)
        if instructions is None:
            # No workflow can be started by hand, so give the commands for a shell instead.
            return super()._how_to_review(remedy)
        return (
            f"{instructions}, review the plan that it shows, and run it again with the `digest` "
            "from that plan"
        )

    def _how_to_replace(self, remedy: ReplaceKey) -> str:
        inputs = {"replace": self._declared(remedy.handle)}
        return self._how_to_run_workflow("apply", inputs, remedy.handle) or super()._how_to_replace(
            remedy
        )

    def _how_to_revoke(self, remedy: RevokeKey) -> str:
        inputs = {"revoke": self._declared(remedy.handle)}
        instructions = self._how_to_run_workflow(
            "revoke", inputs, remedy.handle, stores_secret=False
        )
        return instructions or super()._how_to_revoke(remedy)

    def _how_to_rotate(self, remedy: Rotate) -> str:
        return self._how_to_run_workflow("rotate", {}, remedy.handle) or super()._how_to_rotate(
            remedy
        )

    def _how_to_rotate_now(self, remedy: RotateNow) -> str:
        inputs = {"keys": " ".join(remedy.handles)}
        instructions = self._how_to_run_workflow("rotate", inputs, self._only_handle(remedy))
        return instructions or super()._how_to_rotate_now(remedy)

    def _how_to_run_workflow(
        self,
        command: str,
        inputs: dict[str, str],
        handle: str | None,
        *,
        stores_secret: bool = True,
    ) -> str | None:
        """Tell the user which GitHub workflow runs a keyctl command, and how to fill in its form.

        Return None if the repository has no such workflow, or if its form lacks one of the
        `inputs`. `stores_secret` says whether the workflow may store a new secret for the key named
        `handle`.
        """
        workflow = self.find_workflow(command)
        if workflow is None or not inputs.keys() <= workflow.form_fields.keys():
            return None

        instructions = f"run the `{workflow.name}` workflow in GitHub Actions"
        settings = [
            f"`{workflow.form_fields[name]}` set to `{value}`" for name, value in inputs.items()
        ]
        if settings:
            instructions += f" with {' and '.join(settings)}"

        # Some keys store their secret by running another program, which the user must first allow.
        runs_program = stores_secret and self._needs(Permission.RUN_COMMAND, handle)
        if runs_program and not workflow.allows_commands:
            return f"{self.how_to_allow_commands()}, and then {instructions}"
        return instructions
