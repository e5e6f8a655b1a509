"""The Action, the generated pipelines and the pre-commit hook pass the checks that run offline."""

import shlex
import subprocess

import yaml

from tests.support.actionlint import run_actionlint
from tests.support.examples import pipelines
from tests.support.remote import SOURCE
from tests.support.services import BIN, ROOT


def test_the_examples_are_what_init_writes(project):
    examples = [*(ROOT / "examples/workflows").iterdir(), ROOT / "examples/gitlab-ci.yml"]
    assert pipelines(project) == {path: path.read_text() for path in examples}, "Run: make examples"


def test_the_example_workflows_pass_actionlint():
    run_actionlint(*(ROOT / "examples/workflows").iterdir())


def test_every_variant_passes_check_jsonschema_and_zizmor(project, remote, aws):
    elsewhere = f"https://git.example.test/tools/keyctl.git@{'1' * 40}"
    for system in ("github", "gitlab"):
        project.run("init", "--ci", system, "--source", SOURCE)
        project.run(
            "init",
            "--ci",
            system,
            "--source",
            elsewhere,
            "-f",
            "eu/prod.yaml",
            "--backend",
            "s3://absent/state",
        )
    workflows = sorted(project.folder.glob(".github/workflows/*"))
    gitlab = [*project.folder.glob(".gitlab/*"), project.folder / ".gitlab-ci.yml"]
    assert (len(workflows), len(gitlab)) == (10, 3)
    for schema, files in (
        ("github-workflows", workflows),
        ("github-actions", [ROOT / "action.yml"]),
        ("gitlab-ci", gitlab),
    ):
        subprocess.run(
            [BIN / "check-jsonschema", "--builtin-schema", f"vendor.{schema}", *files], check=True
        )
    subprocess.run(
        [BIN / "zizmor", "--offline", "--strict-collection", ROOT / "action.yml", *workflows],
        check=True,
    )
    jobs = [job for path in workflows for job in yaml.safe_load(path.read_text())["jobs"].values()]
    assert all(("id-token" in job["permissions"]) == ("AWS_ROLE" in str(job)) for job in jobs)


def test_the_pre_commit_hook_checks_each_file_it_is_given(project):
    (hook,) = yaml.safe_load((ROOT / ".pre-commit-hooks.yaml").read_text())
    program, *arguments = shlex.split(hook["entry"])
    assert (BIN / program).exists()
    project.write({"app": {"state": "on"}})
    ran = project.run(*arguments, ROOT / "examples/keys.yaml", "keys.yaml", code=1)
    assert ("Valid:" in ran.out, ran.err.startswith("keys.yaml:")) == (True, True)
