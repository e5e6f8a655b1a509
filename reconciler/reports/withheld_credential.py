"""The reasons for which `keyctl output` prints no credential, each with its remedy.

Each function returns a message of whole sentences, or None if its reason does not apply.
"""

from datetime import datetime

from reconciler.core.clock import format_time
from reconciler.core.text import quote, short_list
from reconciler.model.keys import LiveKey
from reconciler.model.lifecycle import Cause, Keyring
from reconciler.model.manifest import DesiredKey, Manifest
from reconciler.model.prior import PriorState
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.planning import contradictions
from reconciler.planning.cut_offs import detect_cut_off
from reconciler.planning.new_credential import how_to_get_new_credential
from reconciler.remedies.actions import ApplyKey, ReviewKey, RotateNow
from reconciler.remedies.advisor import Advisor
from reconciler.reports.alarms import how_to_finish

_MAX_QUOTED_HANDLE_LENGTH = 60


def explain_missing_key(handle: str, state: State, advisor: Advisor) -> str:
    """Explain why `keyctl output` finds no key under the name (the handle) that the user gave."""
    manifest = advisor.manifest
    declared_handle = manifest.declared_handle(handle)
    if declared_handle != handle:
        return f"{handle} was renamed. Run {advisor.command('output', declared_handle)}."
    if state[handle].owes_new_key:
        # An earlier run began to create the key, and did not finish.
        return f"the key of {handle} is not created yet. {how_to_finish(handle, advisor)}"
    if handle in manifest.keys:
        return f"the state has no key for {handle} yet. {advisor.sentence(ApplyKey(handle))}"
    return _explain_unknown_handle(handle, state, manifest)


def _explain_unknown_handle(handle: str, state: State, manifest: Manifest) -> str:
    """Say that neither the manifest nor the state has a handle, and list those that they have."""
    handles = sorted({*manifest.keys, *state.current_keys()})
    message = f"no key has the handle {quote(handle, _MAX_QUOTED_HANDLE_LENGTH)}."
    if not handles:
        return message
    hint = manifest.suggest_handle(handle, handles)
    return f"{message}{hint} The handles are: {short_list(handles)}."


def explain_unfinished_replacement(handle: str, keyring: Keyring, advisor: Advisor) -> str | None:
    """Explain that `keyctl output` prints no secret because the key is still being replaced.

    Return None if the stored secret is still the right one to print.
    """
    if keyring.cause is Cause.SUSPECTED_LEAK:
        # Someone ran `--replace` to revoke the current key, so its secret must not be handed out.
        fact = f"the key of {handle} is being revoked, and its replacement has not finished"
    elif _has_delivered_later_key(keyring):
        # An interrupted run may already have overwritten the stored secret with a newer key's.
        fact = f"{handle} is getting a new key, and the delivery of that key has not finished"
    else:
        return None
    return f"{fact}. {how_to_finish(handle, advisor)}"


def _has_delivered_later_key(keyring: Keyring) -> bool:
    """Return whether a destination may hold a key that is later than the current one."""
    return any(record is not keyring.current for record in keyring.delivered_records)


def has_unknown_secret(record: KeyRecord) -> bool:
    """Return whether keyctl never had a key's secret, as with `hashData` or an import."""
    return not record.destinations or record.awaits_first_delivery


def explain_unknown_secret(
    handle: str, record: KeyRecord, advisor: Advisor, *, why_held: str | None
) -> str:
    """Explain why keyctl never had a key's secret, and how to get a key whose secret it stores.

    A key with `hashData` was made by its owner, who gave keyctl only hashes of the secret.
    `why_held` says what blocks a rotation, if anything does.
    """
    if record.hash_data_summary:
        fact = f"{handle} has `hashData`, so only its owner has its secret"
    else:
        fact = f"{handle} was imported, so keyctl has never had its secret"

    entry = _manifest_entry(handle, advisor.manifest)
    if entry is None:
        return f"{fact}."  # The key is no longer in the manifest, so suggest no replacement.
    if entry.hash_data or record.hash_data_summary:
        return f"{fact}. {_how_to_stop_using_hash_data(handle, entry, advisor)}"

    how_to_rotate = how_to_rotate_now(handle, record, advisor, why_held=why_held)
    return f"{fact}. For a new key whose secret keyctl stores, {how_to_rotate}"


def _how_to_stop_using_hash_data(handle: str, entry: DesiredKey, advisor: Advisor) -> str:
    """Tell the user how to switch from a secret of their own to one that keyctl generates.

    Users supply their own secret by putting its hashes in the key's manifest entry, as `hashData`.
    """
    how_to_apply = advisor.how_to(ApplyKey(handle))
    if entry.hash_data:
        remedy = f"remove `hashData` from the manifest, and {how_to_apply}"
        return f"To replace the key at once with one that keyctl generates, {remedy}."

    # The user has already removed `hashData`, and need only apply that edit.
    return f"For a key that keyctl generates, {how_to_apply}."


def _manifest_entry(handle: str, manifest: Manifest) -> DesiredKey | None:
    """Return the manifest's entry for the key named `handle`, even if the entry was renamed."""
    handle_after_any_rename = manifest.declared_handle(handle)
    return manifest.keys.get(handle_after_any_rename)


