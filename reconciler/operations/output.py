"""Finds a handle's current credential for `keyctl output`. It writes nothing and takes no lock.

keyctl never signs in with the credential in order to test it. That would count as use of the key,
and a rotation goes by use to tell whether the key's consumers have switched.
"""

from collections.abc import Sequence
from http import HTTPStatus
from pathlib import Path
from typing import NamedTuple

from reconciler.cloud.failures import ApiError
from reconciler.core import clock
from reconciler.core.errors import Interrupted, KeyctlError, Refused, errors_in
from reconciler.core.text import sanitize
from reconciler.model.credential import Credential, fingerprint
from reconciler.model.destination import Category, Destination
from reconciler.model.keys import LiveKey, LiveOrganization
from reconciler.model.manifest import Manifest
from reconciler.model.record import KeyRecord
from reconciler.model.state import State
from reconciler.operations import organization, team_state
from reconciler.operations.plan import plan_workspace
from reconciler.operations.stored_credential import Search, list_sources, search_sources
from reconciler.operations.workspace import Workspace
from reconciler.planning.new_credential import how_to_force_replacement
from reconciler.planning.prior import build_prior_state
from reconciler.plans.options import PlanOptions
from reconciler.remedies.actions import ApplyKey, RevokeKey
from reconciler.reports import withheld_credential
from reconciler.system.ci import is_in_ci


class _RecordedKey(NamedTuple):
    """The key that the state has as a handle's current key."""

    handle: str  # As the state has it, which is the former handle until a rename is applied.
    record: KeyRecord


class _NotChecked(KeyctlError):
    """keyctl could not ask the API about the key. The message gives the reason."""


def refuse_in_ci() -> None:
    """Raise in a CI job, where a printed secret could end up in the log."""
    if is_in_ci():
        raise KeyctlError(
            "keyctl prints no credential where the environment variable CI is set, because the "
            "job's log could keep the secret. Give the key a `secret` destination, and have the "
            "job read the secret from there."
        )


def read_current_credential(
    workspace: Workspace, handle: str, secrets_dir: Path | None
) -> Credential:
    """Fetch the Key ID and secret that `keyctl output` prints, or raise and explain why not.

    The command must not print the credential of a key that was replaced or no longer works.
    """
    state = workspace.read_state()
    workspace.recommend_secrets_dir(secrets_dir)  # Commands in messages get `--secrets-dir` too.
    key = _find_recorded_key(workspace, state, handle)

    _refuse_if_team_replaced_key(workspace, state, key)
    live_key, why_api_check_failed = _refuse_unless_key_works(workspace, state, key)
    _refuse_if_secret_is_unknown(workspace, key)

    # Read the credential back from the files or secret stores to which keyctl wrote it.
    search = _search_destinations(workspace, key, live_key=live_key, secrets_dir=secrets_dir)
    if why_api_check_failed:
        _refuse_if_store_contradicts_state(key, search, why_api_check_failed)
        workspace.reporter.note(
            f"warning: this is the current key of {handle} in the state. keyctl could not check "
            f"that the key still works, because {why_api_check_failed}"
        )
    for problem in search.problems:
        workspace.reporter.debug(problem)

    return Credential(
        id=key.record.id,
        key_id=search.credential_parts["keyId"],
        secret=search.credential_parts["keySecret"],
        name=key.record.settings.name,
        organization_id=state.organization_id or "",
    )


def _refuse_unless_key_works(
    workspace: Workspace, state: State, key: _RecordedKey
) -> tuple[LiveKey | None, str | None]:
    """Raise if a key no longer works. Ask the API, or failing that, go by the state.

    Return either the key as the API shows it, or the reason why the API could not be asked.
    """
    try:
        return _confirm_with_api(workspace, state, key), None
    except _NotChecked as error:
        _refuse_if_recorded_as_stopped(workspace, key)
        return None, str(error)


def _find_recorded_key(workspace: Workspace, state: State, handle: str) -> _RecordedKey:
    """Find a handle's current key in the state. Raise if it has none, or is being replaced.

    If the manifest renames the key with `movedFrom` and that edit is not applied yet, the state
    still has the key under its former handle.
    """
    recorded_handle = handle
    declared_key = workspace.manifest.keys.get(handle)
    former_handle = declared_key.moved_from if declared_key else None
    if former_handle and state[former_handle].current and not state[handle].current:
        recorded_handle = former_handle

    keyring = state[recorded_handle]
    if keyring.current is None:
        workspace.warn_if_no_state(state)
        raise KeyctlError(withheld_credential.explain_missing_key(handle, state, workspace.advisor))

    refusal = withheld_credential.explain_unfinished_replacement(
        recorded_handle, keyring, workspace.advisor
    )
    if refusal is not None:
        raise KeyctlError(refusal)
    return _RecordedKey(recorded_handle, keyring.current)


