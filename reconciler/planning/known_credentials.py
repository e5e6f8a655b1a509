"""Recognizes a key by its Key ID or its secret, of which keyctl has only hashes.

The Key ID is the user name of a key's credential. It differs from the key's resource UUID.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

from reconciler.model.credential import fingerprint
from reconciler.model.keys import HashData, HashSummary
from reconciler.model.lifecycle import OldKey
from reconciler.model.manifest import Manifest
from reconciler.model.prior import CreateMatch
from reconciler.model.record import KeyRecord
from reconciler.model.state import State

_BASE64_SHA256 = re.compile(r"[A-Za-z0-9+/]{43}=")


class KnownCredential(NamedTuple):
    """The hashes that keyctl has of one managed key's credential. An imported key has none."""

    handle: str
    key_uuid: str
    fingerprints: tuple[str, ...]  # Of the Key ID and the secret, if keyctl delivered the key.
    hash_summary: HashSummary | None  # For a `hashData` key: one hash of the whole credential.
    hash_data: HashData | None = None  # The hashes of both halves, if the manifest still has them.

    @property
    def has_hash_of_each_half(self) -> bool:
        """Return whether the Key ID alone, or the secret alone, is enough to recognize the key."""
        return bool(self.fingerprints or self.hash_data)

    def is_named_by(self, text: str) -> bool:
        """Return whether a text is this key's Key ID (user name), secret or `KEYID:SECRET`."""
        key_id, _, secret = text.partition(":")
        # `hash_summary` is one hash of the whole credential, so only `KEYID:SECRET` can match it.
        if self.hash_summary and HashData.from_credential(key_id, secret).matches(
            self.hash_summary
        ):
            return True
        # Otherwise, one half is enough. Try the unsplit text too, as a secret may contain a colon.
        return any(self._is_key_id_or_secret(candidate) for candidate in (text, key_id, secret))

    def _is_key_id_or_secret(self, text: str) -> bool:
        """Return whether a text is this key's Key ID (its user name) or its secret.

        keyctl keeps only hashes of them: `fingerprints` if keyctl made the credential, or
        `hash_data` if the key's owner supplied it.
        """
        if fingerprint(text) in self.fingerprints:
            return True
        if self.hash_data is None:
            return False

        # The text could be either half of the credential, so hash it as both.
        hashed_text = HashData.from_credential(key_id=text, secret=text)
        is_key_id = hashed_text.key_id_hash == self.hash_data.key_id_hash
        is_secret = hashed_text.key_secret_hash == self.hash_data.key_secret_hash
        return is_key_id or is_secret


def known_credentials(
    manifest: Manifest, state: State, create_matches: Iterable[CreateMatch] = ()
) -> list[KnownCredential]:
    """Collect the hashes by which keyctl can tell which of its keys a credential belongs to.

    This covers current keys, keys whose creation was interrupted, and replaced (old) keys.
    """
    records = [*state.current_keys().items(), *_half_created_keys(state, create_matches)]
    credentials = [
        _hashes_in_state(handle, record)
        for handle, record in records
        if record.id  # Without an ID, no key is known to exist.
    ]
    credentials += [_hashes_in_state(handle, old_key) for handle, old_key in state.old_keys()]
    return [_with_hashes_from_manifest(credential, manifest) for credential in credentials]


def _hashes_in_state(handle: str, key: KeyRecord | OldKey) -> KnownCredential:
    """Return the hashes that the state has of one key's credential."""
    return KnownCredential(handle, key.id, key.fingerprints, key.hash_data_summary)


def _half_created_keys(
    state: State, create_matches: Iterable[CreateMatch]
) -> list[tuple[str, KeyRecord]]:
    """Return the manifest name and the record of each key that an interrupted run created.

    Each of `create_matches` pairs a create request with the live key that it seems to have made.
    """
    # If the API's reply arrived, the request's record has the key's ID.
    keys = [
        (create.handle, create.record) for create in state.unfinished_creates() if create.record.id
    ]

    # If the reply was lost, take the ID from the matching live key.
    for match in create_matches:
        record = match.create.record
        if match.key and not record.id:
            keys.append((match.create.handle, record._replace(id=match.key.id)))
    return keys


def _with_hashes_from_manifest(credential: KnownCredential, manifest: Manifest) -> KnownCredential:
    """Add a credential's two hashes, of its user name and its secret, if the manifest has them.

    With those, keyctl can recognize the key from the user name alone or the secret alone.
    """
    if credential.hash_summary is None:
        return credential  # This key's credential did not come from the manifest.

    # The state keeps only a summary (a hash) of the pair, so try each pair against the summary.
    for pair in _hash_pairs_in_manifest(credential.handle, manifest):
        if pair.matches(credential.hash_summary):
            return credential._replace(hash_data=pair)
    return credential


def _hash_pairs_in_manifest(handle: str, manifest: Manifest) -> Iterator[HashData]:
    """Yield each pair of hashes in the manifest that may be a key's `hashData`, likeliest first.

    `hashData` has one hash of the key's user name (its Key ID), and one of its secret. `handle` is
    the name of the key's manifest entry.
    """
    handle_after_rename = manifest.declared_handle(handle)  # This follows any `movedFrom`.
    entry = manifest.keys.get(handle_after_rename)
    if entry and entry.hash_data:
        yield entry.hash_data

    # The entry may be invalid, or renamed without `movedFrom`, so also search the raw text. Any two
    # hashes in a row may be the pair, in either order. `key_id_suffix` is only a label.
    for first, second in pairwise(_BASE64_SHA256.findall(manifest.text)):
        yield HashData(key_id_hash=first, key_id_suffix="", key_secret_hash=second)
        yield HashData(key_id_hash=second, key_id_suffix="", key_secret_hash=first)
