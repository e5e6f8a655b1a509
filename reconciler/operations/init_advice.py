"""What `keyctl init` tells the user about their API key, and about the steps that remain.

The first line of a step is prose. Any further line is printed as it is, so a command stays whole.
"""

from reconciler.core.errors import KeyctlError
from reconciler.core.text import quote, short_list
from reconciler.model.addresses import HOSTED_RUNNER_ADVICE
from reconciler.model.destination import Permission
from reconciler.model.keys import LiveKey, LiveOrganization, Role
from reconciler.model.manifest import DesiredKey
from reconciler.operations.workspace import Workspace
from reconciler.scaffold.pipeline import NoPipeline, arguments_to_add_pipeline
from reconciler.scaffold.repository import UserRepository


def advise_on_credentials(live: LiveOrganization, *, has_pipeline: bool) -> list[str]:
    """Tell the user what their API key can do, and what a pipeline's API keys will need."""
    advice = [_describe_running_key(live, has_pipeline=has_pipeline)]
    if live.endpoints.read_error:
        advice.append(
            "This key cannot read every service, so the imported keys may lack some of their "
            "`queryEndpoints`. That matters only if you use the Query API."
        )
    elif not live.endpoints.service_names:
        advice.append(
            "keyctl found no services with this key, which is fine unless you use the Query API. "
            "If you do, give the key permission to view and manage Query API endpoints."
        )

    if has_pipeline:
        # The pipeline's `keyctl check` job fails on unmanaged keys.
        advice.append(
            f"The pipeline needs a read-only key and an admin key. {HOSTED_RUNNER_ADVICE} If you "
            "create either key now, add it to the manifest with `keyctl import`, because the "
            "pipeline's check fails on an unmanaged key."
        )
    return advice


def _describe_running_key(live: LiveOrganization, *, has_pipeline: bool) -> str:
    """Say what the API key that the user ran `init` with is fit for.

    An apply needs an admin key. A pipeline's job that plans pull requests needs a read-only key.
    """
    subject = "Your key"
    roles: frozenset[Role] = frozenset()
    key = _identify_running_key(live)
    if key is not None:
        subject = f"Your key {quote(key.settings.name)}"
        roles = key.settings.roles

    if any(role.is_admin for role in roles):
        if has_pipeline:
            return f"{subject} can manage keys. Use it for applies, and never for pull requests."
        return f"{subject} can manage keys."

    knows_what_roles_permit = bool(roles) and all(role.is_verified for role in roles)
    if knows_what_roles_permit:
        if has_pipeline:
            return f"{subject} can read keys, and has no admin role. Use it as the read-only key."
        return f"{subject} can read keys, and has no admin role. To change keys, use an admin key."

    # The key has just listed the organization's keys, but keyctl has not learned its permissions.
    return (
        f"{subject} can read keys, but not roles, so keyctl cannot tell whether that key may "
        "change keys."
    )


def _identify_running_key(live: LiveOrganization) -> LiveKey | None:
    """Return the API key that keyctl authenticates with, or None unless exactly one key fits."""
    candidates = [live.keys[key_id] for key_id in live.running_key_ids if key_id in live.keys]
    if len(candidates) != 1:
        return None
    return candidates[0]


def steps_without_pipeline(workspace: Workspace) -> list[str]:
    """List the first steps of a user who runs keyctl by hand."""
    command_line = workspace.advisor.command_line
    manifest_file = workspace.file
    private_folder = manifest_file.parent / ".keyctl"

    if workspace.environment.backend:
        state_advice = f"The state is in {workspace.store.label}."
    else:
        state_advice = (
            f"Keep the state, {workspace.store.label}, which records the keys that keyctl manages."
        )

    first_step = f"Read {manifest_file}, and remove any key that keyctl should leave alone."
    apply_step = "Record the keys in keyctl's state. This changes no key:"
    manifest_existed_before_init = bool(workspace.manifest.text)
    if manifest_existed_before_init:
        first_step = f"Edit {manifest_file} to add, change or remove a key."
        apply_step = "Review the changes, and apply them:"

    return [
        first_step,
        f"{apply_step}\n{command_line('apply')}",
        f"Keep the folder {private_folder} out of Git and out of shared folders, because keyctl "
        "saves the secrets of new keys there in plain text. The manifest and the state hold no "
        f"secret. {state_advice}",
        "Check now and then for keys that expire, or that someone has changed:\n"
        + command_line("check"),
    ]


