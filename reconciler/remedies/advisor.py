"""Words a remedy as a command line. The advisors for the pipelines build on this one."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from reconciler.core.shell import join_command
from reconciler.core.text import sanitize
from reconciler.model.destination import Category, Permission
from reconciler.model.manifest import Manifest
from reconciler.remedies.actions import (
    ApplyKey,
    Remedy,
    ReplaceKey,
    ReviewKey,
    RevokeKey,
    Rotate,
    RotateNow,
)


@dataclass(frozen=True, kw_only=True)
class PendingWork:
    """What an apply of the whole manifest would meet."""

    refused_handles: frozenset[str] = frozenset()  # Each of these would make the apply fail.
    handles_with_new_keys: frozenset[str] = frozenset()


@dataclass(frozen=True, kw_only=True)
class Advisor:
    """Tells a user who runs keyctl from a shell how to carry out a remedy."""

    manifest: Manifest = field(default_factory=lambda: Manifest(keys={}))
    # The options that lead a command to this run's manifest, state and API, such as `-f prod.yaml`.
    workspace_options: tuple[str, ...] = ()
    secrets_dir: str | None = None  # The value of this run's `--secrets-dir`.
    # By handle: the `--secrets-dir` that an earlier run delivered the handle's current key to.
    secrets_folders: Mapping[str, str] = field(default_factory=dict)
    # What else is pending, if that is known. It matters where a run cannot be limited to one key.
    pending_work: PendingWork = field(default_factory=PendingWork)

    @property
    def is_in_pipeline(self) -> bool:
        """Whether the user starts keyctl through a CI pipeline, and has no shell there."""
        return False

    def how_to(self, remedy: Remedy) -> str:
        """Return the instructions for a remedy, as a clause such as "run `keyctl rotate`"."""
        match remedy:
            case ApplyKey():
                return self._how_to_apply(remedy)
            case ReviewKey():
                return self._how_to_review(remedy)
            case ReplaceKey():
                return self._how_to_replace(remedy)
            case RevokeKey():
                return self._how_to_revoke(remedy)
            case Rotate():
                return self._how_to_rotate(remedy)
            case RotateNow():
                return self._how_to_rotate_now(remedy)

    def sentence(self, remedy: Remedy) -> str:
        """Return the instructions for a remedy as a whole sentence."""
        instructions = self.how_to(remedy)
        return f"{instructions[0].upper()}{instructions[1:]}."

    def command(self, *arguments: str) -> str:
        """Return, in backticks, a keyctl command that works on this run's manifest and state."""
        return f"`{self.command_line(*arguments)}`"

    def command_line(self, *arguments: str) -> str:
        """Return the same command as `command`, without backticks, for a line of its own."""
        return sanitize(join_command(["keyctl", *arguments, *self.workspace_options]))

    def how_to_edit(self, handle: str, edit: str) -> str:
        """Return a clause that says how to have an edit of a key's block applied.

        `edit` is a clause such as "give etl a new `rotation.trigger`".
        """
        if self.is_in_pipeline:
            return f"in one pull request, {edit}"
        return f"in the manifest, {edit}, and then {self.how_to(ApplyKey(handle))}"

    def how_to_switch_own_key(self, handle: str) -> str:
        """Tell the user what to update after a run replaced the API key that keyctl logs in with.

        A key's destinations are the places, such as a file or Vault, to which keyctl delivers the
        new secret.
        """
        if self.is_in_pipeline:
            return "Check that this job reads the key's destination."

        export_advice = "Export the new CLICKHOUSE_CLOUD_API_KEY and CLICKHOUSE_CLOUD_API_SECRET"
        key = self.manifest.keys.get(handle)
        destinations = key.destinations if key else ()
        if all(destination.category is Category.WRITE_ONLY for destination in destinations):
            # keyctl cannot read the secret back from any destination, so `keyctl output` cannot
            # print it.
            return f"{export_advice} wherever keyctl runs."
        return f"{export_advice}, which {self.command('output', handle, '--format', 'env')} prints."

    def how_to_allow_commands(self) -> str:
        """Return a clause that says how to let a run pass a secret to a `command` destination."""
        return "pass --allow-command"

    def _how_to_apply(self, remedy: ApplyKey) -> str:
        arguments = ["apply", "--target", self._declared(remedy.handle)]
        if remedy.reenable:
            arguments += ["--allow-reenable", self._declared(remedy.handle)]
        return f"run {self._command_that_may_deliver(arguments, remedy.handle)}"

    def _how_to_review(self, remedy: ReviewKey) -> str:
        plan_command = self.command("plan", "--target", self._declared(remedy.handle))
        return f"review {plan_command}, and then {self._how_to_apply(ApplyKey(remedy.handle))}"

    def _how_to_replace(self, remedy: ReplaceKey) -> str:
        handle = self._declared(remedy.handle)
        arguments = ["apply", "--replace", handle, "--target", handle]
        return f"run {self._command_that_may_deliver(arguments, handle)}"

    def _how_to_revoke(self, remedy: RevokeKey) -> str:
        return f"run {self.command('revoke', self._declared(remedy.handle))}"

    def _how_to_rotate(self, remedy: Rotate) -> str:
        arguments = ["rotate"]
        if remedy.handle:
            arguments += ["--target", self._declared(remedy.handle)]
        return f"run {self._command_that_may_deliver(arguments, remedy.handle)}"

    def _how_to_rotate_now(self, remedy: RotateNow) -> str:
        arguments = ["rotate", *remedy.handles]
        return f"run {self._command_that_may_deliver(arguments, self._only_handle(remedy))}"

    def _only_handle(self, remedy: RotateNow) -> str | None:
        """Return the handle that a remedy names, or None if it names several."""
        if len(remedy.handles) == 1:
            return remedy.handles[0]
        return None

    def _command_that_may_deliver(self, arguments: list[str], handle: str | None) -> str:
        """Return a keyctl command for the user to run, with any flags needed to store a new secret.

        The flags depend on where the manifest sends the secret of the key named `handle`. For
        example, sending it to a program needs `--allow-command`. If `handle` is None, all the
        manifest's keys count.
        """
        flags = []
        if self._needs(Permission.RUN_COMMAND, handle):
            flags.append("--allow-command")
        secrets_dir = self._secrets_dir_for(handle)
        if secrets_dir and self._needs(Permission.KEEP_ON_THIS_MACHINE, handle):
            flags += ["--secrets-dir", secrets_dir]
        return self.command(*arguments, *flags)

    def _secrets_dir_for(self, handle: str | None) -> str | None:
        """Return this run's `--secrets-dir`, or else the one that has the handle's secret."""
        if self.secrets_dir or handle is None:
            return self.secrets_dir
        return self.secrets_folders.get(self._declared(handle))

    def _needs(self, permission: Permission, handle: str | None) -> bool:
        """Return whether storing the secret of the key named `handle` needs this permission.

        For example, passing the secret to a program needs the permission to run commands. If
        `handle` is None, check all the manifest's keys.
        """
        keys = list(self.manifest.keys.values())
        if handle is not None:
            handle_after_any_rename = self._declared(handle)
            keys = [key for key in keys if key.handle == handle_after_any_rename]

        for key in keys:
            for destination in key.destinations:
                if destination.required_permission is permission:
                    return True
        return False

    def _declared(self, handle: str) -> str:
        """Return the handle that commands take for a key, which is the new one if it is renamed."""
        if handle in self.manifest.keys:
            return handle
        return self.manifest.declared_handle(handle)
