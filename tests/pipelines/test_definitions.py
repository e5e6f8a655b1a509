"""The Action and the example pipelines, under the checkers that can run offline."""

import shlex
import subprocess

import pytest
import yaml

from tests.support.services import BIN, ROOT

WORKFLOWS = sorted((ROOT / "examples/workflows").glob("*.yml"))


@pytest.mark.parametrize(
    ("schema", "files"),
    [
        ("github-workflows", WORKFLOWS),
        ("github-actions", [ROOT / "action.yml"]),
        ("gitlab-ci", [ROOT / "examples/gitlab-ci.yml"]),
    ],
)
def test_they_fit_their_schemas(schema, files):
    subprocess.run(
        [BIN / "check-jsonschema", "--builtin-schema", f"vendor.{schema}", *files], check=True
    )


def test_zizmor_finds_nothing():
    assert len(WORKFLOWS) == 5
    subprocess.run(
        [BIN / "zizmor", "--offline", "--strict-collection", ROOT / "action.yml", *WORKFLOWS],
        check=True,
    )


def test_the_pre_commit_hook_checks_each_file_it_is_given(project):
    (hook,) = yaml.safe_load((ROOT / ".pre-commit-hooks.yaml").read_text())
    program, *arguments = shlex.split(hook["entry"])
    assert (BIN / program).exists()
    project.write({"app": {"state": "on"}})
    ran = project.run(*arguments, ROOT / "examples/keys.yaml", "keys.yaml", code=1)
    assert ("Valid:" in ran.out, ran.err.startswith("keys.yaml:")) == (True, True)
