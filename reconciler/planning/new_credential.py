"""Chooses the way to a new credential that will work for a key, and tells the user."""

from datetime import datetime

from reconciler.model.manifest import DesiredKey
from reconciler.model.record import CutOff, KeyRecord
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
    if key.expire_at and key.expire_at <= now:  # keyctl makes no key that has expired already.
        new_fields = _fields_that_bring_new_key(key, record, advisor)
        return f"in one pull request, give {handle} a later `expireAt`, and also {new_fields}"
    if key.hash_data:  # The key's owner makes the secret, and keyctl sees only its hash.
        return "have its owner commit new `hashData`, from `keyctl hash --generate`"
    return _how_to_have_key_generated(key, record, advisor=advisor, now=now)


def _how_to_have_key_generated(
    key: DesiredKey, record: KeyRecord, *, advisor: Advisor, now: datetime
) -> str:
    """Tell the user how to have keyctl create a new key, and deliver its secret to the key's users.

    The quickest way is `--replace`. Where that would not work, the user edits the manifest's
    `rotation.trigger`, since any new value starts a rotation.
    """
    handle = key.handle
    new_fields = _fields_that_bring_new_key(key, record, advisor)
    if _needs_destination(key, record, advisor):
        return f"in one pull request, give {handle} {new_fields}"

    # `preventDestroy` forbids `--replace`, but allows a rotation.
    is_protected = key.prevent_destroy or record.prevent_destroy
    # A pipeline's `replace` copies the last applied `expireAt`, even if the manifest has moved it.
    would_copy_past_expiry = advisor.is_in_pipeline and _has_reached_applied_expiry(record, now)
    if is_protected or would_copy_past_expiry:
        return f"give {handle} {new_fields} in a pull request"
    return f"for a new credential, {advisor.how_to(ReplaceKey(handle))}"


def _fields_that_bring_new_key(key: DesiredKey, record: KeyRecord, advisor: Advisor) -> str:
    """Name what a key's block in the manifest needs, so that an apply gives it a new credential."""
    if key.hash_data:
        return "new `hashData`, which its owner gets from `keyctl hash --generate`"
    if _needs_destination(key, record, advisor):
        return "a `secret` and a new `rotation.trigger`"
    return "a new `rotation.trigger`"


def _needs_destination(key: DesiredKey, record: KeyRecord, advisor: Advisor) -> bool:
    """Return whether a new secret would not reach a key's users until the key has a `secret`.

    With no `secret` destination, a secret goes to a local folder. That folder vanishes with a CI
    runner, and the users of an imported key have never looked there.
    """
    has_only_local_folder = all(destination.is_default for destination in key.destinations)
    return has_only_local_folder and (advisor.is_in_pipeline or record.awaits_first_delivery)


def _has_reached_applied_expiry(record: KeyRecord, now: datetime) -> bool:
    """Return whether a key has passed the `expireAt` that keyctl gave it."""
    if record.cut_off is CutOff.EXPIRED:
        return False  # Someone set this expiry outside keyctl.
    return record.without_computed_expiry().settings.is_expired(now)


def how_to_force_replacement(handle: str, record: KeyRecord, advisor: Advisor) -> str:
    """Tell the user how to replace a key at once, as a clause without a full stop.

    Use it where an ordinary rotation would be refused, as when the last secret has vanished.
    """
    instructions = advisor.how_to(ReplaceKey(handle))
    if record.prevent_destroy:
        return f"apply `preventDestroy: false`, and {instructions}"
    return instructions
