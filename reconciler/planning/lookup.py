"""Finds a key by whatever an alert gives: its handle, its resource UUID, Key ID or secret."""

from collections.abc import Collection
from typing import NamedTuple

from reconciler.core.errors import KeyctlError
from reconciler.core.masking import looks_like_secret
from reconciler.core.text import quote, short_list
from reconciler.model.key_labels import label_key
from reconciler.model.keys import LiveKey, LiveOrganization
from reconciler.model.manifest import DesiredKey, Manifest
from reconciler.model.prior import PriorState
from reconciler.model.references import is_uuid
from reconciler.model.state import State
from reconciler.planning.known_credentials import KnownCredential, known_credentials

_SUFFIX_LENGTH = 4  # The console shows only this many characters, from the end of a Key ID.
_SHORTEST_KEY_ID = 16


class NamedKey(NamedTuple):
    """The managed key that a user has named."""

    handle: str
    old_key: str | None = None  # The resource UUID, if the user named only one old key.


def live_keys_of(handle: str, prior: PriorState, live: LiveOrganization) -> list[LiveKey]:
    """Return every key of the handle that still exists, with the current key first."""
    key_ids = list(prior[handle].key_ids)  # This list begins with the current key.

    # The state may lack the ID of a key whose create was interrupted, so add the keys found since.
    interrupted_creates = prior.create_matches_for(handle)
    key_ids += [create.key.id for create in interrupted_creates if create.key]

    unique_ids = dict.fromkeys(key_ids)
    return [live.keys[key_id] for key_id in unique_ids if key_id in live.keys]


def find_key(text: str, manifest: Manifest, prior: PriorState, live: LiveOrganization) -> NamedKey:
    """Find the managed key that a user means by a handle, a resource UUID, a Key ID or a secret.

    Raise an error unless exactly one key fits. No error repeats `text`, which may be a secret.
    """
    recorded_handle = _recorded_handle(text, manifest, prior.state)
    if recorded_handle:
        return NamedKey(recorded_handle)

    keys = _find_live_keys(text=text, manifest=manifest, prior=prior, live=live)
    if not keys and text in manifest.keys:
        raise KeyctlError(_explain_unrecorded_handle(manifest.keys[text], prior))
    if not keys:
        suggestion = manifest.suggest_handle(text, prior.state.handles())
        raise KeyctlError(
            "no live key has that handle, Key ID, secret or resource UUID. The key may be deleted "
            f"already, or belong to another organization.{suggestion}"
        )

    handles_by_uuid = _handles_of_live_keys(prior, live)
    listing = "; ".join(_describe_key(key, handles_by_uuid.get(key.id)) for key in keys)
    if len(keys) > 1:
        raise KeyctlError(
            f"several keys match what you gave: {listing}. Name the key that you mean by its "
            "resource UUID."
        )

    key = keys[0]
    handle = handles_by_uuid.get(key.id)
    if handle is None:
        raise KeyctlError(
            f"that key is {listing}. keyctl does not change a key that it does not manage, so "
            "disable the key in the console."
        )
    if prior[handle].old_key(key.id):
        return NamedKey(handle, old_key=key.id)
    return NamedKey(handle)


def find_handle_in_state(text: str, manifest: Manifest, state: State) -> str | None:
    """Work out which key a user means, without calling the API, and return the key's handle.

    `text` may be a handle (the key's name in the manifest), the key's UUID, its Key ID (the user
    name of its credential) or its secret. Return None if the state cannot tell.
    """
    recorded_handle = _recorded_handle(text, manifest, state)
    if recorded_handle:
        return recorded_handle

    handles_by_uuid = state.handles_by_key_id()
    if is_uuid(text):
        return handles_by_uuid.get(text.lower())

    # A Key ID or a secret is recognized by its hash. keyctl has no hashes of an imported key.
    for credential in known_credentials(manifest, state):
        if credential.is_named_by(text):
            return credential.handle
    return None