def how_to_add_pipeline(workspace: Workspace, decision: NoPipeline) -> str:
    """Say why no pipeline was written, and give the command that adds a pipeline later."""
    sentences = ["keyctl wrote no CI pipeline, and works without one."]
    if decision.reason:
        sentences.append(f"{decision.reason[0].upper()}{decision.reason[1:]}")
    sentences.append(
        "To add a pipeline later, run the command below in a Git repository that has the manifest. "
        "It keeps your manifest and your state. For GitLab, change github to gitlab."
    )
    if decision.needs_source:
        sentences.append("For --source, fill in a pushed commit of keyctl's own repository.")

    command = workspace.advisor.command_line(*arguments_to_add_pipeline(decision))
    return f"{' '.join(sentences)}\n{command}"


def steps_to_leave_laptop(workspace: Workspace, repository: UserRepository) -> list[str]:
    """List what a user must do to move from running keyctl by hand to running it in CI.

    A CI job cannot reach a state file or a secret that is only on the user's machine.
    """
    steps = []
    state_file = workspace.environment.committed_state_file()
    if state_file and workspace.environment.local_state.exists():
        steps.append(_how_to_share_state(workspace, state_file, repository))

    handles = _handles_needing_this_machine(workspace)
    if handles:
        steps.append(
            f"Give these keys a `secret` destination: {short_list(handles)}. Their secrets go to "
            "the folder .keyctl, which must stay out of Git, so the pipeline cannot create or "
            "rotate them. A new destination gives the key a new credential."
        )
    return steps


def _how_to_share_state(workspace: Workspace, state_file: str, repository: UserRepository) -> str:
    """Say how to put a local state file where the pipeline's jobs can read and write it."""
    if repository.default_backend is None:
        # The repository has no remote, so the state cannot be moved to a remote branch.
        return f"Commit the state, {state_file}, with the manifest. It holds no secret."

    push_command = workspace.advisor.command_line("state", "push", state_file)
    return (
        f"The pipeline needs the state. If its jobs may push to {repository.branch}, you can "
        f"commit {state_file}. Otherwise move the state to a branch of its own. Add the line below "
        f"to {workspace.file}, run the command, and then delete {state_file}:\n"
        f"backend: {repository.default_backend}\n{push_command}"
    )


def _handles_needing_this_machine(workspace: Workspace) -> list[str]:
    """List the keys whose secrets keyctl saves in a local folder, which a CI job cannot reach.

    keyctl has no secret for an imported key until it rotates that key. So an imported key counts
    only if it rotates on a schedule, or was rotated already.
    """
    local_keys = [key for key in workspace.manifest.keys.values() if _uses_local_folder(key)]

    handles_with_secret: set[str] = set()
    if any(key.import_id for key in local_keys):  # Read the state only if the answer matters.
        handles_with_secret = _handles_with_delivered_secrets(workspace)

    handles = []
    for key in local_keys:
        is_imported = bool(key.import_id)
        rotates_on_schedule = bool(key.schedule.every)
        if not is_imported or rotates_on_schedule or key.handle in handles_with_secret:
            handles.append(key.handle)
    return handles


def _uses_local_folder(key: DesiredKey) -> bool:
    permissions = [destination.required_permission for destination in key.destinations]
    return Permission.KEEP_ON_THIS_MACHINE in permissions


def _handles_with_delivered_secrets(workspace: Workspace) -> set[str]:
    """Return the manifest's names for the keys whose secrets keyctl has stored somewhere.

    An imported key is left out until its first rotation, because keyctl never had its secret.
    """
    try:
        state = workspace.read_state()
    except KeyctlError:
        return set()  # `keyctl init` can do without the state, so treat it as empty.
    return {
        workspace.manifest.declared_handle(handle)
        for handle, record in state.current_keys().items()
        if not record.awaits_first_delivery
    }
