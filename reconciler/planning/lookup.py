"""Finds a key by whatever an alert gives: its handle, its resource UUID or its Key ID."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from reconciler.core.errors import KeyctlError
from reconciler.core.text import did_you_mean, quote
from reconciler.model.credential import fingerprint
from reconciler.model.keys import HashData, LiveKey, LiveOrganization
from reconciler.model.manifest import Manifest
from reconciler.model.prior import PriorState
from reconciler.model.references import is_uuid
from reconciler.model.state import State

# The API's secrets are about twice as long as its Key IDs. A colon joins a Key ID to its secret.
_LOOKS_LIKE_SECRET = re.compile(r"[A-Za-z0-9]{33,}|.*:.*")
_SUFFIX_LENGTH = 4  # The console shows only this many characters, from the end of a Key ID.
_SHORTEST_KEY_ID = 16


class NamedKey(NamedTuple):
    """The managed key that a user has named."""

    handle: str
    old_key: str | None = None  # The resource UUID, if the user named only one old key.


class _Comparison(NamedTuple):
    """How the user's text compares with the hashed credential of one key."""

    key_uuid: str
    text_is_key_id: bool
    text_is_secret: bool


def live_keys_of(handle: str, prior: PriorState, live: LiveOrganization) -> list[LiveKey]:
    """Return every key of the handle that still exists, with the current key first."""
    key_ids = list(prior[handle].key_ids)  # This list begins with the current key.

    # The state may lack the ID of a key whose create was interrupted, so add the keys found since.
    interrupted_creates = prior.create_matches_for(handle)
    key_ids += [create.key.id for create in interrupted_creates if create.key]

    unique_ids = dict.fromkeys(key_ids)
    return [live.keys[key_id] for key_id in unique_ids if key_id in live.keys]


def find_key(text: str, manifest: Manifest, prior: PriorState, live: LiveOrganization) -> NamedKey:
    """Find the managed key that a user means by a handle, a resource UUID or a Key ID.

    Raise an error unless exactly one key fits. No error repeats `text`, which may be a secret.
    """
    recorded_handle = _recorded_handle(text, manifest, prior.state)
    if recorded_handle:
        return NamedKey(recorded_handle)

    keys = _find_live_keys(text=text, manifest=manifest, prior=prior, live=live)
    if not keys:
        raise KeyctlError(
            "no live key has that handle, Key ID or resource UUID. It may be deleted already, or "
            f"belong to another organization.{did_you_mean(text, prior.state.handles())}"
        )

    handles_by_uuid = _handles_of_live_keys(prior, live)
    listing = "; ".join(_describe_key(key, handles_by_uuid.get(key.id)) for key in keys)
    if len(keys) > 1:
        raise KeyctlError(f"that fits several keys: {listing}. Name one by its resource UUID.")

    key = keys[0]
    handle = handles_by_uuid.get(key.id)
    if handle is None:
        raise KeyctlError(
            f"that key is {listing}. keyctl leaves it alone: disable it in the console."
        )
    if prior[handle].old_key(key.id):
        return NamedKey(handle, old_key=key.id)
    return NamedKey(handle)


def find_handle_in_state(text: str, manifest: Manifest, state: State) -> str | None:
    """Return the handle of the key that a user's text names, without calling the API.

    The text may be a handle, a key's resource UUID, or a Key ID (the user name of a credential).
    Return None if the state cannot tell. For example, it has no hash of an imported key's Key ID.
    """
    recorded_handle = _recorded_handle(text, manifest, state)
    if recorded_handle:
        return recorded_handle

    handles_by_uuid = state.handles_by_key_id()
    if is_uuid(text):
        return handles_by_uuid.get(text.lower())

    for comparison in _compare_with_known_credentials(text, manifest, state):
        if comparison.text_is_key_id:
            return handles_by_uuid.get(comparison.key_uuid)
    return None


def _recorded_handle(text: str, manifest: Manifest, state: State) -> str | None:
    """If `text` is a handle, return the handle under which the state has its keys.

    The two differ while a `movedFrom` is not applied yet.
    """
    recorded_handles = state.handles()
    if text in recorded_handles:
        return text

    declared_key = manifest.keys.get(text)
    if declared_key and declared_key.moved_from in recorded_handles:
        return declared_key.moved_from
    return None


def _handles_of_live_keys(prior: PriorState, live: LiveOrganization) -> dict[str, str]:
    """Map the resource UUID of each managed live key to its handle."""
    handles_by_uuid = {}
    for handle in prior.state.handles():
        for key in live_keys_of(handle, prior, live):
            handles_by_uuid[key.id] = handle
    return handles_by_uuid


def _describe_key(key: LiveKey, handle: str | None) -> str:
    owner = "unmanaged" if handle is None else handle
    return f"{owner}: {quote(key.settings.name)}, key {key.id}"


