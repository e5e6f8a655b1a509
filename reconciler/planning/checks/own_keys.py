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

    def may_have_id(self, key_id: str) -> bool:
        """Return whether this may be the key with that ID. keyctl cannot always tell for sure."""
        return key_id in self.key_ids

    def job_receives_secret_of(self, change: Change) -> bool:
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
    """Yield a warning for each way in which a change could lock a keyctl job out of the API.

    `own_key` is the API key that the job, such as a nightly CI job, logs in with.
    """
    if lockout.ends_running_key(change, plan):
        return  # The change would lock out this very run, which another check refuses.

    if _locks_job_out_at_once(change, own_key):
        yield (
            f"this change stops {own_key.description}. Wherever keyctl runs with that key, give it "
            "another key."
        )
    if not _changes_present_or_future_key_of_job(change, own_key, plan):
        return

    losses = _describe_losses(change, own_key, plan)
    if losses:
        summary = f"this change narrows {own_key.description}, and may lock keyctl out."
        yield " ".join([summary, *losses])
    if _locks_job_out_after_grace_period(change, own_key, plan):
        yield (
            f"this change replaces {own_key.description}. Wherever keyctl runs with that key, make "
            "sure that it gets the new one before the overlap ends."
        )


def _locks_job_out_at_once(change: Change, own_key: OwnKey) -> bool:
    """Return whether a change at once leaves one of keyctl's own jobs without a working API key.

    `own_key` is the key that the job authenticates with.
    """
    if change.before is None or not own_key.may_have_id(change.before.id):
        return False
    if isinstance(change, Forget):
        return False  # keyctl only stops managing the key, which keeps working.
    if isinstance(change, Replace):
        job_receives_new_key = own_key.job_receives_secret_of(change)
        old_key_has_grace_period = bool(change.overlap)
        return not job_receives_new_key and not old_key_has_grace_period
    return change.revokes  # The change disables or deletes the key to take its access away.


def _locks_job_out_after_grace_period(change: Change, own_key: OwnKey, plan: Plan) -> bool:
    """Return whether a rotation will lock out a keyctl job once the old key's grace period ends.

    `own_key` is the API key that the job logs in with. The grace period is called the overlap.
    """
    if not isinstance(change, Replace) or not change.overlap:
        return False  # There is no grace period. `_locks_job_out_at_once` covers that case.
    if _job_replaces_its_own_key(change, own_key, plan):
        return False  # keyctl then keeps the old key until a job has logged in with the new key.

    job_may_use_old_key = own_key.may_have_id(change.before.id)
    job_receives_new_key = own_key.job_receives_secret_of(change)
    return job_may_use_old_key and not job_receives_new_key


def _job_replaces_its_own_key(change: Replace, own_key: OwnKey, plan: Plan) -> bool:
    """Return whether the keyctl job that applies a rotation is logged in with the key it replaces.

    That job is the present run, or else a later run that is known to log in with `own_key`.
    """
    return own_key.applies_this_plan or change.before.id in plan.live.running_key_ids


def _changes_present_or_future_key_of_job(change: Change, own_key: OwnKey, plan: Plan) -> bool:
    """Return whether a change is to an API key that a keyctl job logs in with, now or later.

    `own_key` is the key that the job logs in with now.
    """
    if change.before and own_key.may_have_id(change.before.id):
        return True  # The change is to that very key.
    is_change_to_retired_key = isinstance(change, OldKeyChange)
    if is_change_to_retired_key:
        return False  # A job never switches back to a retired key.
    return _job_will_switch_to_changed_key(change, own_key, plan)


def _job_will_switch_to_changed_key(change: Change, own_key: OwnKey, plan: Plan) -> bool:
    """Return whether a keyctl job will later log in with the key that a change creates or edits.

    `own_key` is the job's present key. The job will switch if keyctl delivers the new secret to it.
    It will also switch if its present key is an earlier key of the same manifest entry. Say the job
    still uses last month's key of `ci`, and the change edits this month's key. Last month's key is
    being phased out, so the job has to move to this month's.
    """
    if own_key.job_receives_secret_of(change):
        return True
    key_ids_of_same_entry = _key_ids_of_handle(change.handle, plan)
    return any(own_key.may_have_id(key_id) for key_id in key_ids_of_same_entry)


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
    """List the access that keyctl would lose by a change to the API key that it uses itself."""
    if change.after is None:
        return []
    after = change.after.settings
    settings_in_use = _login_key_settings_before(change, own_key, plan)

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

    # After a rotation, the old key works for a while (the overlap). The user might count on that,
    # so say if the old key loses access as well.
    if sentences and _narrows_old_key_too(change):
        sentences.append("The overlap is no protection, because the old key is narrowed too.")
    return sentences


def _login_key_settings_before(change: Change, own_key: OwnKey, plan: Plan) -> list[Settings]:
    """Return the settings that a keyctl job's login key (`own_key`) may have before a change."""
    if change.before and not isinstance(change, NewKey):
        return [change.before.settings]  # The change edits an existing key, and creates none.

    # The job gets a new key. keyctl cannot always tell which key it has now, so list all that fit.
    settings = []
    for key_id in sorted(_possible_login_key_ids(change, own_key, plan)):
        # If someone has deleted the key, keyctl still has the settings that it last applied.
        key = plan.live.keys.get(key_id) or plan.prior.last_applied.get(key_id)
        if key:
            settings.append(key.settings)
    return settings


def _possible_login_key_ids(change: Change, own_key: OwnKey, plan: Plan) -> set[str]:
    """Return the IDs of the keys that a keyctl job may be using just before it gets a new key.

    keyctl has only guesses at the job's present key, in `own_key`. If some guesses are older keys
    of the manifest entry being changed, the job evidently uses that entry, so only its keys count.
    """
    all_guesses = set(own_key.key_ids)
    keys_of_same_entry = all_guesses & _ids_of_older_keys(change, plan)
    if not keys_of_same_entry:
        return all_guesses

    if change.before:
        # The job may yet move to the key being replaced, before the new key arrives.
        keys_of_same_entry.add(change.before.id)
    return keys_of_same_entry


def _ids_of_older_keys(change: Change, plan: Plan) -> set[str]:
    """Return the IDs of the keys that a manifest entry has before a change gives it a new key."""
    key_ids = _key_ids_of_handle(change.handle, plan)
    replaced_key = change.before
    if replaced_key:
        key_ids.add(replaced_key.id)  # This key is not on record yet if the plan also imports it.
    return key_ids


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
    change: Change, settings_before: Sequence[Settings], plan: Plan
) -> bool:
    """Return whether to warn that keyctl's login key will expire sooner because of a change.

    `settings_before` has the settings of each key that keyctl may be logging in with now.
    """
    assert change.after is not None
    if _is_routine_change_to_old_key(change):
        return False  # Every rotation gives the replaced key an expiry, so that is no surprise.
    if _is_replacement_with_same_lifetime(change):
        return False

    settings_after = change.after.settings
    lifetime = change.after.expire_after
    if isinstance(change, NewKey) and lifetime:
        # A new key has no expiry date yet, so assume that its lifetime starts now.
        settings_after = settings_after._replace(expire_at=plan.live.now + lifetime)
    return any(before.expires_later_than(settings_after) for before in settings_before)


def _is_replacement_with_same_lifetime(change: Change) -> bool:
    """Return whether a change replaces a key, and both keys have one lifetime, such as 90 days."""
    if not isinstance(change, NewKey) or change.before is None:
        return False
    lifetime = change.after.expire_after
    return bool(lifetime) and change.before.expire_after == lifetime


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
