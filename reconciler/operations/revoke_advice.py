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

    Usually the user needs a new credential. An old key, which a rotation has already replaced, gets
    different advice.
    """
    keyring = target.prior[target.handle]
    old_key = keyring.old_key(target.keys[0].id)  # None unless a rotation has replaced this key.
    only_old_keys_remain = target.record is None
    # `is_old_key` means that the user asked to revoke just this one old key.
    if old_key and (target.is_old_key or only_old_keys_remain):
        return _next_step_for_old_key(old_key, target, workspace)
    return _next_step_for_new_credential(target, workspace)


def _next_step_for_new_credential(target: Target, workspace: Workspace) -> str:
    """Tell the user how to get a new credential after their only working key was revoked.

    The new key gets its settings from the manifest. So the user must first fix a manifest that is
    invalid or outdated: an outdated one could give the new key a role that the team has removed.
    """
    revoke_again = (
        f"Then revoke {target.handle} again, and keyctl will tell you how to get a new credential."
    )
    if isinstance(workspace.manifest, PartialManifest):
        return (
            f"fix the manifest, since keyctl makes no new key without a valid one. {revoke_again}"
        )

    pull_first = outdated_manifest.advice_to_pull_first(workspace.environment)
    if pull_first:
        return f"{pull_first} {revoke_again}"

    handle = workspace.manifest.declared_handle(target.handle)
    record = target.record
    if record is None:
        return f"{workspace.advisor.how_to(Rotate(handle))}, which gives {handle} a new key."

    instructions = how_to_get_new_credential(
        handle, record, advisor=workspace.advisor, now=target.live.now
    )
    if _is_secrets_folder_unknown(target, workspace):
        return (
            f"{instructions}. The default secrets folder does not hold the leaked key. If its "
            "users read another folder, name that folder with --secrets-dir when you apply."
        )
    return f"{instructions}."


def _is_secrets_folder_unknown(target: Target, workspace: Workspace) -> bool:
    """Return whether a leaked key's secret was saved in a local folder that keyctl cannot find.

    The user may then have to pass `--secrets-dir`, so that the new secret reaches the same folder.
    """
    advisor = workspace.advisor
    handle = workspace.manifest.declared_handle(target.handle)
    if advisor.is_in_pipeline or handle in advisor.secrets_folders:
        return False  # A pipeline has no `--secrets-dir`, and a known folder needs no advice.
    if target.record is None or handle not in workspace.manifest.keys:
        return False  # There is no current key, or the manifest no longer wants a new one.
    return secrets_folders.is_missing_from_default_folder(
        workspace.environment, target.handle, target.record
    )


def _next_step_for_old_key(old_key: OldKey, target: Target, workspace: Workspace) -> str:
    """Advise the user after `keyctl revoke` has disabled a key that a rotation had replaced.

    The advice says whether applications are locked out, and how to give them a working key.
    """
    keyring = target.prior[target.handle]
    if keyring.current and keyring.current.pending_merge:
        # The new key's secret file is not on the main branch yet, so applications were still using
        # the old key. `pending_merge` names the pull request or the commit that has the file.
        return (
            f"merge {sanitize(keyring.current.pending_merge)}. The old key's users have no other "
            "key, so they are locked out until that merge."
        )

    if old_key.phase is Phase.STANDBY:
        # An interrupted run may have written this key's secret to where applications read it, and
        # no newer secret has overwritten it yet.
        return (
            "a destination may still hold this key, so its users are now locked out. To deliver a "
            f"new key, {workspace.advisor.how_to(Rotate(target.handle))}."
        )

    if not _may_have_users(old_key, target):
        who_deletes = "The daily rotation"
        if not workspace.advisor.is_in_pipeline:
            who_deletes = f"A later {workspace.advisor.command('rotate')}"
        return f"nothing, since this old key shows no recent use. {who_deletes} deletes it."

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
