"""Chooses the way to a new credential that will work for a key, and tells the user."""

from datetime import datetime

from reconciler.model.changes import Change, NewKey
from reconciler.model.keys import LiveOrganization
from reconciler.model.lifecycle import Cause
from reconciler.model.manifest import DesiredKey
from reconciler.model.record import CutOff, KeyRecord
from reconciler.planning.checks import policy
from reconciler.remedies.actions import ApplyKey, ReplaceKey, RevokeKey
from reconciler.remedies.advisor import Advisor


def how_to_get_new_credential(
    handle: str, record: KeyRecord, *, advisor: Advisor, now: datetime
) -> str:
    """Tell the user what to do next about a key that needs a new credential, as after a leak.

    The result is a clause without a full stop, for use in a longer message.
    """
    manifest = advisor.manifest
    key = manifest.keys.get(handle)
    if handle in manifest.forget:  # keyctl is to stop managing the key, and leave it to others.
        return "tell the team that takes the key over, because `forget` lists it"
    if key is None:  # The key was removed from the manifest, so it needs no replacement.
        return f"{advisor.how_to(ApplyKey(handle))}, which deletes the key"

    edit = _describe_edit_for_new_credential(key, record, advisor=advisor, now=now)
    if edit:  # `--replace` alone would not work, so the user must edit the manifest.
        instructions = advisor.how_to_edit(handle, edit)
    else:
        instructions = f"{advisor.how_to(ReplaceKey(handle))}, to get a new credential"

    if _must_hand_over_credential(key, record, advisor):
        output_command = advisor.command("output", handle)
        return f"{instructions}. Give its users the credential that {output_command} then prints"
    return instructions


def _must_hand_over_credential(key: DesiredKey, record: KeyRecord, advisor: Advisor) -> bool:
    """Return whether a person must pass a key's new credential on to the key's users.

    That is so if keyctl will write the credential only to a folder on this computer, and has never
    written one there for this key, as with an imported key. Its users will not look in that folder.
    """
    if not record.awaits_first_delivery:
        return False  # keyctl has delivered a credential before, so the users know where to look.

    # In a CI pipeline, keyctl asks for a secret store instead of using the folder.
    return _has_only_local_folder(key) and not advisor.is_in_pipeline


def _describe_edit_for_new_credential(
    key: DesiredKey, record: KeyRecord, *, advisor: Advisor, now: datetime
) -> str | None:
    """Tell the user what to edit in the manifest so that the next apply issues a new credential.

    An example is "give etl a new `rotation.trigger`". Return None if `--replace` is enough.
    """
    breaks_policy = any(policy.find_breaches(advisor.manifest.policy, [key], now))
    has_expired = key.is_past_expiry(now)
    is_valid = not breaks_policy and not has_expired  # keyctl creates only valid keys.
    if is_valid and _can_replace_without_edit(key, record, advisor=advisor, now=now):
        return None

    new_values = _describe_fields_for_new_credential(key, advisor)
    if breaks_policy:
        edit = f"make {key.handle} meet `policy`, and give it {new_values}"
    elif has_expired:
        edit = f"give {key.handle} a later `expireAt`, and also {new_values}"
    else:
        edit = f"give {key.handle} {new_values}"

    if key.state == "disabled":  # The new key would be disabled too.
        return f"{edit}, with `state: enabled` in place of `state: disabled`"
    return edit


def _can_replace_without_edit(
    key: DesiredKey, record: KeyRecord, *, advisor: Advisor, now: datetime
) -> bool:
    """Return whether `--replace` would give a working credential, with no edit of the manifest."""
    if key.hash_data:
        return False  # Only the key's owner can make a new secret. keyctl gets just its hash.
    if key.state == "disabled" or _would_lose_secret_in_ci(key, advisor):
        return False  # The new key would be disabled, or its secret would have nowhere to go.
    if key.prevent_destroy or record.prevent_destroy:
        return False  # `preventDestroy` forbids `--replace`, but allows a rotation.

    # In CI, the new key copies the last applied `expireAt`, even if that date has passed.
    would_copy_past_expiry = advisor.is_in_pipeline and _has_reached_applied_expiry(record, now)
    return not would_copy_past_expiry


def _describe_fields_for_new_credential(key: DesiredKey, advisor: Advisor) -> str:
    """Name the manifest fields that the user must set so that an apply issues a new credential."""
    if key.hash_data:  # The key's owner makes the credential, and gives keyctl only its hashes.
        return "new `hashData`, which its owner gets from `keyctl hash --generate`"

    # Any new value of `rotation.trigger` starts a rotation.
    if _would_lose_secret_in_ci(key, advisor):
        # The manifest's `secret` field names a lasting place for the credential, such as Vault.
        return "a `secret` and a new `rotation.trigger`"
    return "a new `rotation.trigger`"


def _would_lose_secret_in_ci(key: DesiredKey, advisor: Advisor) -> bool:
    """Return whether a new secret would go to a local folder that vanishes with the CI runner."""
    return advisor.is_in_pipeline and _has_only_local_folder(key)


def _has_only_local_folder(key: DesiredKey) -> bool:
    """Return whether keyctl makes a key's secret, and the manifest names no place for it."""
    if key.hash_data:
        return False
    return all(destination.is_default for destination in key.destinations)


def _has_reached_applied_expiry(record: KeyRecord, now: datetime) -> bool:
    """Return whether a key has passed the `expireAt` that keyctl gave it."""
    if record.cut_off is CutOff.EXPIRED:
        return False  # Someone set this expiry outside keyctl.
    return record.without_computed_expiry().settings.is_expired(now)


def with_advice_to_revoke(
    message: str, change: Change, live: LiveOrganization, advisor: Advisor
) -> str:
    """Add "The old key still works" to the error message about failing to replace a leaked key.

    Otherwise the user may believe that the leaked key is harmless now. For any other failed
    `change`, or if the old key no longer works, return `message` unchanged.
    """
    replaces_leaked_key = isinstance(change, NewKey) and change.cause is Cause.SUSPECTED_LEAK
    if not replaces_leaked_key or change.before is None:
        return message

    old_key = live.keys.get(change.before.id)
    if old_key is None or not old_key.settings.is_usable(live.now):
        return message
    return (
        f"{message.rstrip('.')}. The old key {old_key.id} still works. If it has leaked, "
        f"{advisor.how_to(RevokeKey(change.handle))}, which disables it at once."
    )


def how_to_force_replacement(handle: str, record: KeyRecord, advisor: Advisor) -> str:
    """Tell the user how to replace a key at once, as a clause without a full stop.

    A key with `preventDestroy` cannot be replaced at once, so the user must turn that off first.
    """
    instructions = advisor.how_to(ReplaceKey(handle))
    if record.prevent_destroy:
        return f"set `preventDestroy: false` and apply that edit, and then {instructions}"
    return instructions
