"""`keyctl revoke`: disable a leaked key now, and say what the person on call needs to know.

It takes no lock and needs no destination. It usually writes no state either: if the state has a key
as enabled and the live key is disabled, later runs already treat that key as possibly leaked.
"""

from typing import Protocol

from reconciler.cloud.client import Cloud
from reconciler.core.clock import format_age, format_time
from reconciler.core.errors import Interrupted, KeyctlError
from reconciler.core.masking import mask_if_secret
from reconciler.core.text import pluralize, quote, quote_all, sanitize
from reconciler.manifest.partial import PartialManifest
from reconciler.model.key_labels import label_key
from reconciler.model.keys import LiveKey
from reconciler.model.lifecycle import Keyring
from reconciler.model.manifest import Manifest
from reconciler.model.record import CutOff, KeyRecord
from reconciler.operations import organization
from reconciler.operations.keys_made import describe_keys_made_with
from reconciler.operations.newest_state import read_newest_state
from reconciler.operations.revoke_advice import describe_next_step
from reconciler.operations.revoke_target import Target, find_target, refuse_unusable_target
from reconciler.operations.workspace import Workspace
from reconciler.planning import contradictions


class Dialogue(Protocol):
    """How a revocation talks to its user. Each message must be shown as soon as it is given."""

    def confirm(self, key_descriptions: list[str]) -> None:
        """Show the keys that are about to be disabled, and raise to prevent that."""

    def report(self, line: str) -> None:
        """Show a line of the result."""

    def warn(self, message: str) -> None:
        """Show a warning."""

    def fail(self, message: str) -> None:
        """Show an error which means that a leaked key may still work, and fail the command."""


def revoke(workspace: Workspace, identifier: str, dialogue: Dialogue) -> str:
    """Disable a leaked key, report the outcome, and return advice on what the user should do next.

    `identifier` is the key's name in the manifest (its handle), its Key ID, its secret or its UUID.
    If a step fails, the advice begins with how to deal with that failure.
    """
    mask_if_secret(identifier)
    _warn_about_manifest_errors(workspace.manifest, dialogue)

    state = read_newest_state(workspace)
    workspace.warn_if_no_state(state)
    cloud = organization.connect(workspace, state)
    # Ask in the background which key keyctl authenticates with, since it must not disable that key.
    cloud.running_key_id.start_fetching()

    target = find_target(identifier, workspace=workspace, cloud=cloud, state=state)
    refuse_unusable_target(target, workspace, cloud)
    dialogue.confirm([f"{target.handle}: {_describe_key(key, target)}" for key in target.keys])

    keys_not_disabled = _disable_keys(target, cloud, dialogue)
    later_key_was_missed = _report_replacement_unknown_to_state(target, dialogue)
    will_stay_disabled = _prevent_reenabling(target, workspace, dialogue)
    other_steps_succeeded = will_stay_disabled and not later_key_was_missed

    _report_reach_of_leak(target, workspace, cloud, dialogue=dialogue)

    next_step = _advise_on_next_step(target, workspace)
    return _conclude_revocation(
        next_step,
        dialogue,
        keys_not_disabled=keys_not_disabled,
        other_steps_succeeded=other_steps_succeeded,
    )


def _report_reach_of_leak(
    target: Target, workspace: Workspace, cloud: Cloud, *, dialogue: Dialogue
) -> None:
    """Report who owns a leaked key, where it was delivered, and which keys it may have made.

    The search for those keys is slow, so it comes last. A user who presses Ctrl-C during the search
    has then seen any errors already.
    """
    for line in _describe_owner_and_destinations(target, workspace):
        dialogue.report(line)
    for line in describe_keys_made_with(target, cloud, workspace.environment):
        dialogue.report(line)


def _advise_on_next_step(target: Target, workspace: Workspace) -> str:
    """Say what to do after a revocation. A user whose clone may be a fork must fix that first."""
    next_step = describe_next_step(target, workspace)
    has_warned_of_fork = bool(workspace.state_warnings)
    if has_warned_of_fork:
        # In a fork, keyctl would refuse the command that `next_step` recommends.
        return f"follow the warning above about your team's repository. Then: {next_step}"
    return next_step


