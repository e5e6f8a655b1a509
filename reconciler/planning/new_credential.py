"""Chooses the way to a new credential that will work for a key, and tells the user."""

from datetime import datetime

from reconciler.model.manifest import DesiredKey
from reconciler.model.record import KeyRecord
from reconciler.planning.checks import policy
from reconciler.remedies.actions import ApplyKey, ReplaceKey
from reconciler.remedies.advisor import Advisor


def how_to_get_new_credential(
    handle: str, record: KeyRecord, *, advisor: Advisor, now: datetime
) -> str:
    """Tell the user how to replace a key that was disabled, or else why keyctl will not do so.

    The result is a clause without a full stop.
    """
    manifest = advisor.manifest
    key = manifest.keys.get(handle)
    if handle in manifest.forget:  # The manifest is handing the key over to someone else.
        return "tell the team that takes it over, since `forget` lists it"
    if key is None:  # The key was removed from the manifest, so it needs no replacement.
        return f"{advisor.how_to(ApplyKey(handle))}, which deletes the key"

    if any(policy.find_breaches(manifest.policy, [key], now)):
        # keyctl makes no key that breaks the policy. A new `trigger` value starts a rotation.
        return f"in one pull request, make {handle} meet `policy`, and change `rotation.trigger`"
    if key.hash_data:  # The key's owner makes the secret, and keyctl sees only its hash.
        return "have its owner commit new `hashData`, from `keyctl hash --generate`"
    return _how_to_have_key_generated(key, record, advisor)


def _how_to_have_key_generated(key: DesiredKey, record: KeyRecord, advisor: Advisor) -> str:
    """Tell the user how to have keyctl create a new key, and deliver its secret to the key's users.

    The quickest way is `--replace`. Where that would not work, the user edits the manifest's
    `rotation.trigger`, since any new value starts a rotation.
    """
    handle = key.handle

    # With no `secret` destination, a secret goes to a local folder. That folder vanishes with a CI
    # runner, and the users of an imported key have never looked there.
    has_only_local_folder = all(destination.is_default for destination in key.destinations)
    if has_only_local_folder and (advisor.is_in_pipeline or record.awaits_first_delivery):
        return f"in one pull request, give {handle} a `secret` and a new `rotation.trigger`"

    # `preventDestroy` forbids `--replace`, but allows a rotation.
    if key.prevent_destroy or record.prevent_destroy:
        return f"give {handle} a new `rotation.trigger` in a pull request"
    return f"for a new credential, {advisor.how_to(ReplaceKey(handle))}"


def how_to_force_replacement(handle: str, record: KeyRecord, advisor: Advisor) -> str:
    """Tell the user how to replace a key at once, as a clause without a full stop.

    Use it where an ordinary rotation would be refused, as when the last secret has vanished.
    """
    instructions = advisor.how_to(ReplaceKey(handle))
    if record.prevent_destroy:
        return f"apply `preventDestroy: false`, and {instructions}"
    return instructions
