"""Runs each probe with both versions, and reports where their transcripts differ."""

import difflib
import json
import re
from collections import Counter
from typing import NamedTuple

from tests.comparison.probes import run_probe
from tests.comparison.servers import Listener
from tests.comparison.stage import Stage

# How each thing that is counted shows in a command's output.
_SIGNS = {
    "changes": r'"hasChanges": true|has-changes=true|will be \w+ed',
    "holds": r'"held": \[\s*\{|"status": "held"|\bheld: |Its digest is',
    "errors": r"(?m)\berror: |^::error",
    "findings": r'"(findings|alarms)": \[\s*\{',
}
COUNTED = (*_SIGNS, "writes")


class Difference(NamedTuple):
    seed: int
    step: int
    probe: str
    command: str
    diff: str


class Bench:
    """Runs probes, one at a time."""

    def __init__(self, scratch):
        self._scratch = scratch
        self._listener = Listener()

    def close(self):
        self._listener.close()

    def transcript(self, version, situation, probe):
        return run_probe(probe, Stage(situation, version, self._listener, self._scratch))


def find_difference(situation, probe, expected, actual):
    """Return the first command at which two transcripts differ, or None."""
    if expected == actual:
        return None
    # A probe's next command follows from the ones before, so they differ before either ends.
    old, new = next(pair for pair in zip(expected, actual, strict=False) if pair[0] != pair[1])
    old_parts, new_parts = _parts(old), _parts(new)
    lines = []
    for name in old_parts | new_parts:
        lines += difflib.unified_diff(
            _as_lines(old_parts.get(name, "(unchanged)")),
            _as_lines(new_parts.get(name, "(unchanged)")),
            fromfile=f"{name}, with the commit",
            tofile=f"{name}, with the working tree",
            lineterm="",
        )
    return Difference(situation.seed, situation.step, probe, old["command"], "\n".join(lines))


def _parts(entry):
    parts = {name: value for name, value in entry.items() if name != "changed"}
    return parts | entry["changed"]


def _as_lines(value):
    text = value if isinstance(value, str) else json.dumps(value, indent=2, sort_keys=True)
    return text.split("\n")


def count_commands(transcript):
    """Count the commands, and those that had changes, holds, errors, findings or writes."""
    counts = Counter()
    for entry in transcript:
        printed = entry["stdout"] + entry["stderr"] + entry["summary"] + entry["outputs"]
        counts["commands"] += 1
        counts["writes"] += any(write["request"].startswith("cloud") for write in entry["writes"])
        counts["crashes"] += "Traceback" in printed or "unexpected error" in printed
        counts["misuses"] += "Usage: " in entry["stderr"]
        for name, sign in _SIGNS.items():
            counts[name] += bool(re.search(sign, printed))
    return counts