def _find_live_keys(
    *, text: str, manifest: Manifest, prior: PriorState, live: LiveOrganization
) -> list[LiveKey]:
    """Return the live keys that the user's text may identify, trying the surest evidence first.

    The text is tried as a key's resource UUID, as a Key ID (the user name of a credential) whose
    hash keyctl knows, as a handle, and as the end of a Key ID. The caller has ruled out the handles
    in the state. Raise an error if the text is a secret, or looks like one.
    """
    if is_uuid(text) and text.lower() in live.keys:
        return [live.keys[text.lower()]]

    comparisons = _compare_with_known_credentials(text, manifest, prior.state)
    matching_uuids = {
        comparison.key_uuid for comparison in comparisons if comparison.text_is_key_id
    }
    if matching_uuids:
        return [live.keys[uuid] for uuid in matching_uuids if uuid in live.keys]

    _refuse_secret(text, comparisons)

    if text in manifest.keys:
        # The handle is in the manifest but not in the state, so it can only mean its `importId`.
        import_id = manifest.keys[text].import_id
        return [key for key in prior.unmanaged_keys if key.id == import_id]

    return _find_by_suffix(text, live, comparisons)


def _compare_with_known_credentials(
    text: str, manifest: Manifest, state: State
) -> list[_Comparison]:
    """Compare the text with each managed key's credential. keyctl has only hashes of those."""
    return [
        *_compare_with_fingerprints(text, state),
        *_compare_with_hash_data(text, manifest, state),
    ]


def _compare_with_fingerprints(text: str, state: State) -> Iterator[_Comparison]:
    """Check whether the user's text is the Key ID or the secret of a key that keyctl delivered.

    The state has two fingerprints (hashes) for each such key: first of its Key ID, which is the
    user name of the credential, and then of its secret.
    """
    text_fingerprint = fingerprint(text)
    for key_uuid, fingerprints in _recorded_fingerprints(state).items():
        key_id_fingerprint = fingerprints[0]
        secret_fingerprint = fingerprints[-1]
        yield _Comparison(
            key_uuid,
            text_is_key_id=text_fingerprint == key_id_fingerprint,
            text_is_secret=text_fingerprint == secret_fingerprint,
        )


def _recorded_fingerprints(state: State) -> dict[str, tuple[str, ...]]:
    """Map each key's resource UUID (its `id`) to the recorded hashes of its Key ID and secret.

    This covers current keys, rotated-out keys, and keys whose create was interrupted after keyctl
    had received the credential.
    """
    records = list(state.current_keys().values())
    records += [create.record for create in state.unfinished_creates()]
    fingerprints = {record.id: record.fingerprints for record in records if record.fingerprints}

    for _handle, old in state.old_keys():
        if old.fingerprints:
            fingerprints[old.id] = old.fingerprints
    return fingerprints


def _compare_with_hash_data(text: str, manifest: Manifest, state: State) -> Iterator[_Comparison]:
    """Check whether the user's text is the Key ID or the secret of a key that has `hashData`.

    The owner of such a key made its credential, and the manifest's `hashData` has the hashes of
    both parts. The state keeps only a summary of those hashes.
    """
    # The text could be either part of a credential, so hash it as both.
    text_hashes = HashData.from_credential(key_id=text, secret=text)
    for handle, record in state.current_keys().items():
        key = manifest.keys.get(manifest.declared_handle(handle))
        if key is None or key.hash_data is None or record.hash_data_summary is None:
            continue
        if not key.hash_data.matches(record.hash_data_summary):
            continue  # The manifest's hashes are not those that this key was created with.

        yield _Comparison(
            record.id,
            text_is_key_id=text_hashes.key_id_hash == key.hash_data.key_id_hash,
            text_is_secret=text_hashes.key_secret_hash == key.hash_data.key_secret_hash,
        )


def _refuse_secret(text: str, comparisons: Collection[_Comparison]) -> None:
    """Raise an error if the text is the secret of a known key, or has the shape of a secret."""
    is_known_secret = any(comparison.text_is_secret for comparison in comparisons)
    if is_known_secret or _LOOKS_LIKE_SECRET.fullmatch(text):
        raise KeyctlError(
            "that looks like a key's secret, which keyctl never takes. Give its Key ID, and clear "
            "the secret from your shell's history or this job's log."
        )


def _find_by_suffix(
    text: str, live: LiveOrganization, failed_comparisons: Collection[_Comparison]
) -> list[LiveKey]:
    """Return the live keys whose Key ID (the credential's user name) ends as the user's text does.

    The API shows only the last characters of a Key ID. The text must be just those characters, or a
    whole Key ID. `failed_comparisons` lists the keys whose whole Key ID keyctl knows by its hash,
    and has found to differ from the text.
    """
    keys = [key for key in live.keys.values() if key.suffix == text[-_SUFFIX_LENGTH:]]
    if len(text) == _SUFFIX_LENGTH:
        return keys

    # A UUID is long enough too, but it identifies the key's API resource, and is no Key ID.
    may_be_whole_key_id = len(text) >= _SHORTEST_KEY_ID and not is_uuid(text)
    if not may_be_whole_key_id:
        return []

    # A key that is known to have another Key ID shares the suffix only by chance.
    ruled_out_uuids = {comparison.key_uuid for comparison in failed_comparisons}
    return [key for key in keys if key.id not in ruled_out_uuids]