def _recorded_handle(text: str, manifest: Manifest, state: State) -> str | None:
    """If `text` is a key's handle (its name in the manifest), return its handle in the state.

    That is normally `text` itself. If the manifest renames the key with `movedFrom`, and the rename
    is not applied yet, it is the former handle. Return None if the state has neither.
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
    return f"{owner}: {label_key(key)}"


def _find_live_keys(
    *, text: str, manifest: Manifest, prior: PriorState, live: LiveOrganization
) -> list[LiveKey]:
    """Return the live keys that the user's text may identify, trying the surest evidence first.

    Raise an error if the text is a secret that keyctl does not recognize.
    """
    if is_uuid(text) and text.lower() in live.keys:
        return [live.keys[text.lower()]]

    # The text may be a secret or a Key ID (a credential's user name) whose hash keyctl knows.
    credentials = known_credentials(manifest, prior.state, prior.create_matches)
    matching_uuids = {known.key_uuid for known in credentials if known.is_named_by(text)}
    if matching_uuids:
        return [key for key in live.keys.values() if key.id in matching_uuids]

    if text in manifest.keys:
        # The text names an entry of the manifest. The caller found no such entry in the state, so
        # the text can only mean the existing key that the entry is going to import.
        import_id = manifest.keys[text].import_id
        return [key for key in prior.unmanaged_keys if key.id == import_id]

    # As a last resort, compare the end of the Key ID, which is all that the API shows of it.
    key_id = text.partition(":")[0]  # The text may be `KEYID:SECRET`.
    keys = _find_by_suffix(key_id, live, credentials)
    if not keys and looks_like_secret(text):
        raise KeyctlError(_explain_unknown_secret(credentials))
    return keys


def _explain_unrecorded_handle(declared_key: DesiredKey, prior: PriorState) -> str:
    """Explain that a handle is in the manifest but not in the state, so its key is unknown.

    The message lists the unmanaged live keys that have the declared name. A name does not prove
    that a key belongs to the handle, so the user is told to disable the right key by hand.
    """
    keys_with_same_name = [
        key for key in prior.unmanaged_keys if key.settings.name == declared_key.name
    ]
    if not keys_with_same_name:
        return (
            "no live key has that handle: the state does not record the handle, and no unmanaged "
            f"key is named {quote(declared_key.name)}. If the key that you mean has another name, "
            "disable that key in the console."
        )

    listing = ", ".join(label_key(key) for key in keys_with_same_name)
    return (
        f"{declared_key.handle}: the state does not record this handle, so keyctl cannot prove "
        "that any key belongs to it, and changed nothing. These live keys have the name that the "
        f"manifest declares: {listing}. Disable the leaked key in the console."
    )


def _explain_unknown_secret(credentials: Collection[KnownCredential]) -> str:
    """Tell the user that keyctl does not recognize a secret, and what to give instead."""
    message = (
        "that looks like a secret, but keyctl does not recognize it, so nothing was changed. Its "
        "key may be imported, unmanaged, deleted or in another organization. Give the key's handle "
        "or its Key ID instead, which is usually stored beside the secret."
    )
    # A credential has two halves, the Key ID and the secret. Without a separate hash of each,
    # keyctl cannot recognize a key by its secret. The user may mean such a key, so name them all.
    handles = sorted({known.handle for known in credentials if not known.has_hash_of_each_half})
    if not handles:
        return message
    return f"{message} keyctl cannot find these keys by their secrets: {short_list(handles)}."


def _find_by_suffix(
    text: str, live: LiveOrganization, other_credentials: Collection[KnownCredential]
) -> list[LiveKey]:
    """Find the live keys whose Key ID, the user name of the credential, ends as `text` does.

    The API shows only the end of a Key ID. `text` must be either that suffix or a whole Key ID.
    `other_credentials` are those whose hashes the caller has compared with `text`, without a match.
    """
    keys_with_suffix = [key for key in live.keys.values() if key.suffix == text[-_SUFFIX_LENGTH:]]
    if len(text) == _SUFFIX_LENGTH:
        return keys_with_suffix

    # Any other text must be a whole Key ID. A UUID or a secret could match only by chance.
    if len(text) < _SHORTEST_KEY_ID or is_uuid(text) or looks_like_secret(text):
        return []

    # If keyctl has separate hashes of a key's Key ID and secret, the caller would have recognized
    # that key's Key ID. So `text` is not that key's, even if the suffix is the same.
    ruled_out_uuids = {known.key_uuid for known in other_credentials if known.has_hash_of_each_half}
    return [key for key in keys_with_suffix if key.id not in ruled_out_uuids]
