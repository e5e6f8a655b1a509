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
        # `from_credential` hashes both of its arguments alike, so either result is the text's hash.
        text_hash = HashData.from_credential(key_id=text, secret=text).key_id_hash
        return text_hash in (self.hash_data.key_id_hash, self.hash_data.key_secret_hash)


def known_credentials(
    manifest: Manifest, state: State, create_matches: Iterable[CreateMatch] = ()
) -> list[KnownCredential]:
    """Collect the hashes by which keyctl can tell which of its keys a Key ID or secret belongs to.

    This covers current keys, replaced keys, and keys whose creation was interrupted. Each of
    `create_matches` pairs an interrupted creation with the live key that it seems to have made.
    """
    # Each item is a handle (the name of a manifest entry) and the record of one of its keys.
    handles_and_records = list(state.current_keys().items())
    handles_and_records += [(create.handle, create.record) for create in state.unfinished_creates()]
    # If the API's reply was lost, the saved record has no ID. Take the ID of the live key.
    for match in create_matches:
        if match.key and not match.create.record.id:
            handles_and_records.append(
                (match.create.handle, match.create.record._replace(id=match.key.id))
            )

    credentials = [
        KnownCredential(handle, record.id, record.fingerprints, record.hash_data_summary)
        for handle, record in handles_and_records
        if record.id  # Without an ID, no key is known to exist.
    ]
    credentials += [
        KnownCredential(handle, old_key.id, old_key.fingerprints, old_key.hash_data_summary)
        for handle, old_key in state.old_keys()
    ]
    # If the owner of a key supplied its credential, the manifest may have more of its hashes.
    return [_with_hash_data(credential, manifest) for credential in credentials]


def _with_hash_data(credential: KnownCredential, manifest: Manifest) -> KnownCredential:
    """Add the separate hashes of a key's Key ID and secret, if the manifest still has them.

    The state keeps only `hash_summary`, one hash that is made from that pair. It cannot give the
    pair back, but it can confirm a guess.
    """
    if credential.hash_summary is None:
        return credential  # The key was not created from `hashData` in the manifest.

    for hash_data in _possible_hash_data(credential.handle, manifest):
        if hash_data.matches(credential.hash_summary):
            return credential._replace(hash_data=hash_data)
    return credential


def _possible_hash_data(handle: str, manifest: Manifest) -> Iterator[HashData]:
    """Yield guesses at the `hashData` that a key was created with, the likeliest first.

    `hashData` is a pair of hashes in the manifest: one of the Key ID, and one of the secret.
    `handle` is the name of the key's manifest entry. The caller checks each guess.
    """
    handle_after_rename = manifest.declared_handle(handle)  # This follows any `movedFrom`.
    key = manifest.keys.get(handle_after_rename)
    if key and key.hash_data:
        yield key.hash_data

    # The entry may be invalid, or renamed without `movedFrom`, so also search the raw text. Any two
    # hashes in a row may be the pair, in either order. The state supplies the suffix.
    for first, second in pairwise(_BASE64_SHA256.findall(manifest.text)):
        yield HashData(key_id_hash=first, key_id_suffix="", key_secret_hash=second)
        yield HashData(key_id_hash=second, key_id_suffix="", key_secret_hash=first)
