"""`keyctl revoke`: disable a leaked key now, and say what the person on call needs to know.

It takes no lock and needs no destination. It usually writes no state either: a key that the state
has as enabled, and that is disabled, counts as cut off without any further record.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from reconciler.cloud.client import Cloud
from reconciler.core.clock import format_age, format_time
from reconciler.core.errors import KeyctlError
from reconciler.core.text import quote, quote_all, sanitize
from reconciler.model.keys import LiveKey, LiveOrganization
from reconciler.model.lifecycle import Keyring
from reconciler.model.prior import PriorState
from reconciler.model.record import CutOff, KeyRecord
from reconciler.model.state import State
from reconciler.operations import organization
from reconciler.operations.workspace import Workspace
from reconciler.planning import contradictions, lookup
from reconciler.planning.checks import policy
from reconciler.planning.prior import build_prior_state


class Revocation(NamedTuple):
    """What `revoke` has to report."""

    lines: list[str]
    errors: list[str]  # If there are any, a leaked key may still work.


class _Target(NamedTuple):
    """The keys to disable, and the facts that they were found from."""

    handle: str
    keys: list[LiveKey]
    is_old_key: bool  # One old key was named, so the handle's other keys stay as they are.
    prior: PriorState
    live: LiveOrganization

    @property
    def record(self) -> KeyRecord | None:
        """The record of the handle's current key, or else of its first unfinished create."""
        keyring = self.prior[self.handle]
        if keyring.current:
            return keyring.current
        if keyring.unfinished_creates:
            return keyring.unfinished_creates[0].record
        return None


def revoke(
    workspace: Workspace, identifier: str, confirm: Callable[[list[str]], None]
) -> Revocation:
    """Disable the key with this handle, Key ID or resource UUID.

    `confirm` is shown the keys that are about to be disabled, and raises to prevent that.
    """
    state = workspace.read_state()
    cloud = organization.connect(workspace, state)
    cloud.running_key_id.start_fetching()

    target = _find_target(identifier, workspace=workspace, cloud=cloud, state=state)
    _refuse_unusable_target(target, workspace, cloud)
    confirm([f"{target.handle}: {_describe_key(key, target.live)}" for key in target.keys])

    lines, problems = _disable_keys(target, cloud)
    problems += _make_revocation_last(target, workspace)

    lines += _describe_handle(target, workspace)
    lines += _describe_keys_made_with(target.keys, cloud, target.live)
    lines.append(f"Next: {_advice(target, workspace)}")
    return Revocation(lines, problems)


def _find_target(identifier: str, *, workspace: Workspace, cloud: Cloud, state: State) -> _Target:
    """Find the keys to disable, with as few round trips to the API as is safe.

    The list of keys can lag, so the named handle's keys are read directly if the list contradicts
    the state. Drift on other keys cannot change the result, and must not delay it.
    """
    live = organization.list_organization(workspace, cloud, state)

    handle = lookup.find_handle_in_state(identifier, workspace.manifest, state)
    if handle is None:
        # The identifier may be the end of a Key ID, and so could fit a key that the list lacks.
        unlisted_ids = [key_id for key_id in state.handles_by_key_id() if key_id not in live.keys]
        live = organization.confirm_recorded_keys(cloud, live, state, key_ids=unlisted_ids)
        handle = _look_up(identifier, workspace=workspace, state=state, live=live).handle

    live = organization.confirm_recorded_keys(cloud, live, state, key_ids=state[handle].key_ids)
    return _look_up(identifier, workspace=workspace, state=state, live=live)


def _look_up(
    identifier: str, *, workspace: Workspace, state: State, live: LiveOrganization
) -> _Target:
    """Find the live keys that an identifier stands for: one old key, or all of a handle's keys."""
    prior = build_prior_state(workspace.manifest, state, live).prior
    handle, old_key_id = lookup.find_key(identifier, workspace.manifest, prior, live)

    keys = lookup.live_keys_of(handle, prior, live)
    if old_key_id:
        keys = [key for key in keys if key.id == old_key_id]
    return _Target(handle, keys, is_old_key=bool(old_key_id), prior=prior, live=live)


def _refuse_unusable_target(target: _Target, workspace: Workspace, cloud: Cloud) -> None:
    """Raise if there is no key to disable, or if keyctl would lock itself out."""
    if not target.keys:
        raise KeyctlError(
            f"{target.handle}: the state has no live key for it. If one is yet to be imported or "
            "made by hand, disable it in the console."
        )

    running_key_ids = organization.running_key_ids(workspace, cloud, target.live)
    if any(key.id in running_key_ids for key in target.keys):
        raise KeyctlError(
            f"{target.handle}: refusing to disable the key that keyctl is running with. Run this "
            "with another admin key, or disable it in the console."
        )


def _disable_keys(target: _Target, cloud: Cloud) -> Revocation:
    """Disable each of the target's keys. One key's failure does not stop the others."""
    prefix = "Disabled the old" if target.is_old_key else "Disabled"
    lines = []
    problems = []
    for key in target.keys:
        try:
            _disable(cloud, key)
        except KeyctlError as error:
            problems.append(f"{target.handle}: key {key.id} is not disabled: {error}")
        else:
            lines.append(f"{prefix} {_describe_key(key, target.live)}")
    return Revocation(lines, problems)


def _disable(cloud: Cloud, key: LiveKey) -> None:
    """Send the request even if the key is listed as disabled, because the list can lag."""
    enabled = key.settings._replace(state="enabled")
    disabled = key.settings._replace(state="disabled")
    stored_key = cloud.update_key(key.id, enabled, disabled)
    if stored_key and stored_key.settings.enabled:
        raise KeyctlError("the API left it enabled. Disable it in the console.")


