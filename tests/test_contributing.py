"""The files, names and make targets that the pages for contributors mention exist."""

import re

import pytest

from tests.support.releases import RELEASES
from tests.support.services import ROOT

GUIDE = (ROOT / "CONTRIBUTING.md").read_text()
ARCHITECTURE = (ROOT / "docs/architecture.md").read_text()
# These are not part of the repository.
OUTSIDE_NAMES = {".venv", "create-key-legacy.yaml", "HEAD", *RELEASES.values()}


def code_spans(text):
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    return {span for span in re.findall(r"`([^`]+)`", prose) if span not in OUTSIDE_NAMES}


def words_in(*paths):
    return {word for path in paths for word in re.findall(r"\w+", path.read_text())}


def test_each_path_in_the_guide_exists():
    paths = re.findall(r"(?<![\w/])(?:reconciler|tests|schemas|docs|\.github|\.ci)/[\w./-]*", GUIDE)
    assert len(paths) > 50
    assert [path for path in paths if not (ROOT / path.rstrip(".")).exists()] == []


def test_each_path_in_the_architecture_exists():
    paths = [span for span in code_spans(ARCHITECTURE) if span.endswith((".py", "/"))]
    assert len(paths) > 20
    missing_paths = []
    for path in paths:
        if not any(ROOT.glob(f"reconciler/**/{path}")) and not (ROOT / path).exists():
            missing_paths.append(path)
    assert missing_paths == []


@pytest.mark.parametrize("page", [GUIDE, ARCHITECTURE], ids=["guide", "architecture"])
def test_each_name_is_in_the_code(page):
    sources = [*ROOT.glob("reconciler/**/*.py"), *ROOT.glob("tests/**/*.py")]
    known_words = words_in(*sources)
    names = {span for span in code_spans(page) if span.isidentifier()}
    assert len(names) > 30
    assert names - known_words == set()


def test_each_name_is_in_the_file_that_the_guide_gives_for_it():
    places = re.findall(r"`(\w+)`\s+(?:in|from)\s+`([\w/.]+\.(?:py|json))`", GUIDE)
    assert len(places) > 15
    assert [(name, path) for name, path in places if name not in words_in(ROOT / path)] == []


def test_the_guide_names_exactly_the_make_targets_that_a_contributor_needs():
    makefile = (ROOT / "Makefile").read_text()
    targets = set(re.findall(r"^([a-z-]+):", makefile, re.MULTILINE))
    # The README introduces `make demo`.
    assert set(re.findall(r"`make ([a-z-]+)", GUIDE)) == targets - {"demo"}


def test_the_guide_lists_the_commit_of_each_format_version():
    rows = re.findall(r"^\| Version (\d+) of .* \| `(\w+)` \|$", GUIDE, re.MULTILINE)
    assert {int(version): commit for version, commit in rows} == RELEASES