def _refuse_if_team_replaced_key(workspace: Workspace, state: State, key: _RecordedKey) -> None:
    """Raise if the checkout has not pulled a state in which the key is no longer current."""
    branch = team_state.find_branch_without_key(workspace.environment, state, key.record.id)
    if branch:
        raise KeyctlError(
            f"{sanitize(branch)} has a newer state, in which the key that this checkout "
            f"knows for {key.handle} is no longer current. Pull that branch first."
        )


def _confirm_with_api(workspace: Workspace, state: State, key: _RecordedKey) -> LiveKey:
    """Return a key as the API shows it, or raise if it was replaced, deleted or stopped.

    Raise `_NotChecked` if keyctl cannot ask the API.
    """
    live = _read_organization(workspace, state, key)
    _refuse_if_newer_key_exists(state, live, key)

    live_key = live.keys.get(key.record.id)
    if live_key is None:
        raise KeyctlError(withheld_credential.explain_deleted_key(key.handle, workspace.advisor))

    why_stopped = withheld_credential.explain_stopped_key(
        key.handle, key.record, live_key=live_key, now=live.now, advisor=workspace.advisor
    )
    if why_stopped is not None:
        raise KeyctlError(why_stopped)
    return live_key


def _refuse_if_newer_key_exists(state: State, live: LiveOrganization, key: _RecordedKey) -> None:
    """Raise if the API lists a key that has replaced `key`, and that the state does not know.

    Say a colleague rotated key A to key B, and this user has not pulled the updated state file.
    `keyctl output` would then print the secret of A, which is being retired.
    """
    no_manifest = Manifest(keys={})  # Only the state and the API's keys are compared.
    state_with_live_keys, _ = build_prior_state(no_manifest, state, live)
    find_and_describe_newer_key = withheld_credential.explain_outdated_state
    newer_key_message = find_and_describe_newer_key(key.handle, key.record, state_with_live_keys)
    if newer_key_message is not None:
        raise KeyctlError(newer_key_message)


def _read_organization(workspace: Workspace, state: State, key: _RecordedKey) -> LiveOrganization:
    """Fetch the organization's keys, so that `keyctl output` can check that `key` still works.

    If the API cannot be asked, raise `_NotChecked`, which becomes a mere warning. The command
    should work even in a shell whose API key has no permission to list keys.
    """
    if not workspace.environment.has_credentials():
        raise _NotChecked("CLICKHOUSE_CLOUD_API_KEY and CLICKHOUSE_CLOUD_API_SECRET are not set.")

    try:
        cloud = organization.connect(workspace, state)
        live = organization.list_organization(workspace, cloud, state)
        # The list of keys can be out of date, so also fetch this key by its ID.
        return organization.with_key_read_again(cloud, live, key.record.id)
    except Interrupted:
        raise
    except ApiError as error:
        raise _error_for_failed_read(workspace, key, error) from None
    except KeyctlError as error:
        raise _NotChecked(str(error)) from None


def _error_for_failed_read(workspace: Workspace, key: _RecordedKey, error: ApiError) -> KeyctlError:
    """Choose the error to raise when `keyctl output` cannot ask the API whether `key` still works.

    `_NotChecked` becomes a mere warning. Any other error stops the command.
    """
    api_status = error.status if error.from_api else None  # Ignore a status from a proxy.
    if api_status == HTTPStatus.FORBIDDEN:
        return _NotChecked("the API key in this shell may not list keys from here.")
    if api_status != HTTPStatus.UNAUTHORIZED:
        return _NotChecked(f"a request failed: {error}")

    # The API has rejected keyctl's login. If that login is `key` itself, then `key` does not work.
    if _is_signed_in_with(workspace, key.record):
        return KeyctlError(
            f"this shell already has the credential of {key.handle}, and ClickHouse Cloud rejects "
            "it. To find out why, run this command again with an API key that may list keys."
        )
    return _NotChecked("ClickHouse Cloud rejects the API key in this shell.")


def _is_signed_in_with(workspace: Workspace, record: KeyRecord) -> bool:
    """Return whether keyctl's own credential has the hashes (fingerprints) of a recorded key."""
    connection = workspace.connection
    own_credential = (connection.key_id.reveal(), connection.secret.reveal())
    return tuple(fingerprint(part) for part in own_credential) == record.fingerprints


def _refuse_if_recorded_as_stopped(workspace: Workspace, key: _RecordedKey) -> None:
    """Raise if the state alone shows that the key is disabled, expired or cut off."""
    why_stopped = withheld_credential.explain_stopped_key(
        key.handle, key.record, live_key=None, now=clock.now(), advisor=workspace.advisor
    )
    if why_stopped is not None:
        raise KeyctlError(why_stopped)


