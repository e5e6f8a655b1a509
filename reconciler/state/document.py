"""The state as JSON: sorted and indented, so that it diffs well in Git."""

import json
import re
from collections.abc import Iterable

from reconciler.clock import format_duration, format_time, parse_duration, parse_time
from reconciler.errors import KeyctlError
from reconciler.model.keys import Json, Settings, json_time, time_json
from reconciler.model.state import Intent, OldKey, Record, State
from reconciler.schema_files import first_fault
from reconciler.text import inert

VERSION = 1


def decode(data: bytes | None, where: str) -> State:
    if data is None:
        return State()

    def refuse(cause: str, remedy: str = "Restore it from Git or a backup.") -> KeyctlError:
        return KeyctlError(f"the state {where} {inert(cause)}. {remedy} It was left untouched.")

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
    state = State(
        document["organizationId"],
        document["serial"],
        {handle: Record.from_json(data) for handle, data in document["keys"].items()},
        {handle: _intent(data) for handle, data in document.get("pending", {}).items()},
        [_intent(data) for data in document.get("unanswered", ())],
        {key_id: _old_key(data) for key_id, data in document.get("oldKeys", {}).items()},
    )
    made = sum(bool(intent.record.id) for intent in state.pending.values())
    if len(state.owners()) != len(state.keys) + len(state.old) + made:
        raise ValueError("one key ID is recorded twice")
    if any(handle != intent.handle for handle, intent in state.pending.items()):
        raise ValueError("a pending create is filed under another handle")
    return state


def _intent(data: Json) -> Intent:
    return Intent(
        data["token"],
        data["handle"],
        Record.from_json(data["key"]),
        parse_time(data["at"]),
        frozenset(data["known"]),
        parse_duration(data["overlap"]),
        data["delivering"],
    )


def _intent_json(intent: Intent) -> Json:
    return {
        "token": intent.token,
        "handle": intent.handle,
        "key": intent.record.to_json(),
        "at": format_time(intent.at),
        "known": sorted(intent.known),
        "overlap": format_duration(intent.overlap),
        "delivering": intent.delivering,
    }


def _old_key(data: Json) -> OldKey:
    since, until = parse_time(data["since"]), json_time(data["until"])
    return OldKey(data["handle"], Settings.from_json(data), since, until)


def old_key_json(old: OldKey) -> Json:
    times = {"since": format_time(old.since), "until": time_json(old.until)}
    return {"handle": old.handle, **old.settings.to_json(), **times}


def _indented(value: object, depth: int) -> str:
    return json.dumps(value, indent=2, sort_keys=True).replace("\n", "\n" + "  " * depth)


def _object(members: Iterable[tuple[str, str]], depth: int) -> str:
    pad = "\n" + "  " * depth
    lines = [f"{pad}  {json.dumps(name)}: {value}" for name, value in sorted(members)]
    return "{" + ",".join(lines) + pad + "}" if lines else "{}"


class Encoder:
    """Remembers each record's text, so that a save costs little for the keys it leaves alone."""

    def __init__(self) -> None:
        self._texts: dict[str, tuple[Record, str]] = {}

    def encode(self, state: State) -> bytes:
        for handle, record in state.keys.items():
            if handle not in self._texts or self._texts[handle][0] is not record:
                self._texts[handle] = (record, _indented(record.to_json(), 2))
        optional = {
            "pending": {handle: _intent_json(intent) for handle, intent in state.pending.items()},
            "unanswered": [_intent_json(intent) for intent in state.unanswered],
            "oldKeys": {key_id: old_key_json(old) for key_id, old in state.old.items()},
        }
        plain: Json = {
            "version": VERSION,
            "serial": state.serial,
            "organizationId": state.organization_id,
        }
        plain.update((name, value) for name, value in optional.items() if value)
        keys = _object(((handle, self._texts[handle][1]) for handle in state.keys), 1)
        members = [(name, _indented(value, 1)) for name, value in plain.items()]
        return (_object([*members, ("keys", keys)], 0) + "\n").encode()


def encode(state: State) -> bytes:
    return Encoder().encode(state)
