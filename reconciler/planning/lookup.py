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
    """Return the existing keys of the manifest entry named `handle`, with its current key first."""
    key_ids = list(prior[handle].key_ids)  # This list begins with the current key.

    # An interrupted run may have created a key without saving its ID. If keyctl has recognized that
    # key in the API's list, it is `attempt.key`.
    interrupted_attempts = prior.create_matches_for(handle)
    key_ids += [attempt.key.id for attempt in interrupted_attempts if attempt.key]

    unique_ids = dict.fromkeys(key_ids)
    return [live.keys[key_id] for key_id in unique_ids if key_id in live.keys]


def find_key(text: str, manifest: Manifest, prior: PriorState, live: LiveOrganization) -> NamedKey:
    """Find the key that a user means by its handle (its name in the manifest), UUID or credential.

    Raise an error unless exactly one key fits, and keyctl manages that key. No error repeats
    `text`, which may be a secret.
    """
    handle_in_state = _recorded_handle(text, manifest, prior.state)
    if handle_in_state:
        return NamedKey(handle_in_state)

    keys = _find_live_keys(text=text, manifest=manifest, prior=prior, live=live)
    if not keys:
        raise KeyctlError(_explain_no_match(text, manifest, prior))

    handle = _require_one_managed_key(keys, prior, live)
    key_uuid = keys[0].id
    was_replaced_by_rotation = prior[handle].old_key(key_uuid) is not None
    if was_replaced_by_rotation:
        return NamedKey(handle, old_key=key_uuid)  # The user means this key, not its successor.
    return NamedKey(handle)


def _explain_no_match(text: str, manifest: Manifest, prior: PriorState) -> str:
    """Tell the user that no existing key fits the text by which they named a key."""
    if text in manifest.keys:
        return _explain_unrecorded_handle(manifest.keys[text], prior)

    suggestion = manifest.suggest_handle(text, prior.state.handles())
    return (
        "no live key has that handle, Key ID, secret or resource UUID. The key may be deleted "
        f"already, or belong to another organization.{suggestion}"
    )


def _require_one_managed_key(keys: list[LiveKey], prior: PriorState, live: LiveOrganization) -> str:
    """Return the handle (the name in the manifest) of the only key that fits the user's input.

    Raise an error if `keys` has several keys, or a key that keyctl does not manage.
    """
    handles_by_uuid = _handles_of_live_keys(prior, live)
    listing = "; ".join(_describe_key(key, handles_by_uuid.get(key.id)) for key in keys)
    if len(keys) > 1:
        raise KeyctlError(
            f"several keys match what you gave: {listing}. Name the key that you mean by its "
            "resource UUID."
        )

    handle = handles_by_uuid.get(keys[0].id)
    if handle is None:
        raise KeyctlError(
            f"that key is {listing}. keyctl does not change a key that it does not manage, so "
            "disable the key in the console."
        )
    return handle


def find_handle_in_state(text: str, manifest: Manifest, state: State) -> str | None:
    """Work out which key a user means, without calling the API, and return the key's handle.

    `text` may be a handle (the key's name in the manifest), the key's ID (a UUID), or the user name
    or secret of its credential. Return None if the state cannot tell.
    """
    recorded_handle = _recorded_handle(text, manifest, state)
    if recorded_handle:
        return recorded_handle

    if is_uuid(text):
        return state.handles_by_key_id().get(text.lower())

    # A credential is recognized by its hash. keyctl has no hashes of an imported key.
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
    """Return the existing keys that a user may mean by `text`, trying the surest evidence first."""
    # The text may be a key's UUID.
    if is_uuid(text) and text.lower() in live.keys:
        return [live.keys[text.lower()]]

    # It may be a key's user name or secret. keyctl recognizes those by their hashes.
    known_hashes = known_credentials(manifest, prior.state, prior.create_matches)
    matching_uuids = {known.key_uuid for known in known_hashes if known.is_named_by(text)}
    if matching_uuids:
        return [key for key in live.keys.values() if key.id in matching_uuids]

    # It may name a manifest entry that is going to import a key.
    if text in manifest.keys:
        uuid_to_import = manifest.keys[text].import_id
        return [key for key in prior.unmanaged_keys if key.id == uuid_to_import]

    return _guess_from_end_of_user_name(text, known_hashes, live)


def _guess_from_end_of_user_name(
    text: str, known_hashes: Collection[KnownCredential], live: LiveOrganization
) -> list[LiveKey]:
    """Return the keys that a user may mean by `text`, judging by its last few characters.

    Say a user pastes a leaked credential that matches none of keyctl's saved hashes. The only clue
    left is the end of its user name (the Key ID), which the API shows.
    """
    user_name = text.partition(":")[0]  # The text may be `USER:SECRET`.
    # A key whose user name has a saved hash would have matched already, so rule such keys out.
    ruled_out_uuids = _keys_recognizable_by_hash(known_hashes)
    keys = _find_by_suffix(user_name, live, ruled_out_uuids=ruled_out_uuids)
    if not keys and looks_like_secret(text):
        # The API shows nothing of a secret, so ask for the user name instead.
        raise KeyctlError(_explain_unknown_secret(known_hashes))
    return keys


def _keys_recognizable_by_hash(credentials: Collection[KnownCredential]) -> set[str]:
    """Return the UUIDs of the keys that keyctl can recognize by a hash of the user name alone."""
    return {known.key_uuid for known in credentials if known.has_hash_of_each_half}


def _explain_unrecorded_handle(declared_key: DesiredKey, prior: PriorState) -> str:
    """Tell a user who wants to stop a leaked key that keyctl's state has no record of that key.

    The user gave a handle, which is the name of an entry in the manifest. A live key with the same
    `name` may be someone else's, so the message asks the user to disable the right key by hand.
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
    text: str, live: LiveOrganization, *, ruled_out_uuids: Collection[str]
) -> list[LiveKey]:
    """Find the keys whose user name ends as `text` does. The API shows only that suffix.

    `text` may be just the suffix, or a whole user name. `ruled_out_uuids` are the keys whose whole
    user name is known to differ from `text`.
    """
    keys_with_suffix = [key for key in live.keys.values() if key.suffix == text[-_SUFFIX_LENGTH:]]
    is_only_suffix = len(text) == _SUFFIX_LENGTH
    if is_only_suffix:
        return keys_with_suffix

    if not _looks_like_user_name(text):
        return []  # Any match would be by chance.
    return [key for key in keys_with_suffix if key.id not in ruled_out_uuids]


def _looks_like_user_name(text: str) -> bool:
    """Return whether a text could be the whole user name (the Key ID) of a credential."""
    return len(text) >= _SHORTEST_KEY_ID and not is_uuid(text) and not looks_like_secret(text)