def _refuse_if_secret_is_unknown(workspace: Workspace, key: _RecordedKey) -> None:
    """Raise if keyctl has never had the key's secret, as with a key that was imported."""
    if not withheld_credential.has_unknown_secret(key.record):
        return
    # A rotation would give keyctl a secret, so the error also says if anything blocks a rotation.
    rotation_blocker = _why_key_would_not_rotate(workspace, key.handle)
    raise KeyctlError(
        withheld_credential.explain_unknown_secret(
            key.handle, key.record, workspace.advisor, why_held=rotation_blocker
        )
    )


def _why_key_would_not_rotate(workspace: Workspace, handle: str) -> str | None:
    """Return why `keyctl rotate HANDLE` would refuse or skip the key, or None if no reason shows.

    The caller can then avoid recommending a rotation that would not happen.
    """
    options = PlanOptions.to_rotate_now([handle])
    # Plan the rotation as a dry run: first with the API, and failing that, from the state alone.
    for asks_api in (True, False):
        try:
            plan = plan_workspace(workspace, options, refresh=asks_api)
        except Interrupted:
            raise
        except Refused as refusal:
            return errors_in(refusal.diagnostics)[0].message
        except KeyctlError:
            continue
        # A hold is the plan's decision to skip one key's changes.
        return next((hold.message for hold in plan.holds if hold.handle == handle), None)
    return None


def _search_destinations(
    workspace: Workspace, key: _RecordedKey, *, live_key: LiveKey | None, secrets_dir: Path | None
) -> Search:
    """Read the key's credential from its destinations, or raise if they do not yield it."""
    sources = list_sources(
        workspace.environment, key.record, handle=key.handle, secrets_dir=secrets_dir
    )
    search = search_sources(sources, key.record, suffix=live_key.suffix if live_key else None)
    if search.is_complete:
        return search

    lines = [f"keyctl cannot read the current credential of {key.handle} from any destination."]
    lines += [f"  - {sanitize(problem)}" for problem in search.problems]
    lines.append(_how_to_get_readable_credential(workspace, key, search))
    raise KeyctlError("\n".join(lines))


def _how_to_get_readable_credential(workspace: Workspace, key: _RecordedKey, search: Search) -> str:
    """Tell the user what to do when keyctl cannot read a key's secret from where it was stored."""
    record = key.record
    contexts = workspace.environment.delivery_contexts()
    destinations = contexts.effective_destinations(record.destinations)
    if all(destination.category is Category.WRITE_ONLY for destination in destinations):
        return (
            "Add a destination that can be read to the key's `secret`, such as `age` or `vault`, "
            f"and {workspace.advisor.how_to(ApplyKey(key.handle))}. That rotates the key."
        )

    if search.found_disabled_secret:
        # Someone has disabled or deleted the secret in its store, perhaps because it leaked.
        how_to_revoke = workspace.advisor.how_to(RevokeKey(key.handle))
        return f"If the key has leaked, {how_to_revoke} before you restore the secret."

    last_resort = f"Only if the secret is lost, {_how_to_replace_key(workspace, key, search)}"
    where_to_look = _where_else_secret_may_be(record, destinations)
    if where_to_look:
        return f"{where_to_look} {last_resort}"
    return last_resort


def _how_to_replace_key(workspace: Workspace, key: _RecordedKey, search: Search) -> str:
    """Tell the user how to get a new key in place of one whose secret `search` did not find."""
    if search.sources_with_other_credential or search.found_empty_store:
        # A normal rotation refuses to write to a place that no longer holds the current secret.
        return how_to_force_replacement(key.handle, key.record, workspace.advisor) + "."

    # Recommend a normal rotation, and mention anything that would block it.
    rotation_blocker = _why_key_would_not_rotate(workspace, key.handle)
    return withheld_credential.how_to_rotate_now(
        key.handle, key.record, workspace.advisor, why_held=rotation_blocker
    )


def _where_else_secret_may_be(record: KeyRecord, destinations: Sequence[Destination]) -> str | None:
    """Return a hint about where to find a secret file that this machine lacks, if there is one."""
    if record.pending_merge:
        return f"The key's file waits for the merge of {sanitize(record.pending_merge)}."

    uses_local_secrets_folder = any(destination.is_default for destination in destinations)
    if uses_local_secrets_folder:
        return "The secrets folder is only on the machine that created the key."

    if any(destination.category is Category.FILE for destination in destinations):
        return "If this checkout is behind, pull first."
    return None


def _refuse_if_store_contradicts_state(
    key: _RecordedKey, search: Search, why_not_checked: str
) -> None:
    """Raise if a secret store holds another credential than the state's, which may be a later one.

    A store is shared, while the state and a file on this machine can be out of date together.
    """
    for source in search.sources_with_other_credential:
        if source.destination.category is Category.READABLE:
            raise KeyctlError(
                f"{source.description} holds another credential for {key.handle} than the state "
                "records, so the state may be out of date. Get the newer state, or run this "
                "command with an API key that may list keys. keyctl could not ask which key is "
                f"current, because {why_not_checked}"
            )
