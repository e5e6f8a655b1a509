"""The keyrings as the state document stores them, with each part's encoder beside its decoder.

The document has no section for a keyring. It files each handle's parts under `keys`, `pending`,
`unanswered`, `oldKeys` and `causes`.
"""

from collections import defaultdict

from reconciler.core.clock import format_duration, format_time, parse_duration, parse_time
from reconciler.model.keys import (
    HashSummary,
    Json,
    Settings,
    format_optional_time,
    parse_optional_time,
)
from reconciler.model.lifecycle import Cause, Keyring, OldKey, Phase, Stage, UnfinishedCreate
from reconciler.model.state import State
from reconciler.state.records import decode_record, encode_record


def encode_keyring_sections(state: State) -> Json:
    """Encode the sections of the state file that track keys being created or replaced."""
    # The attempts to create a key that are still under way.
    pending = {handle: _encode_create(create) for handle, create in state.pending_creates().items()}

    # The attempts that keyctl gave up on because the API never replied.
    creates = sorted(state.unfinished_creates(), key=UnfinishedCreate.sort_key)
    unanswered = [_encode_create(create) for create in creates if create.stage is Stage.UNANSWERED]

    # The replaced keys that still exist.
    old_keys = {
        old_key.id: _encode_old_key(handle, old_key) for handle, old_key in state.old_keys()
    }

    # The reason why each new key is being made.
    causes = {handle: state[handle].cause for handle in state.handles() if state[handle].cause}
    return {"pending": pending, "unanswered": unanswered, "oldKeys": old_keys, "causes": causes}


def decode_keyrings(document: Json) -> dict[str, Keyring]:
    """Read the keys in a state file, and group them by handle, which is a name in the manifest.

    A handle's group is its keyring: the current key, the unfinished attempts to create a key, and
    the replaced keys that still exist.
    """
    creates = _decode_creates_by_handle(document)
    old_keys = _decode_old_keys_by_handle(document)
    current_keys = {handle: decode_record(data) for handle, data in document["keys"].items()}
    # A cause is the reason why a handle is getting a new key.
    causes = {handle: Cause(cause) for handle, cause in document.get("causes", {}).items()}

    keyrings = {}
    for handle in sorted(current_keys.keys() | creates.keys() | old_keys.keys()):
        keyrings[handle] = Keyring(
            current=current_keys.get(handle),
            unfinished_creates=tuple(creates.get(handle, ())),
            old_keys=tuple(old_keys.get(handle, ())),
            cause=causes.get(handle),
        )
    return keyrings


def _decode_creates_by_handle(document: Json) -> dict[str, list[UnfinishedCreate]]:
    """Read the unfinished attempts to create a key from a state file, by handle and oldest first.

    A `pending` attempt is still under way. keyctl has given up on an `unanswered` attempt, because
    the API never replied.
    """
    pending = document.get("pending", {})
    for handle, data in pending.items():
        if data["handle"] != handle:
            raise ValueError("an entry of `pending` is filed under the wrong handle")

    creates = [_decode_create(data, _decode_pending_stage(data)) for data in pending.values()]
    for data in document.get("unanswered", ()):
        creates.append(_decode_create(data, Stage.UNANSWERED))

    creates_by_handle = defaultdict(list)
    for create in sorted(creates, key=UnfinishedCreate.sort_key):
        creates_by_handle[create.handle].append(create)
    return creates_by_handle


def _encode_create(create: UnfinishedCreate) -> Json:
    """Return the JSON object that the state stores for an unfinished attempt to create a key.

    If the run is interrupted, the next run uses this record to find the key that was created.
    """
    data: Json = {
        "token": create.token,  # A random value that tells one attempt from another.
        "handle": create.handle,
        "key": encode_record(create.record),
        "at": format_time(create.started_at),
        # Similar keys that are known not to come from this attempt, so the next run ignores them.
        "known": sorted(create.unrelated_key_ids),
        "overlap": format_duration(create.overlap),  # How long the replaced key keeps working.
        "delivering": create.stage is Stage.DELIVERING,
    }
    if create.revoked:
        # The user has asked to replace the key since this attempt began, so any key that the
        # attempt created must be deleted.
        data["revoked"] = True
    return data