def how_to_rotate_now(
    handle: str, record: KeyRecord, advisor: Advisor, *, why_held: str | None
) -> str:
    """Tell the user how to rotate a key now, in words that follow "To get a new key, ...".

    `handle` is the key's name as of the last apply. `why_held` says what blocks a rotation, if
    anything does.
    """
    new_handle = advisor.manifest.declared_handle(handle)
    entry = advisor.manifest.keys.get(new_handle)
    how_to_apply = advisor.how_to(ApplyKey(handle))  # An apply accepts a key's old name too.
    how_to_rotate = advisor.how_to(RotateNow((new_handle,)))

    if entry is None:  # keyctl rotates only the keys that are in the manifest.
        return f"declare {handle} in the manifest again, and {how_to_rotate}."
    if new_handle != handle:  # A rotation does not carry out renames, so an apply must come first.
        return f"{how_to_apply}, and then {how_to_rotate}."
    if _has_new_destinations(record, entry):
        return f"{how_to_apply}."  # To fill a new secret store, the apply makes a new key anyway.
    if why_held:
        return f"rotate the key. keyctl cannot rotate it yet: {why_held}"
    return f"{how_to_rotate}."


def _has_new_destinations(record: KeyRecord, entry: DesiredKey) -> bool:
    """Return whether a key's manifest entry has changed where the key's secret is to be stored."""
    record_after_apply = record._replace(destinations=entry.destinations)
    return not record.has_same_destinations(record_after_apply)


def explain_outdated_state(handle: str, record: KeyRecord, prior: PriorState) -> str | None:
    """Warn that the recorded key seems to have been replaced, or return None if it does not.

    That happens if the state file is out of date, for example because nobody pulled it from Git.
    """
    newer_key = prior.newer_keys.get(handle) or _find_newer_key_with_same_name(
        handle, record, prior
    )
    if newer_key is None:
        return None
    outdated = contradictions.describe_outdated_state(handle, record, newer_key)
    return f"{handle}: {outdated.fact}. {outdated.remedy}"


def _find_newer_key_with_same_name(
    handle: str, record: KeyRecord, prior: PriorState
) -> LiveKey | None:
    """Find an API key that seems to have replaced `record`, although the state does not list it.

    For example, a colleague has just rotated the key, and this user still has an old state file.
    """
    # Someone may have renamed the recorded key in the console, so look for its present name too.
    refreshed_from_api = prior[handle].current or record
    names = (record.settings.name, refreshed_from_api.settings.name)

    # Go by name and age alone, since a very recent rotation may not have changed the old key yet.
    for key in prior.unmanaged_keys:
        if key.settings.name not in names:
            continue
        if key.created_at and record.created_at and key.created_at < record.created_at:
            continue  # An older key cannot be the replacement.
        return key
    return None


def explain_deleted_key(handle: str, advisor: Advisor) -> str:
    """Explain that the API no longer has the key that the state records."""
    return f"the key of {handle} was deleted. For a new key, {advisor.how_to(ReviewKey(handle))}."


def explain_stopped_key(
    handle: str, record: KeyRecord, *, live_key: LiveKey | None, now: datetime, advisor: Advisor
) -> str | None:
    """Explain why a key does not work and what to do about it, or return None if it works.

    `record` is the state's copy of the key. `live_key` is the key as the API shows it now, or None
    if keyctl could not ask the API.
    """
    settings = record.settings
    # How someone stopped the key outside keyctl, if they did, such as "stripped of its roles".
    how_stopped = record.cut_off
    if live_key:
        settings = live_key.settings
        how_stopped = detect_cut_off(record, settings, now)

    if not settings.enabled:
        fact = f"the key of {handle} is disabled"
    elif settings.expire_at and settings.is_expired(now):
        fact = f"the key of {handle} expired at {format_time(settings.expire_at)}"
    elif how_stopped:
        fact = f"the key of {handle} was {how_stopped}"
    else:
        return None

    remedy = _advise_on_stopped_key(
        handle, record, was_stopped_by_hand=bool(how_stopped), now=now, advisor=advisor
    )
    return f"{fact}. {remedy}"


def _advise_on_stopped_key(
    handle: str, record: KeyRecord, *, was_stopped_by_hand: bool, now: datetime, advisor: Advisor
) -> str:
    """Return a sentence that tells the user what to do about a key that does not work.

    `record` is the key as keyctl saved it in the state.
    """
    handle_after_any_rename = advisor.manifest.declared_handle(handle)
    entry = advisor.manifest.keys.get(handle_after_any_rename)
    if entry and entry.state == "disabled":
        return "The manifest declares `state: disabled` for it."

    was_disabled_by_apply = not record.settings.enabled and not was_stopped_by_hand
    if entry and was_disabled_by_apply:
        return f"The manifest declares the key as enabled, so {advisor.how_to(ApplyKey(handle))}."

    # In the remaining cases, such as an expired key, the user needs a new credential.
    remedy = how_to_get_new_credential(handle_after_any_rename, record, advisor=advisor, now=now)
    return f"{remedy[0].upper()}{remedy[1:]}."
