"""The lock files that the pipelines install from agree with pyproject.toml."""

import re

import pytest
from packaging.requirements import Requirement

from tests.support import locks
from tests.support.services import ROOT


def test_each_extra_has_a_lock():
    assert {path.stem for path in (ROOT / "locks").glob("*.txt")} == locks.WANTED.keys()


@pytest.mark.parametrize("name", locks.WANTED)
def test_a_lock_is_in_step_with_pyproject_and_holds_only_hashed_pins(name):
    text = (ROOT / f"locks/{name}.txt").read_text()
    entries = locks.entries(text)
    assert text == locks.header(name) + "".join(lines for _, lines in entries), "Run: make lock"
    for _, lines in entries:
        assert re.fullmatch(r"\S+==[^/\n]+\\\n(    --hash=sha256:[0-9a-f]{64}( \\)?\n)+", lines)
    versions = {package: re.findall(r"==(\S+)", lines)[0] for package, lines in entries}
    for wanted in map(Requirement, locks.WANTED[name]):
        assert versions[wanted.name] in wanted.specifier
