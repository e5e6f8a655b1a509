"""Recognizes a key by its Key ID or its secret, of which keyctl has only hashes.

The Key ID is the user name of a key's credential. It differs from the key's resource UUID.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

from reconciler.model.credential import fingerprint
from reconciler.model.keys import HashData, HashSummary
from reconciler.model.manifest import Manifest
from reconciler.model.prior import CreateMatch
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
        """Return whether a text is this key's Key ID, its secret, or `KEYID:SECRET`."""
        key_id, _, secret = text.partition(":")
        # `hash_summary` covers the Key ID and the secret together, so it needs both to match.
        if self.hash_summary and HashData.from_credential(key_id, secret).matches(
            self.hash_summary
        ):
            return True
        # Try each side of the colon. Try the whole text too, as a secret may contain a colon.
        return any(self._is_key_id_or_secret(candidate) for candidate in (text, key_id, secret))

    def _is_key_id_or_secret(self, text: str) -> bool:
        """Return whether a text is this key's Key ID or its secret."""
        if fingerprint(text) in self.fingerprints:
            return True
        if self.hash_data is None:
            return False
        # The Key ID and the secret are hashed in the same way, so one hash serves for both.
        text_hash = HashData.from_credential(key_id=text, secret=text).key_id_hash
        return text_hash in (self.hash_data.key_id_hash, self.hash_data.key_secret_hash)


def known_credentials(
    manifest: Manifest, state: State, create_matches: Iterable[CreateMatch] = ()
) -> list[KnownCredential]:
    """Collect the hashes by which keyctl can tell which of its keys a Key ID or secret belongs to.

    This covers current keys, rotated-out keys, and keys whose create was interrupted.
    """
    records = list(state.current_keys().items())
    records += [(create.handle, create.record) for create in state.unfinished_creates()]
    # If the API never answered a create, the state lacks the key's UUID. Take the UUID from the
    # live key that was matched to that create.
    for match in create_matches:
        if match.key and not match.create.record.id:
            records.append((match.create.handle, match.create.record._replace(id=match.key.id)))

    credentials = [
        KnownCredential(handle, record.id, record.fingerprints, record.hash_data_summary)
        for handle, record in records
        if record.id
    ]
    credentials += [
        KnownCredential(handle, old_key.id, old_key.fingerprints, old_key.hash_data_summary)
        for handle, old_key in state.old_keys()
    ]
    return [_with_hash_data(credential, manifest) for credential in credentials]


def _with_hash_data(credential: KnownCredential, manifest: Manifest) -> KnownCredential:
    """Add the `hashData` that a key was created with, if the manifest still has those hashes.

    The state keeps only a summary of the hashes. That is enough to tell which are the right ones.
    """
    if credential.hash_summary is None:
        return credential

    for hash_data in _possible_hash_data(credential.handle, manifest):
        if hash_data.matches(credential.hash_summary):
            return credential._replace(hash_data=hash_data)
    return credential


def _possible_hash_data(handle: str, manifest: Manifest) -> Iterator[HashData]:
    """Yield guesses at the hashes that a key was created with, the likeliest first.

    A manifest's `hashData` holds two hashes: one of the Key ID, and one of the secret. The caller
    checks each guess against the state.
    """
    key = manifest.keys.get(manifest.declared_handle(handle))
    if key and key.hash_data:
        yield key.hash_data

    # The key's entry may be invalid or renamed, so also search the manifest's raw text. Any two
    # hashes in a row may be the pair, and either may come first.
    for first, second in pairwise(_BASE64_SHA256.findall(manifest.text)):
        yield HashData(key_id_hash=first, key_id_suffix="", key_secret_hash=second)
        yield HashData(key_id_hash=second, key_id_suffix="", key_secret_hash=first)
