"""This repository's own workflow and Dependabot's settings are valid, and fit the project."""

import re
import subprocess

import pytest
import yaml
from packaging.version import Version

from reconciler.pipelines import workflow_files
from tests.support.actionlint import run_actionlint
from tests.support.locks import PROJECT
from tests.support.services import BIN, ROOT, program

WORKFLOW = ROOT / ".github/workflows/ci.yml"
DEPENDABOT = ROOT / ".github/dependabot.yml"
JOBS = yaml.safe_load(WORKFLOW.read_text())["jobs"]


def test_the_workflow_passes_actionlint():
    run_actionlint(WORKFLOW)


@pytest.mark.parametrize(
    ("schema", "path"), [("github-workflows", WORKFLOW), ("dependabot", DEPENDABOT)]
)
def test_each_file_passes_check_jsonschema_and_zizmor(schema, path):
    subprocess.run(
        [BIN / "check-jsonschema", "--builtin-schema", f"vendor.{schema}", path], check=True
    )
    subprocess.run(
        [BIN / "zizmor", "--offline", "--strict-collection", "--pedantic", path], check=True
    )


def test_the_matrix_has_the_oldest_and_the_newest_supported_python():
    classifiers = "\n".join(PROJECT["classifiers"])
    supported = sorted(re.findall(r":: Python :: (3\.\d+)$", classifiers, re.M), key=Version)
    oldest, newest = supported[0], supported[-1]
    minor_versions = range(Version(oldest).minor, Version(newest).minor + 1)

    assert supported == [f"3.{minor}" for minor in minor_versions]
    assert PROJECT["requires-python"] == f">={oldest}"
    assert JOBS["test"]["strategy"]["matrix"]["python"] == [oldest, newest]


def test_both_sets_of_tests_run_with_the_whole_history_and_every_program():
    checkout, *_, run_tests = JOBS["test"]["steps"]
    assert JOBS["test"]["strategy"]["matrix"]["target"] == ["test", "test-slow"]
    assert checkout["with"]["fetch-depth"] == 0
    assert run_tests["env"]["KEYCTL_NEEDS_PROGRAMS"]


def test_each_action_has_one_pin_in_the_whole_repository():
    """Dependabot renews the workflow's pins, and this test makes the generated workflows follow."""
    paths = [WORKFLOW, ROOT / "action.yml", *(ROOT / "examples/workflows").iterdir()]
    text = "".join(path.read_text() for path in paths)
    pins = set(re.findall(r"uses: (actions/[\w-]+)@(.*)", text))

    for _, pin in pins:
        assert re.fullmatch(r"[0-9a-f]{40} # v\d+\.\d+\.\d+", pin)
    assert len(pins) == len(dict(pins)), "See .github/dependabot.yml for what to update."


def test_keyctl_does_not_take_the_workflow_for_one_that_manages_keys(monkeypatch):
    monkeypatch.chdir(ROOT)
    assert workflow_files.find_workflow("keys.yaml", "apply") is None
    assert workflow_files.find_workflow_files("keys.yaml") == []
    assert workflow_files.find_delivering_workflows("keys.yaml") == []


def test_make_programs_adds_a_missing_program_to_an_existing_folder(tmp_path):
    def planned_commands():
        command = [program("make"), "--dry-run", "programs", f"VENV={tmp_path}", "MICROMAMBA=mm"]
        return subprocess.check_output(command, cwd=ROOT, text=True)

    assert re.search(r"^mm create .* actionlint ", planned_commands(), re.M | re.S)

    (tmp_path / "programs/conda-meta").mkdir(parents=True)
    (tmp_path / "programs/bin").mkdir()
    for name in ("act", "node", "rsync", "sops", "sshd"):
        (tmp_path / "programs/bin" / name).touch()
    assert re.search(r"^mm install .* actionlint ", planned_commands(), re.M | re.S)

    (tmp_path / "programs/bin/actionlint").touch()
    assert not re.search("^mm ", planned_commands(), re.M)
