"""Says what the person on call should do next, once `keyctl revoke` has disabled a key."""

from reconciler.core.text import sanitize
from reconciler.manifest.partial import PartialManifest
from reconciler.model.lifecycle import Keyring, OldKey, Phase
from reconciler.operations import outdated_manifest, secrets_folders
from reconciler.operations.revoke_target import Target
from reconciler.operations.workspace import Workspace
from reconciler.planning import handover
from reconciler.planning.new_credential import how_to_get_new_credential
from reconciler.remedies.actions import Rotate


def describe_next_step(target: Target, workspace: Workspace) -> str:
    """Say what the user should do after `revoke` has disabled the leaked keys in `target`.

    If the key in current use was disabled, the user needs a new credential. Otherwise only old keys
    were disabled, which a rotation had replaced already, and the user may need nothing new.
    """
    if target.includes_current_key:
        return _next_step_for_new_credential(target, workspace)

    # There is just one key, unless the manifest entry has only old keys left. The first decides.
    disabled_key = target.keys[0]
    old_key = target.keyring.old_key(disabled_key.id)
    if old_key:
        return _next_step_for_old_key(old_key, target, workspace)
    # The state should list every disabled key. If it does not, a new credential is the safe advice.
    return _next_step_for_new_credential(target, workspace)


def _next_step_for_new_credential(target: Target, workspace: Workspace) -> str:
    """Tell the user how to get a new credential after their only working key was revoked.

    The new key gets its settings from the manifest, so the user must first fix a manifest that is
    invalid or outdated.
    """
    revoke_again = (
        f"Then revoke {target.handle} again, and keyctl will tell you how to get a new credential."
    )
    if isinstance(workspace.manifest, PartialManifest):  # The manifest has errors.
        return (
            f"fix the manifest, since keyctl makes no new key without a valid one. {revoke_again}"
        )

    pull_first = outdated_manifest.advice_to_pull_first(workspace.environment)
    if pull_first:  # An outdated manifest could bring back a role that the team has removed.
        return f"{pull_first} {revoke_again}"
    return _how_to_replace_revoked_key(target, workspace)


def _how_to_replace_revoked_key(target: Target, workspace: Workspace) -> str:
    """Tell the user what to run to get a new key in place of the revoked one."""
    handle = workspace.manifest.declared_handle(target.handle)
    current_key = target.record
    if current_key is None:  # There is no key to replace, so a plain rotation creates one.
        return f"{workspace.advisor.how_to(Rotate(handle))}, which gives {handle} a new key."

    instructions = how_to_get_new_credential(
        handle, current_key, advisor=workspace.advisor, now=target.live.now
    )
    if _is_secrets_folder_unknown(target, workspace):
        # The new secret must go to the folder from which applications read the leaked one.
        return (
            f"{instructions}. The default secrets folder does not hold the leaked key. If its "
            "users read another folder, name that folder with --secrets-dir when you apply."
        )
    return f"{instructions}."


def _is_secrets_folder_unknown(target: Target, workspace: Workspace) -> bool:
    """Return whether a leaked key's secret was saved in a local folder that keyctl cannot find.

    The user may then have to pass `--secrets-dir`, so that the new secret reaches the same folder.
    """
    # The two names differ if the manifest has renamed the key since the last apply.
    handle_in_state = target.handle
    handle_in_manifest = workspace.manifest.declared_handle(handle_in_state)

    if workspace.advisor.is_in_pipeline:
        return False  # A CI pipeline has no `--secrets-dir` option.
    if handle_in_manifest in workspace.advisor.secrets_folders:
        return False  # keyctl has found this key's folder.
    if target.record is None:
        return False  # There is no current key whose secret to look for.
    if handle_in_manifest not in workspace.manifest.keys:
        return False  # The manifest no longer lists the key, so there will be no new secret.
    return secrets_folders.is_missing_from_default_folder(
        workspace.environment, handle_in_state, target.record
    )


def _next_step_for_old_key(old_key: OldKey, target: Target, workspace: Workspace) -> str:
    """Return the advice to print after "Next:", once `keyctl revoke` has disabled an old key.

    An old key is one that a rotation set out to replace. Applications that still use it are now
    locked out, and the cure depends on how far the new key has got.
    """
    keyring = target.keyring  # The current key and the old keys.
    if keyring.current and keyring.current.pending_merge:
        # `pending_merge` names the pull request or the commit that has the new secret's file.
        return (
            f"merge {sanitize(keyring.current.pending_merge)}. The old key's users have no other "
            "key, so they are locked out until that merge."
        )

    if old_key.phase is Phase.STANDBY:  # An interrupted run may have left this key in place.
        return (
            "a destination may still hold this key, so its users are now locked out. To deliver a "
            f"new key, {workspace.advisor.how_to(Rotate(target.handle))}."
        )

    if _may_have_users(old_key, target):
        return _next_step_for_locked_out_users(keyring, target, workspace)

    who_deletes = "The daily rotation"
    if not workspace.advisor.is_in_pipeline:
        who_deletes = f"A later {workspace.advisor.command('rotate')}"
    return f"nothing, since this old key shows no recent use. {who_deletes} deletes it."


def _next_step_for_locked_out_users(keyring: Keyring, target: Target, workspace: Workspace) -> str:
    """Say how to restore access for applications that still used an old key, now disabled."""
    lockout = "any consumer that still uses this old key is now locked out."
    if _current_key_works(keyring, target):
        return f"{lockout} Make it read the new secret from the destinations above, or restart it."

    next_step = _next_step_for_new_credential(target, workspace)
    return f"{lockout} The key that replaced it does not work either, so {next_step}"


def _may_have_users(old_key: OldKey, target: Target) -> bool:
    """Return whether an old key may have had users until it was disabled.

    The answer must not change when the user revokes the key a second time, so the key is judged as
    if it were enabled.
    """
    enabled_key = old_key._replace(settings=old_key.settings._replace(state="enabled"))
    return handover.had_users(enabled_key, target.live)


def _current_key_works(keyring: Keyring, target: Target) -> bool:
    if keyring.current is None or keyring.current.id not in target.live.keys:
        return False
    return keyring.current.settings.is_usable(target.live.now)