def _decode_create(data: Json, stage: Stage) -> UnfinishedCreate:
    return UnfinishedCreate(
        token=data["token"],
        handle=data["handle"],
        record=decode_record(data["key"]),
        started_at=parse_time(data["at"]),
        unrelated_key_ids=frozenset(data["known"]),
        overlap=parse_duration(data["overlap"]),
        stage=stage,
        revoked=data.get("revoked", False),
    )


def _decode_pending_stage(data: Json) -> Stage:
    """Work out from its stored JSON how far an attempt to create a key has come."""
    if data["delivering"]:
        return Stage.DELIVERING  # keyctl has begun to store the new key's secret.
    if "id" in data["key"]:
        return Stage.CREATED  # The key exists, since it has an ID.
    return Stage.SENT  # The request may have been sent, but no key is known yet.


def _decode_old_keys_by_handle(document: Json) -> dict[str, list[OldKey]]:
    """Read a state document's old keys, sorted by ID for each handle."""
    old_keys_by_handle = defaultdict(list)
    for key_id, data in sorted(document.get("oldKeys", {}).items()):
        old_keys_by_handle[data["handle"]].append(_decode_old_key(key_id, data))
    return old_keys_by_handle


def _encode_old_key(handle: str, old_key: OldKey) -> Json:
    """Return the JSON object that the state file stores for a replaced key that still exists."""
    data = {
        "handle": handle,
        **old_key.settings.to_json(),
        # The overlap is the time for which the old key keeps working beside the new key.
        "since": format_time(old_key.overlap_start),
        "until": format_optional_time(old_key.overlap_end),
    }
    for name, value in _optional_fields_of_old_key(old_key).items():
        if value:
            data[name] = value
    return data


def _optional_fields_of_old_key(old_key: OldKey) -> Json:
    """Return the JSON fields of a replaced key that the state file stores only if they are set."""
    return {
        # keyctl itself logs in with the old key, and keeps it until a run has used the new key.
        "awaitsSuccessor": old_key.phase is Phase.AWAITING_SUCCESSOR,
        # The file with the new key's secret has not reached the main branch yet.
        "awaitsMerge": old_key.phase is Phase.AWAITING_MERGE,
        # If the old key's own creation was interrupted: how much of its secret's delivery was done.
        "unfinished": encode_record(old_key.create_record) if old_key.create_record else None,
        "hashData": old_key.hash_data_summary._asdict() if old_key.hash_data_summary else None,
        "cause": old_key.cause,
        # From this time on, keyctl ends the old key as soon as nobody uses the key.
        "earliest": format_optional_time(old_key.earliest_end),
        "fingerprints": old_key.fingerprints,
        "mayBeBound": old_key.may_be_bound,  # A Query API endpoint may list the key.
    }


def _decode_old_key(key_id: str, data: Json) -> OldKey:
    """Build an old key from the JSON object that the state stores for it."""
    return OldKey(
        id=key_id,
        overlap_start=parse_time(data["since"]),
        overlap_end=parse_optional_time(data["until"]),
        phase=_decode_phase(data),
        settings=Settings.from_json(data),
        create_record=decode_record(data["unfinished"]) if "unfinished" in data else None,
        hash_data_summary=HashSummary(**data["hashData"]) if "hashData" in data else None,
        cause=Cause(data["cause"]) if "cause" in data else None,
        earliest_end=parse_optional_time(data.get("earliest")),
        fingerprints=tuple(data.get("fingerprints", ())),
        may_be_bound=data.get("mayBeBound", False),
    )


def _decode_phase(data: Json) -> Phase:
    """Work out from an old key's stored JSON what must happen before keyctl deletes the key."""
    if data["until"]:
        return Phase.RETIRING  # keyctl waits for the time in `until`.
    if data.get("awaitsMerge"):
        return Phase.AWAITING_MERGE  # The file with the new key's secret is not merged yet.
    if data.get("awaitsSuccessor"):
        # keyctl itself signs in with this key, so a run must first sign in with the new key.
        return Phase.AWAITING_SUCCESSOR
    return Phase.STANDBY  # The key may be in use, so a new key's secret must first be stored.
