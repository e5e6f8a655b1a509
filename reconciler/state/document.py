"""Reading and writing the state as JSON, sorted and indented so that it diffs well in Git.

This module handles the document as a whole. `keyrings` handles the sections for unfinished creates
and old keys, and `records` handles a single key's record.
"""

import json
import re
from collections.abc import Mapping
from typing import NamedTuple

from reconciler.core.errors import KeyctlError
from reconciler.core.text import sanitize
from reconciler.model.keys import HashSummary, Json
from reconciler.model.record import KeyRecord
from reconciler.model.state import VERSION, State
from reconciler.state.keyrings import decode_keyrings, encode_keyring_sections
from reconciler.state.records import decode_record, encode_record
from reconciler.system.schema_files import first_fault

_INDENT = "  "


def decode(data: bytes | None, state_label: str) -> State:
    """Read a state document, or raise a KeyctlError that says why it cannot be used.

    `data` is None if nothing has been stored yet. `state_label` names the store in error messages.
    """
    if data is None:
        return State()

    _reject_conflict_markers(data, state_label)
    try:
        document = json.loads(data, object_pairs_hook=_dict_without_repeats)
        _reject_newer_version(document, state_label)
        schema_error = first_fault("state", document)
        if schema_error:
            raise ValueError(schema_error)
        return _decode_state(document)
    except (ValueError, RecursionError) as error:
        raise _unusable_state(
            state_label, problem=f"is corrupt: {error}", remedy="Restore it from Git or a backup."
        ) from None


def _reject_conflict_markers(data: bytes, state_label: str) -> None:
    """Raise an error if a Git merge has left conflict markers in the state."""
    marker = re.search(rb"^(<{7}|={7}|>{7})", data, re.MULTILINE)
    if marker is None:
        return

    line_number = data.count(b"\n", 0, marker.start()) + 1
    raise _unusable_state(
        state_label,
        problem=f"has Git merge-conflict markers at line {line_number}",
        remedy="Finish the merge, keeping the keys of both sides and the higher `serial`.",
    )


def _reject_newer_version(document: object, state_label: str) -> None:
    """Raise an error if the state is in a newer format than this keyctl can read."""
    if not isinstance(document, dict):
        return  # The schema check reports this.

    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise _unusable_state(
            state_label,
            problem=f"has version {version}, newer than this keyctl reads",
            remedy="Upgrade keyctl.",
        )


def _unusable_state(state_label: str, *, problem: str, remedy: str) -> KeyctlError:
    return KeyctlError(
        f"the state {state_label} {sanitize(problem)}. {remedy} keyctl left the state untouched."
    )


def _dict_without_repeats(pairs: list[tuple[str, object]]) -> Json:
    """Build a JSON object, raising ValueError for a repeated name instead of losing a value."""
    members: Json = {}
    for name, value in pairs:
        if name in members:
            raise ValueError(f"{name[:60]!r} appears twice")
        members[name] = value
    return members


def _decode_state(document: Json) -> State:
    """Build the state from a parsed state file that has passed the schema check."""
    keyrings = decode_keyrings(document)
    # The hashes of credentials that someone has revoked.
    revoked_hashes = [_decode_revoked_hash(text) for text in document.get("revoked", ())]
    # Earlier keys whose credential is still in a secret store.
    leftovers = [decode_record(data) for data in document.get("leftovers", ())]
    # For each pull request, the reviewed changes that have yet to be applied.
    approvals = document.get("approvals", ())
    state = State(
        organization_id=document["organizationId"],
        serial=document["serial"],
        _keyrings=keyrings,
        revoked_hashes=frozenset(revoked_hashes),
        leftovers=tuple(leftovers),
        approvals={approval["pullRequest"]: tuple(approval["due"]) for approval in approvals},
        applied_with_key_id=document.get("appliedWith"),
        version=document["version"],
    )

    # The schema cannot check that each key ID appears only once.
    recorded_id_count = sum(len(keyring.key_ids) for keyring in keyrings.values())
    distinct_id_count = len(state.handles_by_key_id())
    if distinct_id_count != recorded_id_count:
        raise ValueError("one key is recorded twice")
    return state


def _encode_state_without_keys(state: State) -> Json:
    """Encode the state as JSON, except for the `keys` section, which is encoded separately.

    Optional sections are left out if they are empty.
    """
    document: Json = {
        "version": state.version,
        "serial": state.serial,
        "organizationId": state.organization_id,
    }
    optional_sections = {
        **encode_keyring_sections(state),
        "revoked": sorted(_encode_revoked_hash(summary) for summary in state.revoked_hashes),
        # Earlier keys whose credential is still in a secret store.
        "leftovers": [encode_record(record) for record in state.leftovers],
        # For each pull request, the hashes of the reviewed changes that have yet to be applied.
        "approvals": [
            {"pullRequest": pull_request, "due": digests}
            for pull_request, digests in state.approvals.items()
        ],
        "appliedWith": state.applied_with_key_id,  # The key that keyctl last made changes with.
    }
    for name, section in optional_sections.items():
        if section:
            document[name] = section
    return document


def _encode_revoked_hash(summary: HashSummary) -> str:
    """Write a revoked `hashData` as its fingerprint, followed by its suffix if that is known."""
    return f"{summary.fingerprint} {summary.suffix}".rstrip()


def _decode_revoked_hash(text: str) -> HashSummary:
    fingerprint, _, suffix = text.partition(" ")
    return HashSummary(suffix, fingerprint)


def encode(state: State) -> bytes:
    """Return the state's document. To save a state many times, use one `Encoder` instead."""
    return Encoder().encode(state)


class _CachedRecord(NamedTuple):
    """A key's record, and the JSON text that it was encoded as."""

    record: KeyRecord
    text: str


class Encoder:
    """Encodes a state again and again, at little cost for the keys that have not changed."""

    def __init__(self) -> None:
        self._cache_by_handle: dict[str, _CachedRecord] = {}

    def encode(self, state: State) -> bytes:
        """Return the state's JSON document.

        The text is joined from pieces, so that the cached text of each unchanged key is reused.
        """
        section_texts = {"keys": self._format_keys(state.current_keys())}
        for name, section in _encode_state_without_keys(state).items():
            section_texts[name] = _format_value(section, depth=1)

        text = _format_object(section_texts, depth=0) + "\n"
        return text.encode()

    def _format_keys(self, current_keys: Mapping[str, KeyRecord]) -> str:
        """Return the JSON text of the `keys` section, encoding only the records that changed."""
        record_texts = {}
        for handle, record in current_keys.items():
            cached = self._cache_by_handle.get(handle)
            # Records are immutable, so the very same object still has the same text.
            if cached is None or cached.record is not record:
                cached = _CachedRecord(record, _format_value(encode_record(record), depth=2))
                self._cache_by_handle[handle] = cached
            record_texts[handle] = cached.text
        return _format_object(record_texts, depth=1)


def _format_value(value: object, depth: int) -> str:
    """Return a value's JSON text, indented to stand `depth` levels deep in a document."""
    text = json.dumps(value, indent=_INDENT, sort_keys=True)
    return text.replace("\n", "\n" + _INDENT * depth)


def _format_object(member_texts: Mapping[str, str], depth: int) -> str:
    """Join members that are already JSON text into a sorted object, `depth` levels deep."""
    if not member_texts:
        return "{}"

    margin = _INDENT * depth
    lines = []
    for name, text in sorted(member_texts.items()):
        lines.append(f"{margin}{_INDENT}{json.dumps(name)}: {text}")
    return "{\n" + ",\n".join(lines) + "\n" + margin + "}"