def _make_revocation_last(target: _Target, workspace: Workspace) -> list[str]:
    """Deal with the ways in which a revoked handle could still work, and report what remains."""
    handle = target.handle
    record = target.record
    if record is None or target.is_old_key:
        return []

    problems = []
    newer_key = target.prior.newer_keys.get(handle)
    if newer_key:
        fact, remedy = contradictions.describe_outdated_state(handle, record, newer_key)
        problems.append(f"{handle}: {fact}. Disable that one in the console. {remedy}")

    # If the manifest had the key disabled already, nothing would show that it has leaked.
    last_applied = target.prior.last_applied.get(record.id, record)
    if not last_applied.settings.enabled:
        try:
            _record_cut_off(workspace, handle)
        except KeyctlError as error:
            problems.append(
                f"{handle}: it is disabled, but an edit could enable it again, since {error}"
            )
    return problems


def _record_cut_off(workspace: Workspace, handle: str) -> None:
    """Write into the state that a key was cut off, so that enabling it again needs consent."""
    if workspace.environment.pipeline and workspace.environment.committed_state_file():
        raise KeyctlError("this job does not commit the state.")

    with workspace.store.locked():
        state = workspace.read_state()
        current = state[handle].current
        if current:
            state.transition(handle, Keyring.set_current, current._replace(cut_off=CutOff.DISABLED))
        workspace.write_state(state, message=f"keyctl: revoke {handle}")


def _describe_key(key: LiveKey, live: LiveOrganization) -> str:
    """Describe a key by its IDs, its roles and its last use."""
    roles = quote_all(sorted(role.name for role in key.settings.roles)) or "none"
    last_use = "never used"
    if key.used_at:
        age = format_age(live.now - key.used_at)
        last_use = f"last used at {format_time(key.used_at)} ({age} ago)"
    return f"key {key.id}, Key ID ...{sanitize(key.suffix or '?')}, roles {roles}, {last_use}"


def _describe_handle(target: _Target, workspace: Workspace) -> list[str]:
    """Say whose key it is and where its secret went, so that its users can be told."""
    record = target.record
    destinations = "none: keyctl never held its secret"
    if record and record.destinations and not record.awaits_first_delivery:
        destinations = sanitize(", ".join(destination.label for destination in record.destinations))

    owner = workspace.manifest.owner_of(target.handle)
    return [
        f"Handle: {target.handle}",
        f"Owner: {quote(owner) if owner else 'none is declared'}",
        f"Destinations: {destinations}",
    ]


def _describe_keys_made_with(
    leaked_keys: Sequence[LiveKey], cloud: Cloud, live: LiveOrganization
) -> Iterator[str]:
    """List the keys that the activity log says were created with one of the leaked keys."""
    creation_times = [key.created_at for key in leaked_keys if key.created_at]
    activities = cloud.activities(since=min(creation_times, default=None))
    if activities is None:
        yield "Keys made with it: unknown, since the activity log cannot be read."
        return

    leaked_ids = {key.id for key in leaked_keys}
    creations = [row for row in activities if row.field == "created" and row.actor_id in leaked_ids]
    if not creations:
        yield "Keys made with it: none"
        return

    yield "Keys made with it:"
    for creation in creations:
        name = _name_of_key(creation.key_id, cloud, live)
        yield f"  key {sanitize(creation.key_id)}, {name}, at {format_time(creation.at)}"


def _name_of_key(key_id: str, cloud: Cloud, live: LiveOrganization) -> str:
    """Return a key's quoted name, or say that the key is deleted."""
    key = live.keys.get(key_id)
    if key is None:
        try:
            key = cloud.get_key(key_id)  # The list of keys can lag behind a create.
        except KeyctlError:
            return "not listed"

    if key is None:
        return "deleted"
    return quote(key.settings.name)


def _advice(target: _Target, workspace: Workspace) -> str:
    """Say what to do now that the target's keys are disabled."""
    record = target.record
    if target.is_old_key and record and record.pending_merge:
        return f"merge {sanitize(record.pending_merge)}. Its users have no other key."
    if target.is_old_key or record is None:
        return "nothing. `keyctl rotate` deletes it in time."

    handle = workspace.manifest.declared_handle(target.handle)
    return how_to_get_new_credential(workspace, handle, record, target.live)


def how_to_get_new_credential(
    workspace: Workspace, handle: str, record: KeyRecord, live: LiveOrganization
) -> str:
    """Say how a handle whose key is cut off gets a new credential, in a way that will work."""
    manifest = workspace.manifest
    key = manifest.keys.get(handle)
    if handle in manifest.forget:
        return "tell the team that takes it over, since `forget` lists it."
    if key is None:
        return "apply the manifest, which deletes the key."
    if any(policy.find_breaches(manifest.policy, [key], live.now)):
        return f"in one pull request, make {handle} meet `policy`, and change `rotation.trigger`."
    if key.hash_data:
        return "have its owner commit new `hashData`, from `keyctl hash --generate`."

    # The default folder would not get a new secret to the users of a pipeline or an imported key.
    in_pipeline = workspace.environment.pipeline is not None
    has_only_default_folder = all(destination.is_default for destination in key.destinations)
    if has_only_default_folder and (in_pipeline or record.awaits_first_delivery):
        return f"in one pull request, give {handle} a `secret` and a new `rotation.trigger`."

    # `preventDestroy` forbids `--replace`, but allows a rotation.
    if key.prevent_destroy or record.prevent_destroy:
        return f"give {handle} a new `rotation.trigger` in a pull request."
    if in_pipeline:
        return f"start the pipeline's replace for {handle}, which gives it a new credential."
    command = workspace.command_line(f"apply --replace {handle} --target {handle}")
    return f"for a new credential, run `{command}`."