def _conclude_revocation(
    next_step: str,
    dialogue: Dialogue,
    *,
    keys_not_disabled: list[LiveKey],
    other_steps_succeeded: bool,
) -> str:
    """Report any failure of the revocation once more, and return the advice that ends the output.

    After a failure, the usual advice (`next_step`) on its own would read as a success.
    """
    if keys_not_disabled:
        labels = " and ".join(label_key(key) for key in keys_not_disabled)
        dialogue.report(f"The revocation failed, so {labels} may still work.")
        return (
            "disable the leaked key in the console, or fix the error above and revoke the key "
            f"again. Once it is disabled: {next_step}"
        )
    if not other_steps_succeeded:
        dialogue.report("The revocation is incomplete.")
        return f"deal with the error above. After that: {next_step}"
    return next_step


def _warn_about_manifest_errors(manifest: Manifest, dialogue: Dialogue) -> None:
    """Warn that `revoke` relies on the state, because the manifest has errors.

    Only the first error is quoted, so that a long list does not bury the revocation's result.
    """
    if not isinstance(manifest, PartialManifest):
        return

    errors = manifest.warnings  # A partly valid manifest keeps its errors in this field.
    dialogue.warn(
        f"the manifest has {pluralize(len(errors), 'error')}, so keyctl goes by the state. The "
        f"first error is at {errors[0].location}: {errors[0].message}"
    )


def _disable_keys(target: Target, cloud: Cloud, dialogue: Dialogue) -> list[LiveKey]:
    """Disable each of the target's keys, and return the keys that could not be disabled.

    One key's failure does not stop the others.
    """
    keys_not_disabled = []
    for position, key in enumerate(target.keys):
        try:
            _disable(cloud, key)
        except (KeyboardInterrupt, Interrupted):
            for remaining_key in target.keys[position:]:
                name = _name_key(remaining_key, target)
                dialogue.fail(f"{target.handle}: {name} may still work. Revoke it again.")
            raise
        except KeyctlError as error:
            dialogue.fail(f"{target.handle}: {_name_key(key, target)} is not disabled: {error}")
            keys_not_disabled.append(key)
        else:
            dialogue.report(f"Disabled {_describe_key(key, target)}")
    return keys_not_disabled


def _disable(cloud: Cloud, key: LiveKey) -> None:
    """Disable a key through the API, and raise if the key is still enabled afterwards.

    The request is sent even if the key is listed as disabled, because the API's list can lag.
    """
    # `update_key` sends only the fields that differ between its two settings. Claim that the key is
    # enabled now, so that the request always includes `state`.
    enabled = key.settings._replace(state="enabled")
    disabled = key.settings._replace(state="disabled")
    stored_key = cloud.update_key(key.id, enabled, disabled)
    if stored_key and stored_key.settings.enabled:
        raise KeyctlError(
            "the API accepted the request, but left the key enabled. Disable it in the console."
        )


def _report_replacement_unknown_to_state(target: Target, dialogue: Dialogue) -> bool:
    """Show an error and return True if `keyctl revoke` has missed a newer key than the revoked key.

    For example, a Git revert restores the state from before a rotation. `revoke` then disables the
    key in that state, while the key from the rotation goes on working.
    """
    revoked_key = _revoked_current_key(target)
    if revoked_key is None:
        return False

    handle = target.handle
    newer_key = target.prior.newer_keys.get(handle)  # A key that the API has and the state lacks.
    if not newer_key:
        return False
    fact, remedy = contradictions.describe_outdated_state(handle, revoked_key, newer_key)
    dialogue.fail(f"{handle}: {fact}. Disable the later key in the console. {remedy}")
    return True


def _revoked_current_key(target: Target) -> KeyRecord | None:
    """Return the state's record of the revoked key, or None if only old keys were revoked.

    An old key is one that a rotation had replaced already.
    """
    if target.includes_current_key:
        return target.record
    return None


