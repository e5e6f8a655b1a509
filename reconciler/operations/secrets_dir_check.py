"""Checks that a run without `--secrets-dir` does not strand the users of a key.

Those users read the folder that an earlier run was given, but the new secret would go to the
default folder. keyctl never writes to the recorded folder unasked, because a state can be edited
without a review. So the user must name the folder again.
"""

import os
from collections.abc import Iterator

from reconciler import destinations
from reconciler.core.errors import Diagnostic, warning
from reconciler.core.text import sanitize
from reconciler.destinations import DeliveryContexts
from reconciler.destinations.folder import DEFAULT_FOLDER
from reconciler.model.changes import NewKey
from reconciler.plans.plan import Plan
from reconciler.remedies.actions import ApplyKey, Remedy, ReplaceKey, Rotate, RotateNow


def check_new_keys(plan: Plan, contexts: DeliveryContexts) -> Iterator[Diagnostic]:
    """Reject a new key if the user forgot the `--secrets-dir` that holds the current key's secret.

    The new secret would go to the default folder, where applications may not look. If the new key
    replaces a revoked one, only warn, because a revocation must not wait.
    """
    for change, folder in _find_keys_changing_folder(plan, contexts):
        handle = change.handle
        problem = _describe_missed_folder(handle, folder)
        if change.revokes:
            advice = f"The revocation goes ahead. Afterwards, copy the new secret to {folder}."
            yield warning(f"{problem} {advice}").for_handles(handle)
        else:
            yield Diagnostic(f"{problem} {_how_to_name_folder(plan, change)}").for_handles(handle)


def warn_reviewer(plan: Plan, contexts: DeliveryContexts) -> Iterator[Diagnostic]:
    """Warn the reader of a plan of each new key for which the apply should get `--secrets-dir`."""
    for change, folder in _find_keys_changing_folder(plan, contexts):
        fact = _describe_missed_folder(change.handle, folder)
        yield warning(f"{fact} {_how_to_name_folder(plan, change)}")


def _find_keys_changing_folder(
    plan: Plan, contexts: DeliveryContexts
) -> Iterator[tuple[NewKey, str]]:
    """Find the new keys whose secrets would land in another folder than the keys they replace.

    That happens if an earlier run used `--secrets-dir` and this run does not. Yield pairs of the
    planned new key and the earlier folder.
    """
    if contexts.secrets_dir:
        return  # This run was given a folder, so the default folder is not used.

    earlier_folders_by_handle = plan.advisor.secrets_folders
    for change in plan.new_keys:
        earlier_folder = earlier_folders_by_handle.get(change.handle)
        if earlier_folder is None:
            continue
        if destinations.DEFAULT not in change.after.destinations:
            continue  # The new secret goes only to other places, such as Vault, and to no folder.
        default_folder = contexts.manifest_folder / DEFAULT_FOLDER
        if os.path.realpath(earlier_folder) != os.path.realpath(default_folder):
            yield change, sanitize(earlier_folder)


def _describe_missed_folder(handle: str, folder: str) -> str:
    return (
        f"{handle}: its secret is in the folder {folder}, but without --secrets-dir the new secret "
        f"goes to {DEFAULT_FOLDER}, where the key's users may not look."
    )


def _how_to_name_folder(plan: Plan, change: NewKey) -> str:
    """Tell the user how to make this change again with `--secrets-dir`, which the advisor adds."""
    how_to_repeat = plan.advisor.how_to(_command_to_repeat_run(plan, change.handle))
    return f"To keep the folder, {how_to_repeat}. To move the secret, name another folder there."


def _command_to_repeat_run(plan: Plan, handle: str) -> Remedy:
    """Return the command that does for one key what this run tried, to suggest to the user."""
    if handle in plan.options.replace:
        return ReplaceKey(handle)
    if handle in plan.options.rotate:
        return RotateNow((handle,))  # The user named this key, so rotate it even if it is not due.
    if plan.options.kind.is_rotate_command:
        return Rotate(handle)  # The scheduled rotation, which rotates a key only when it is due.
    return ApplyKey(handle)
