"""`keyctl revoke`: disable a leaked key now, and say what on-call needs to know.

It takes no lock, and needs no destination. A key that the state has as enabled, and that is
disabled, counts as cut off without any record of that.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from reconciler.cloud.client import Cloud
from reconciler.core.clock import format_age, format_time
from reconciler.core.errors import KeyctlError
from reconciler.core.text import quote, quote_all, sanitize
from reconciler.model.keys import LiveKey, LiveOrganization
from reconciler.model.lifecycle import Keyring
from reconciler.model.record import CutOff, KeyRecord
from reconciler.operations import organization
from reconciler.operations.workspace import Workspace
from reconciler.planning import contradictions, lookup
from reconciler.planning.checks import policy
from reconciler.planning.prior import build_prior_state
from reconciler.state import document


class Revocation(NamedTuple):
    lines: list[str]
    troubles: list[str]  # With any, a leaked key may still work.


def revoke(workspace: Workspace, text: str, confirm: Callable[[list[str]], None]) -> Revocation:
    """`confirm` is shown what is to be disabled, and raises to stop that."""
    manifest, state = workspace.manifest, workspace.read_state()
    cloud = organization.connect(workspace, state)
    live = organization.read_organization(workspace, cloud, state)
    prior, _ = build_prior_state(manifest, state, live)
    handle, old_key = lookup.find_key(text, manifest, prior, live)
    keys = [key for key in lookup.live_keys_of(handle, prior, live) if old_key in (None, key.id)]
    if not keys:
        raise KeyctlError(
            f"{handle}: the state has no live key for it. If one is yet to be imported or made by "
            "hand, disable it in the console."
        )
    if organization.running_key_ids(workspace, cloud, live) & {key.id for key in keys}:
        raise KeyctlError(
            f"{handle}: refusing to disable the key that keyctl is running with. Run this with "
            "another admin key, or disable it in the console."
        )
    confirm([f"{handle}: {_describe(key, live)}" for key in keys])
    lines, troubles = [], []
    for key in keys:
        try:
            _disable(cloud, key)
            lines.append(f"Disabled {'the old ' if old_key else ''}{_describe(key, live)}")
        except KeyctlError as error:
            troubles.append(f"{handle}: key {key.id} is not disabled: {error}")
    record = prior[handle].current or next(
        (i.record for i in prior[handle].unfinished_creates), None
    )
    if record and not old_key and (newer := prior.newer_keys.get(handle)):
        fact, remedy = contradictions.describe_outdated_state(handle, record, newer)
        troubles.append(f"{handle}: {fact}. Disable that one in the console. {remedy}")
    if record and not old_key and not prior.last_applied.get(record.id, record).settings.enabled:
        troubles += _put_on_record(workspace, handle)
    places = (
        [each.label for each in record.destinations]
        if record and not record.awaits_first_delivery
        else []
    )
    owner = manifest.owner_of(handle)
    lines += [
        f"Handle: {handle}",
        f"Owner: {quote(owner) if owner else 'none is declared'}",
        f"Destinations: {sanitize(', '.join(places)) or 'none: keyctl never held its secret'}",
        *_made_by(keys, cloud, live),
    ]
    if old_key and record and record.pending_merge:
        lines.append(f"Next: merge {sanitize(record.pending_merge)}. Its users have no other key.")
    elif old_key or not record:
        lines.append("Next: nothing. `keyctl rotate` deletes it in time.")
    else:
        lines.append(
            f"Next: {next_step(workspace, manifest.declared_handle(handle), record, live)}"
        )
    return Revocation(lines, troubles)


def _disable(cloud: Cloud, key: LiveKey) -> None:
    """It is sent even for a key that is listed as disabled, since the list can lag."""
    on, off = (key.settings._replace(state=state) for state in ("enabled", "disabled"))
    if (stored := cloud.update_key(key.id, on, off)) and stored.settings.enabled:
        raise KeyctlError("the API left it enabled. Disable it in the console.")


def _put_on_record(workspace: Workspace, handle: str) -> list[str]:
    """For a key that the manifest had disabled already, so that nothing else shows the leak."""
    try:
        if workspace.environment.pipeline and workspace.environment.committed_state_file():
            raise KeyctlError("this job does not commit the state.")
        with workspace.store.locked():
            state = workspace.read_state()
            if current := state[handle].current:
                state.transition(
                    handle, Keyring.set_current, current._replace(cut_off=CutOff.DISABLED)
                )
            state.serial += 1
            workspace.store.message = f"keyctl: revoke {handle}"
            workspace.store.write(document.encode(state))
    except KeyctlError as error:
        return [f"{handle}: it is disabled, but an edit could enable it again, since {error}"]
    return []


def _describe(key: LiveKey, live: LiveOrganization) -> str:
    roles = quote_all(sorted(role.name for role in key.settings.roles)) or "none"
    used = "never used"
    if key.used_at:
        used = f"last used at {format_time(key.used_at)} ({format_age(live.now - key.used_at)} ago)"
    return f"key {key.id}, Key ID ...{sanitize(key.suffix or '?')}, roles {roles}, {used}"


def _made_by(keys: Sequence[LiveKey], cloud: Cloud, live: LiveOrganization) -> Iterator[str]:
    since = min((key.created_at for key in keys if key.created_at), default=None)
    if (log := cloud.activities(since)) is None:
        yield "Keys made with it: unknown, since the activity log cannot be read."
        return
    makers = {key.id for key in keys}
    made = [row for row in log if row.field == "created" and row.actor_id in makers]
    yield f"Keys made with it:{'' if made else ' none'}"
    for row in made:
        name = quote(live.keys[row.key_id].settings.name) if row.key_id in live.keys else "deleted"
        yield f"  key {sanitize(row.key_id)}, {name}, at {format_time(row.at)}"


def next_step(workspace: Workspace, handle: str, record: KeyRecord, live: LiveOrganization) -> str:
    environment, key = workspace.environment, workspace.manifest.keys.get(handle)
    if handle in workspace.manifest.forget:
        return "tell the team that takes it over, since `forget` lists it."
    if key is None:
        return "apply the manifest, which deletes the key."
    if any(policy.find_breaches(workspace.manifest.policy, [key], live.now)):
        return f"in one pull request, make {handle} meet `policy`, and change `rotation.trigger`."
    if key.hash_data:
        return "have its owner commit new `hashData`, from `keyctl hash --generate`."
    has_no_place = all(each.is_default for each in key.destinations)
    if has_no_place and (environment.pipeline or record.awaits_first_delivery):
        return f"in one pull request, give {handle} a `secret` and a new `rotation.trigger`."
    if key.prevent_destroy or record.prevent_destroy:
        return f"give {handle} a new `rotation.trigger` in a pull request."
    if environment.pipeline:
        return f"start the pipeline's replace for {handle}, which gives it a new credential."
    command = workspace.command_line(f"apply --replace {handle} --target {handle}")
    return f"for a new credential, run `{command}`."