def _prevent_reenabling(target: Target, workspace: Workspace, dialogue: Dialogue) -> bool:
    """Make sure that a later `keyctl apply` cannot quietly enable the key that was just revoked.

    Return True on success. On failure, show an error and return False.
    """
    if not _must_record_revocation(target):
        return True

    try:
        _record_revocation(workspace, target.handle)
    except KeyctlError as error:
        dialogue.fail(
            f"{target.handle}: the key is disabled, but an edit of the manifest could enable it "
            f"again. keyctl could not record the revocation, since {error}"
        )
        return False
    return True


def _must_record_revocation(target: Target) -> bool:
    """Return True if the state must note the revocation, because a later apply could not detect it.

    An apply detects a revocation when it finds a key disabled that keyctl last left enabled. But
    say keyctl itself last left the key disabled, as the manifest asked. Revoking that key then
    changes nothing that an apply can see. Without a note, a later edit of the manifest could
    quietly enable the leaked key.
    """
    revoked_key = _revoked_current_key(target)
    if revoked_key is None:
        return False  # Only keys from before a rotation were revoked. No apply enables those.

    # A key whose creation was interrupted was never fully applied, so use its own record instead.
    as_last_applied = target.prior.last_applied.get(revoked_key.id, revoked_key)
    keyctl_left_key_enabled = as_last_applied.settings.enabled
    return not keyctl_left_key_enabled


def _record_revocation(workspace: Workspace, handle: str) -> None:
    """Note in the state that the current key of the manifest entry named `handle` was revoked.

    An apply then enables the key only with `--allow-reenable`. Raise KeyctlError if the note cannot
    be saved. The error's text completes "keyctl could not record the revocation, since ...".
    """
    if workspace.environment.pipeline and workspace.environment.committed_state_file():
        # The state is a file in Git, and a pipeline's revoke job makes no commits. So an edit of
        # that file would be lost with the runner.
        raise KeyctlError("this job does not commit the state.")

    with workspace.store.locked():
        state = workspace.read_state()
        current = state[handle].current
        if current:
            # `cut_off` says how someone stopped a key from working: here, by disabling the key.
            marked_as_revoked = current._replace(cut_off=CutOff.DISABLED)
            state.transition(handle, Keyring.set_current, marked_as_revoked)
        workspace.write_state(state, message=f"keyctl: revoke {handle}")


def _name_key(key: LiveKey, target: Target) -> str:
    """Name a key for a message, and call it "the old key" if a rotation has replaced it.

    An old key usually has the same name as its replacement, so the name alone would be ambiguous.
    """
    old_key_ids = {old_key.id for old_key in target.keyring.old_keys}
    user_named_old_key = target.is_old_key
    if user_named_old_key or key.id in old_key_ids:
        return f"the old key {label_key(key)}"
    return f"key {label_key(key)}"


def _describe_key(key: LiveKey, target: Target) -> str:
    """Describe a key in one line: its name, its identifiers, its roles and its last use."""
    roles = quote_all(sorted(role.name for role in key.settings.roles)) or "none"
    last_use = "never used"
    if key.used_at:
        age = format_age(target.live.now - key.used_at)
        last_use = f"last used at {format_time(key.used_at)} ({age} ago)"
    return f"{_name_key(key, target)}, roles {roles}, {last_use}"


def _describe_owner_and_destinations(target: Target, workspace: Workspace) -> list[str]:
    """Say whose key it is and where its secret went, so that its users can be told."""
    record = target.record
    destinations = "none: keyctl has never seen its secret"
    if record and record.destinations and not record.awaits_first_delivery:
        destinations = sanitize(", ".join(destination.label for destination in record.destinations))

    return [
        f"Handle: {target.handle}",
        f"Owner: {_describe_owner(target.handle, workspace.manifest)}",
        f"Destinations: {destinations}",
    ]


def _describe_owner(handle: str, manifest: Manifest) -> str:
    """Name the owner that the manifest declares for a key, or say why there is none to name."""
    owner = manifest.owner_of(handle)
    if owner:
        return quote(owner)
    if isinstance(manifest, PartialManifest):
        return "unknown, since the manifest has errors"
    return "none is declared"
