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
    if change.before is None or change.before.id not in own_key.key_ids:
        return False
    if isinstance(change, Forget):
        return False  # keyctl only stops managing the key, which keeps working.
    if isinstance(change, Replace):
        job_receives_new_key = change.handle in own_key.delivering_handles
        old_key_stops_at_once = not change.overlap
        return old_key_stops_at_once and not job_receives_new_key
    return change.revokes  # The change disables or deletes the key to take its access away.


def _stops_key_after_overlap(change: Change, own_key: OwnKey, plan: Plan) -> bool:
    """Return whether a rotation will later leave one of keyctl's own jobs without a working key.

    `own_key` is the API key that the job authenticates with. A replaced key works only for a grace
    period (the overlap), so the job is locked out unless it receives the new key.
    """
    if not isinstance(change, Replace) or not change.overlap:
        return False
    if own_key.applies_this_plan or change.before.id in plan.live.running_key_ids:
        # When keyctl replaces the very key that it is using, the grace period starts only after a
        # run has authenticated with the new key.
        return False
    job_receives_new_key = change.handle in own_key.delivering_handles
    return change.before.id in own_key.key_ids and not job_receives_new_key


def _affects_present_or_next_key(change: Change, own_key: OwnKey, plan: Plan) -> bool:
    """Return whether a change affects the API key that one of keyctl's jobs uses, now or next.

    `own_key.key_ids` are the keys that the job may be authenticating with now.
    """
    if change.before and change.before.id in own_key.key_ids:
        return True
    if isinstance(change, OldKeyChange):
        return False  # keyctl never goes back to a key that has been replaced.
    if change.handle in own_key.delivering_handles:
        return True  # The job receives this manifest entry's new secrets.

    # If the job uses an earlier key of the same manifest entry, it will move to the changed key.
    key_ids_of_entry = _key_ids_of_handle(change.handle, plan)
    return not own_key.key_ids.isdisjoint(key_ids_of_entry)


def _key_ids_of_handle(handle: str, plan: Plan) -> set[str]:
    """Return the IDs of a handle's keys, including those that interrupted creates have made."""
    key_ids = set(plan.prior[handle].key_ids)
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
    if _makes_key_expire_sooner(change, settings_in_use, plan):
        sentences.append("The key expires sooner.")
    address_loss = _describe_lost_addresses(settings_in_use, after)
    if address_loss:
        sentences += [address_loss, addresses.HOSTED_RUNNER_ADVICE]

    if sentences and _narrows_old_key_too(change):
        sentences.append("The overlap is no protection, because the old key is narrowed too.")
    return sentences


def _settings_in_use(change: Change, own_key: OwnKey, plan: Plan) -> list[Settings]:
    """Return the present settings of keyctl's own API key, to compare with those after a change.

    keyctl cannot always tell which key a job authenticates with, so `own_key.key_ids` lists the
    candidates. The result has the settings of each likely candidate, and is empty if there is none.
    """
    if change.before and not isinstance(change, NewKey):
        return [change.before.settings]  # The key is edited in place, so compare it with itself.

    candidate_ids = set(own_key.key_ids)
    key_ids_of_handle = _key_ids_of_handle(change.handle, plan)
    if change.before:
        key_ids_of_handle.add(change.before.id)  # A key that is being imported is not recorded yet.

    # If any candidates belong to the changed manifest entry, compare only with those candidates and
    # with the key that is being replaced.
    candidates_of_handle = candidate_ids & key_ids_of_handle
    if candidates_of_handle:
        candidate_ids = candidates_of_handle
        if change.before:
            candidate_ids.add(change.before.id)

    settings = []
    for key_id in sorted(candidate_ids):
        # If someone has deleted the key, the state still has its settings.
        key = plan.live.keys.get(key_id) or plan.prior.last_applied.get(key_id)
        if key:
            settings.append(key.settings)
    return settings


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


def _makes_key_expire_sooner(
    change: Change, settings_in_use: Sequence[Settings], plan: Plan
) -> bool:
    """Return whether a change makes keyctl's own API key expire sooner than it would have.

    `settings_in_use` has the settings of each key that keyctl may be authenticating with now.
    """
    assert change.after is not None
    comes_from_manifest = change.reason in (Reason.DECLARED, Reason.OVERLAP_SHORTENED)
    if isinstance(change, OldKeyChange) and not comes_from_manifest:
        return False  # A rotation always gives the replaced key an expiry, which needs no warning.

    new_settings = change.after.settings
    lifetime = change.after.expire_after
    if isinstance(change, NewKey) and lifetime:
        if change.before and change.before.expire_after == lifetime:
            return False  # The new key gets the same lifetime as the key that it replaces.
        # The new key has no expiry date yet, so assume that its lifetime starts now.
        new_settings = new_settings._replace(expire_at=plan.live.now + lifetime)
    return any(before.expires_later_than(new_settings) for before in settings_in_use)


def _describe_lost_addresses(settings_in_use: Sequence[Settings], after: Settings) -> str | None:
    """Say which IP addresses could no longer use keyctl's own API key, or return None if all can.

    `settings_in_use` has the settings of each key that keyctl may be authenticating with now, and
    `after` has the settings once the change is applied.
    """
    if not settings_in_use:
        # The key in use is unknown, so keyctl's runs may come from any address.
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
