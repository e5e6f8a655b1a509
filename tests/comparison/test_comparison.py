"""The comparison passes for equal code, and fails for code that behaves differently."""

import shutil
from contextlib import closing

from tests.comparison.compare import Bench, count_commands, find_difference
from tests.comparison.situations import Recorder
from tests.comparison.versions import Version
from tests.support.services import ROOT

# It changes every digest, wherever in keyctl the digests are made.
PLANTED_BUG = """
import hashlib
hashlib.sha256 = hashlib.sha3_256
"""


def copy_keyctl_with_a_bug(tree):
    for name in ("reconciler", "schemas"):
        shutil.copytree(ROOT / name, tree / name)
    with open(tree / "reconciler/__init__.py", "a") as file:
        file.write(PLANTED_BUG)
    return tree


def test_the_comparison_notices_a_planted_difference(tmp_path):
    with closing(Recorder()) as recorder:
        situations, broken_promise = recorder.record(seed=1)
    assert broken_promise is None
    first = situations[0]

    with (
        closing(Bench(tmp_path)) as bench,
        closing(Version(ROOT)) as sound,
        closing(Version(copy_keyctl_with_a_bug(tmp_path / "planted"))) as planted,
    ):
        expected = bench.transcript(sound, first, "apply")
        repeated = bench.transcript(sound, first, "apply")
        changed = bench.transcript(planted, first, "apply")

    assert count_commands(expected)["writes"] == 1
    assert find_difference(first, "apply", expected, repeated) is None
    difference = find_difference(first, "apply", expected, changed)
    assert difference.seed == 1
    assert difference.command.startswith("keyctl apply")
    assert "\n-Digest: " in difference.diff
    assert "\n+Digest: " in difference.diff
