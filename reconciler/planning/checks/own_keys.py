"""Warns before a plan narrows or stops an API key that keyctl runs with, here or elsewhere.

One rule covers every kind of change: compare what keyctl can do with its key now, and what it can
do with the key that it has afterwards. These checks only warn, because keyctl cannot see which
addresses its runs come from. The refusals are in `lockout.py`.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from reconciler.core.errors import Diagnostic, warning
from reconciler.core.text import quote_all, sanitize, short_list
from reconciler.model import addresses
from reconciler.model.changes import Change, Forget, NewKey, OldKeyChange, Reason, Replace
from reconciler.model.keys import Settings
from reconciler.model.manifest import Manifest
from reconciler.planning.checks import lockout
from reconciler.plans.plan import Plan


class OwnKey(NamedTuple):
    """The API key that some of keyctl's runs authenticate with, such as a pipeline's applies."""

    description: str  # Such as "the key that the pipeline's apply job runs with".
    key_ids: frozenset[str]  # The keys that it may be now. Empty if keyctl cannot tell.
    # The handles whose new secrets are delivered to those runs.
    delivering_handles: frozenset[str] = frozenset()
    # Whether this key is known to be the one that carries out the plan, whichever key that is.
    applies_this_plan: bool = False

    def may_be(self, key_id: str) -> bool:
        """Return whether this may be the key with that ID. keyctl cannot always tell for sure."""
        return key_id in self.key_ids

    def is_renewed_by(self, change: Change) -> bool:
        """Return whether the runs that use this key receive any new secret that a change makes."""
        return change.handle in self.delivering_handles


def warn_about_lost_access(
    plan: Plan, manifest: Manifest, own_keys: Sequence[OwnKey]
) -> Iterator[Diagnostic]:
    """Warn if the plan could lock keyctl out, by restricting or stopping an API key that it uses.

    `own_keys` are the keys that keyctl itself authenticates with, on this machine or in CI.
    """
    messages_by_handle: dict[str, list[str]] = {}
    for own_key in own_keys:
        for change in plan.changes:
            # A manifest entry (a handle) may have several dangerous changes. Report only the first.
            if not messages_by_handle.get(change.handle):
                messages_by_handle[change.handle] = list(_describe_dangers(change, own_key, plan))

    for handle, messages in messages_by_handle.items():
        key = manifest.keys.get(handle)
        location = key.location_of() if key else None
        for message in messages:
            yield warning(f"{handle}: {message}", location).for_handles(handle)


def _describe_dangers(change: Change, own_key: OwnKey, plan: Plan) -> Iterator[str]:
    """Yield a warning for each way in which a change could lock keyctl out of the API.

    `own_key` is an API key that keyctl itself authenticates with, here or in a CI job.
    """
    if lockout.ends_running_key(change, plan):
        return  # Another check refuses this change with an error, so a warning would add nothing.

    if _stops_key(change, own_key):
        yield (
            f"this change stops {own_key.description}. Wherever keyctl runs with that key, give it "
            "another key."
        )
    if not _affects_present_or_next_key(change, own_key, plan):
        return

    losses = _describe_losses(change, own_key, plan)
    if losses:
        summary = f"this change narrows {own_key.description}, and may lock keyctl out."
        yield " ".join([summary, *losses])
    if _stops_key_after_overlap(change, own_key, plan):
        yield (
            f"this change replaces {own_key.description}. Wherever keyctl runs with that key, make "
            "sure that it gets the new one before the overlap ends."
        )


def _stops_key(change: Change, own_key: OwnKey) -> bool:
    """Return whether a change at once leaves one of keyctl's own jobs without a working API key.

    `own_key` is the key that the job authenticates with.
    """
    if change.before is None or not own_key.may_be(change.before.id):
        return False
    if isinstance(change, Forget):
        return False  # keyctl only stops managing the key, which keeps working.
    if isinstance(change, Replace):
        job_receives_new_key = own_key.is_renewed_by(change)
        old_key_has_grace_period = bool(change.overlap)
        return not job_receives_new_key and not old_key_has_grace_period
    return change.revokes  # The change disables or deletes the key to take its access away.


def _stops_key_after_overlap(change: Change, own_key: OwnKey, plan: Plan) -> bool:
    """Return whether a rotation will later leave one of keyctl's own jobs without a working key.

    `own_key` is the API key that the job authenticates with. A replaced key works only for a grace
    period (the overlap), so the job is locked out unless it receives the new key.
    """
    if not isinstance(change, Replace) or not change.overlap:
        return False
    if _waits_for_login_with_new_key(change, own_key, plan):
        return False  # The old key keeps working until the new key is in use.
    job_receives_new_key = own_key.is_renewed_by(change)
    return own_key.may_be(change.before.id) and not job_receives_new_key


def _waits_for_login_with_new_key(change: Replace, own_key: OwnKey, plan: Plan) -> bool:
    """Return whether a rotation keeps the old key working until keyctl logs in with the new key.

    keyctl does so when it replaces the very key that it is authenticated with. That is the key of
    the present run, or `own_key` if that key is known to apply the plan later.
    """
    return own_key.applies_this_plan or change.before.id in plan.live.running_key_ids


def _affects_present_or_next_key(change: Change, own_key: OwnKey, plan: Plan) -> bool:
    """Return whether a change affects a key that one of keyctl's jobs uses, or will switch to.

    `own_key` is the API key that the job authenticates with now.
    """
    if change.before and own_key.may_be(change.before.id):
        return True
    is_key_already_replaced = isinstance(change, OldKeyChange)
    if is_key_already_replaced:
        return False  # A job never switches back to such a key.
    if own_key.is_renewed_by(change):
        return True  # The job is sent the changed key's secret.

    # The job may still use a predecessor of the changed key, and must switch when that one stops.
    related_key_ids = _key_ids_of_handle(change.handle, plan)
    return any(own_key.may_be(key_id) for key_id in related_key_ids)


def _key_ids_of_handle(handle: str, plan: Plan) -> set[str]:
    """Return the IDs of all the keys, old and new, of the manifest entry named `handle`."""
    key_ids = set(plan.prior[handle].key_ids)
    # A run may have been interrupted before it recorded the ID of a key that it created. Each match
    # pairs such a create request with the live key that it made, if keyctl found one.
    for match in plan.prior.create_matches_for(handle):
        if match.key:
            key_ids.add(match.key.id)
    return key_ids


def _describe_losses(change: Change, own_key: OwnKey, plan: Plan) -> list[str]:
    """List the access that keyctl would lose by a change to the API key that it uses itself.

    There is a sentence each for lost roles, an earlier expiry and IP addresses no longer allowed.
    """
    if change.after is None:
        return []
    after = change.after.settings
    settings_in_use = _settings_in_use(change, own_key, plan)

    sentences = []
    lost_roles = _lost_role_names(settings_in_use, after, plan)
    if lost_roles:
        noun = "role" if len(lost_roles) == 1 else "roles"
        sentences.append(f"The key loses the {noun} {quote_all(lost_roles)}.")
    if _needs_warning_of_earlier_expiry(change, settings_in_use, plan):
        sentences.append("The key expires sooner.")
    address_loss = _describe_lost_addresses(settings_in_use, after)
    if address_loss:
        sentences += [address_loss, addresses.HOSTED_RUNNER_ADVICE]

    if sentences and _narrows_old_key_too(change):
        sentences.append("The overlap is no protection, because the old key is narrowed too.")
    return sentences


def _settings_in_use(change: Change, own_key: OwnKey, plan: Plan) -> list[Settings]:
    """Return the settings that one of keyctl's jobs may be relying on before a change to its key.

    The list has an item for each key that the job may be using, and is empty if none is known.
    """
    if change.before and not isinstance(change, NewKey):
        return [change.before.settings]  # The change edits one known key in place.

    settings = []
    for key_id in sorted(_key_ids_in_use(change, own_key, plan)):
        # If someone has deleted the key, keyctl still has the settings that it last applied.
        key = plan.live.keys.get(key_id) or plan.prior.last_applied.get(key_id)
        if key:
            settings.append(key.settings)
    return settings


def _key_ids_in_use(change: Change, own_key: OwnKey, plan: Plan) -> set[str]:
    """Return the IDs of the keys that a job of keyctl's may use until it gets a change's new key.

    `own_key.key_ids` lists the candidates, because keyctl cannot always tell which key a job uses.
    """
    replaced_ids = {change.before.id} if change.before else set()
    # The replaced key is added here because it is not on record yet if the plan also imports it.
    predecessor_ids = _key_ids_of_handle(change.handle, plan) | replaced_ids

    likely_ids = predecessor_ids & own_key.key_ids
    if not likely_ids:
        return set(own_key.key_ids)  # No candidate precedes the new key, so consider them all.
    # A job that uses an earlier key may yet switch to the key that is now being replaced.
    return likely_ids | replaced_ids


def _lost_role_names(settings_in_use: Sequence[Settings], after: Settings, plan: Plan) -> list[str]:
    """Return the names of the roles that keyctl's own API key would lose by a change.

    `settings_in_use` has the settings of each key that keyctl may be authenticating with now, and
    `after` has the settings once the change is applied.
    """
    lost_names: set[str] = set()
    for before in settings_in_use:
        lost_names.update(role.name for role in before.roles - after.roles)
    if plan.live.is_offline or plan.live.roles_hidden:
        # Without the organization's list of roles, a role in `after` may lack its real ID and so
        # look like a different role. A role is not lost if `after` has one of the same name.
        lost_names -= {role.name for role in after.roles}
    return sorted(lost_names)


def _needs_warning_of_earlier_expiry(
    change: Change, settings_in_use: Sequence[Settings], plan: Plan
) -> bool:
    """Return whether to warn that a change makes a key expire sooner than it would have.

    `settings_in_use` has the settings from before the change, for each key that may be affected.
    """
    assert change.after is not None
    if _is_routine_change_to_old_key(change):
        return False  # Every rotation gives the replaced key an expiry, so that is no surprise.

    new_settings = change.after.settings
    lifetime = change.after.expire_after
    if isinstance(change, NewKey) and lifetime:
        if change.before and change.before.expire_after == lifetime:
            return False  # The new key gets the same lifetime as the key that it replaces.
        # The new key has no expiry date yet, so assume that its lifetime starts now.
        new_settings = new_settings._replace(expire_at=plan.live.now + lifetime)
    return any(before.expires_later_than(new_settings) for before in settings_in_use)


def _is_routine_change_to_old_key(change: Change) -> bool:
    """Return whether a change is an automatic step in retiring a key that has been replaced.

    A change is not automatic if the user asked for it, by declaring new settings in the manifest or
    by shortening the time for which the replaced key keeps working (the overlap).
    """
    user_asked_for_it = change.reason in (Reason.DECLARED, Reason.OVERLAP_SHORTENED)
    return isinstance(change, OldKeyChange) and not user_asked_for_it


def _describe_lost_addresses(settings_in_use: Sequence[Settings], after: Settings) -> str | None:
    """Say which IP addresses lose the use of keyctl's own API key, or return None if none do.

    `settings_in_use` has the settings of each key that keyctl may be authenticating with now, and
    `after` has the settings once the change is applied.
    """
    is_present_key_unknown = not settings_in_use
    if is_present_key_unknown:
        # There is nothing to compare with, so any restriction may be a loss.
        if addresses.allows_any_address(after.access_list):
            return None
        return "The key admits only some addresses."

    lost_sources = set()
    for before in settings_in_use:
        lost_sources.update(addresses.sources_outside(before.access_list, after.access_list))
    if not lost_sources:
        return None
    return f"The key no longer admits all of {sanitize(short_list(sorted(lost_sources)))}."


def _narrows_old_key_too(change: Change) -> bool:
    """Return whether a replacement also limits the key that it replaces, during their overlap."""
    if not isinstance(change, Replace):
        return False
    return not change.old_key_fields.keys().isdisjoint(["roles", "ipAccessList", "expireAt"])
