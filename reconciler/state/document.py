"""The state as JSON: sorted and indented, so that it diffs well in Git."""

import json
import re
from collections import defaultdict
from collections.abc import Iterable

from reconciler.core.clock import format_duration, format_time, parse_duration, parse_time
from reconciler.core.errors import KeyctlError
from reconciler.core.text import sanitize
from reconciler.model.keys import (
    HashSummary,
    Json,
    Settings,
    format_optional_time,
    parse_optional_time,
)
from reconciler.model.lifecycle import Cause, Keyring, OldKey, Phase, Stage, UnfinishedCreate
from reconciler.model.record import KeyRecord
from reconciler.model.state import VERSION, State
from reconciler.state.records import decode_record, encode_record
from reconciler.system.schema_files import first_fault


def decode(data: bytes | None, where: str) -> State:
    if data is None:
        return State()

    def refuse(cause: str, remedy: str = "Restore it from Git or a backup.") -> KeyctlError:
        return KeyctlError(f"the state {where} {sanitize(cause)}. {remedy} It was left untouched.")

    if marker := re.search(rb"^(<{7}|={7}|>{7})", data, re.MULTILINE):
        line = data.count(b"\n", 0, marker.start()) + 1
        raise refuse(
            f"has Git merge-conflict markers at line {line}",
            "Finish the merge, keeping the keys of both sides and the higher serial.",
        )
    try:
        document = json.loads(data, object_pairs_hook=_without_repeats)
        version = document.get("version") if isinstance(document, dict) else None
        if isinstance(version, int) and version > VERSION:
            raise refuse(f"has version {version}, newer than this keyctl reads", "Upgrade keyctl.")
        if fault := first_fault("state", document):
            raise ValueError(fault)
        return _state(document)
    except (ValueError, RecursionError) as error:
        raise refuse(f"is corrupt: {error}") from None


def _without_repeats(pairs: list[tuple[str, object]]) -> Json:
    found: Json = {}
    for name, value in pairs:
        if name in found:
            raise ValueError(f"{name[:60]!r} appears twice")
        found[name] = value
    return found


def _state(document: Json) -> State:
    pending = document.get("pending", {})
    if any(handle != data["handle"] for handle, data in pending.items()):
        raise ValueError("a pending create is filed under another handle")
    intents = [_intent(data, None) for data in pending.values()]
    intents += [_intent(data, Stage.UNANSWERED) for data in document.get("unanswered", ())]
    creates, old = defaultdict(list), defaultdict(list)
    for intent in sorted(intents, key=UnfinishedCreate.sort_key):
        creates[intent.handle].append(intent)
    for key_id, data in sorted(document.get("oldKeys", {}).items()):
        old[data["handle"]].append(_old_key(key_id, data))
    current = {handle: decode_record(data) for handle, data in document["keys"].items()}
    causes = {handle: Cause(cause) for handle, cause in document.get("causes", {}).items()}
    rings = {
        handle: Keyring(
            current.get(handle), tuple(creates[handle]), tuple(old[handle]), causes.get(handle)
        )
        for handle in sorted({*current, *creates, *old})
    }
    state = State(document["organizationId"], document["serial"], rings)
    state.version = document["version"]
    state.revoked_hashes = frozenset(map(_revoked_mark, document.get("revoked", ())))
    state.leftovers = tuple(map(decode_record, document.get("leftovers", ())))
    state.approvals = {a["pullRequest"]: tuple(a["due"]) for a in document.get("approvals", ())}
    state.applied_with_key_id = document.get("appliedWith")
    if len(state.handles_by_key_id()) != sum(len(ring.key_ids) for ring in rings.values()):
        raise ValueError("one key ID is recorded twice")
    return state


def _revoked_mark(text: str) -> HashSummary:
    fingerprint, _, suffix = text.partition(" ")
    return HashSummary(suffix, fingerprint)


def _intent(data: Json, stage: Stage | None) -> UnfinishedCreate:
    undelivered = Stage.CREATED if "id" in data["key"] else Stage.SENT
    return UnfinishedCreate(
        data["token"],
        data["handle"],
        decode_record(data["key"]),
        parse_time(data["at"]),
        frozenset(data["known"]),
        parse_duration(data["overlap"]),
        stage or (Stage.DELIVERING if data["delivering"] else undelivered),
        data.get("revoked", False),
    )


