"""Finds a key by what an alert gives: its handle, its resource UUID or its Key ID."""

import re
from typing import NamedTuple

from reconciler.core.errors import KeyctlError
from reconciler.core.text import did_you_mean, quote
from reconciler.model.credential import fingerprint
from reconciler.model.keys import HashData, LiveKey, LiveOrganization
from reconciler.model.manifest import Manifest
from reconciler.model.prior import PriorState
from reconciler.model.references import is_uuid

# The API's secrets are about twice as long as its Key IDs. A colon joins the two.
_SECRET = re.compile(r"[A-Za-z0-9]{33,}|.*:.*")
_SUFFIX = 4


class NamedKey(NamedTuple):
    handle: str
    old_key: str | None = None  # Set where only that old key was named.


def live_keys_of(handle: str, prior: PriorState, live: LiveOrganization) -> list[LiveKey]:
    """Every live key of the handle, the current one first."""
    claimed = (claim.key.id for claim in prior.create_matches_for(handle) if claim.key)
    return [
        live.keys[i] for i in dict.fromkeys((*prior[handle].key_ids, *claimed)) if i in live.keys
    ]


def find_key(text: str, manifest: Manifest, prior: PriorState, live: LiveOrganization) -> NamedKey:
    """It never guesses between two. No error repeats `text`, which may be a secret."""
    owners = {key.id: h for h in prior.state.handles() for key in live_keys_of(h, prior, live)}
    source = manifest.keys[text].moved_from if text in manifest.keys else None
    if handle := next((h for h in (text, source) if h in prior.state.handles()), None):
        return NamedKey(handle)
    matches = _matches(text, manifest, prior, live)
    named = "; ".join(
        f"{owners.get(key.id, 'unmanaged')}: {quote(key.settings.name)}, key {key.id}"
        for key in matches
    )
    if len(matches) > 1:
        raise KeyctlError(f"that fits several keys: {named}. Name one by its resource UUID.")
    if not matches:
        raise KeyctlError(
            "no live key has that handle, Key ID or resource UUID. It may be deleted already, or "
            f"belong to another organization.{did_you_mean(text, prior.state.handles())}"
        )
    if (handle := owners.get(matches[0].id)) is None:
        raise KeyctlError(
            f"that key is {named}. keyctl leaves it alone: disable it in the console."
        )
    return NamedKey(handle, matches[0].id if prior[handle].old_key(matches[0].id) else None)


def _matches(
    text: str, manifest: Manifest, prior: PriorState, live: LiveOrganization
) -> list[LiveKey]:
    if is_uuid(text) and text.lower() in live.keys:
        return [live.keys[text.lower()]]
    state, hashes = prior.state, HashData.from_credential(text, text)
    records = (*state.current_keys().values(), *(i.record for i in state.unfinished_creates()))
    known = {record.id: record.fingerprints for record in records if record.fingerprints}
    known |= {old.id: old.fingerprints for _, old in state.old_keys() if old.fingerprints}
    by_id = {key_id for key_id, prints in known.items() if prints[0] == fingerprint(text)}
    is_secret = any(prints[-1] == fingerprint(text) for prints in known.values())
    for handle, record in state.current_keys().items():
        key = manifest.keys.get(manifest.declared_handle(handle))
        if (
            key
            and key.hash_data
            and record.hash_summary
            and key.hash_data.matches(record.hash_summary)
        ):
            known[record.id] = ()
            by_id |= {record.id} if key.hash_data.key_id_hash == hashes.key_id_hash else set()
            is_secret |= key.hash_data.key_secret_hash == hashes.key_secret_hash
    if by_id:
        return [live.keys[key_id] for key_id in by_id if key_id in live.keys]
    if is_secret or _SECRET.fullmatch(text):
        raise KeyctlError(
            "that looks like a key's secret, which keyctl never takes. Give its Key ID, and clear "
            "the secret from your shell's history or this job's log."
        )
    if text in manifest.keys:  # A handle that is not applied yet.
        return [key for key in prior.unmanaged_keys if key.id == manifest.keys[text].import_id]
    is_suffix = len(text) == _SUFFIX  # As the console shows it.
    return [
        key
        for key in live.keys.values()
        if key.suffix == text[-_SUFFIX:]
        and (is_suffix or (key.id not in known and len(text) >= 16 and not is_uuid(text)))
    ]