def _intent_json(intent: UnfinishedCreate) -> Json:
    return {
        "token": intent.token,
        "handle": intent.handle,
        "key": encode_record(intent.record),
        "at": format_time(intent.started_at),
        "known": sorted(intent.unrelated_key_ids),
        "overlap": format_duration(intent.overlap),
        "delivering": intent.stage is Stage.DELIVERING,
        **({"revoked": True} if intent.revoked else {}),
    }


def _old_key(key_id: str, data: Json) -> OldKey:
    since, until = parse_time(data["since"]), parse_optional_time(data["until"])
    endless = Phase.AWAITING_SUCCESSOR if data.get("awaitsSuccessor") else Phase.STANDBY
    endless = Phase.AWAITING_MERGE if data.get("awaitsMerge") else endless
    phase = Phase.RETIRING if until else endless
    return OldKey(
        key_id,
        Settings.from_json(data),
        phase,
        since,
        until,
        create_record=decode_record(data["unfinished"]) if "unfinished" in data else None,
        hash_summary=HashSummary(**data["hashData"]) if "hashData" in data else None,
        cause=Cause(data["cause"]) if "cause" in data else None,
        earliest_end=parse_optional_time(data.get("earliest")),
        fingerprints=tuple(data.get("fingerprints", ())),
        may_be_bound=data.get("mayBeBound", False),
    )


def _old_key_json(handle: str, old: OldKey) -> Json:
    times = {
        "since": format_time(old.overlap_start),
        "until": format_optional_time(old.overlap_end),
    }
    optional = {
        "awaitsSuccessor": old.phase is Phase.AWAITING_SUCCESSOR,
        "awaitsMerge": old.phase is Phase.AWAITING_MERGE,
        "unfinished": old.create_record and encode_record(old.create_record),
        "hashData": old.hash_summary and old.hash_summary._asdict(),
        "cause": old.cause,
        "earliest": format_optional_time(old.earliest_end),
        "fingerprints": old.fingerprints,
        "mayBeBound": old.may_be_bound,
    }
    known = {name: value for name, value in optional.items() if value}
    return {"handle": handle, **old.settings.to_json(), **times, **known}


def _indented(value: object, depth: int) -> str:
    return json.dumps(value, indent=2, sort_keys=True).replace("\n", "\n" + "  " * depth)


def _object(members: Iterable[tuple[str, str]], depth: int) -> str:
    pad = "\n" + "  " * depth
    lines = [f"{pad}  {json.dumps(name)}: {value}" for name, value in sorted(members)]
    return "{" + ",".join(lines) + pad + "}" if lines else "{}"


class Encoder:
    """Remembers each record's text, so that a save costs little for the keys it leaves alone."""

    def __init__(self) -> None:
        self._texts: dict[str, tuple[KeyRecord, str]] = {}

    def encode(self, state: State) -> bytes:
        current = state.current_keys()
        unanswered = (i for i in state.unfinished_creates() if i.stage is Stage.UNANSWERED)
        for handle, record in current.items():
            if handle not in self._texts or self._texts[handle][0] is not record:
                self._texts[handle] = (record, _indented(encode_record(record), 2))
        causing = (handle for handle in state.handles() if state[handle].cause)
        optional: Json = {
            "pending": {
                handle: _intent_json(intent) for handle, intent in state.pending_creates().items()
            },
            "unanswered": [
                _intent_json(intent) for intent in sorted(unanswered, key=UnfinishedCreate.sort_key)
            ],
            "appliedWith": state.applied_with_key_id,
            "leftovers": [encode_record(record) for record in state.leftovers],
            "approvals": [{"pullRequest": n, "due": due} for n, due in state.approvals.items()],
            "causes": {handle: state[handle].cause for handle in causing},
            "revoked": sorted(f"{m.fingerprint} {m.suffix}".rstrip() for m in state.revoked_hashes),
            "oldKeys": {old.id: _old_key_json(handle, old) for handle, old in state.old_keys()},
        }
        plain: Json = {
            "version": state.version,
            "serial": state.serial,
            "organizationId": state.organization_id,
        }
        plain.update((name, value) for name, value in optional.items() if value)
        keys = _object(((handle, self._texts[handle][1]) for handle in current), 1)
        members = [(name, _indented(value, 1)) for name, value in plain.items()]
        return (_object([*members, ("keys", keys)], 0) + "\n").encode()


def encode(state: State) -> bytes:
    return Encoder().encode(state)
