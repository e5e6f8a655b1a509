"""`keyctl init` for someone with a laptop, and the way from there to a pipeline."""

import re
import shlex

import pytest

from reconciler.scaffold.source import EXAMPLE_SOURCE
from tests.support.files import read_files
from tests.support.remote import SOURCE, Remote, git


@pytest.fixture(autouse=True)
def installed_from_a_wheel(installed_from):
    installed_from()


@pytest.fixture(params=["no Git", "no repository", "no commit", "no origin", "no source"])
def place_without_pipeline(request, project, monkeypatch, tmp_path_factory):
    if request.param == "no Git":
        monkeypatch.setenv("PATH", str(tmp_path_factory.mktemp("empty")))
    if request.param in ("no commit", "no origin"):
        git(project.folder, "init")
    if request.param == "no origin":
        git(project.folder, "commit", "--allow-empty", "-m", "Start")
    if request.param == "no source":
        Remote(project, tmp_path_factory.mktemp("remote"))


def printed_commands(text):
    """Return the arguments of each keyctl command that stands on a line of its own."""
    return [
        shlex.split(line)
        for line in re.findall(r"^  +keyctl ((?:init|apply|check|state)\b.*)$", text, re.M)
    ]


def test_it_writes_a_manifest_whose_printed_steps_work(project, place_without_pipeline):
    project.stranger("etl")
    ran = project.run("init")
    assert read_files(project).keys() == {"keys.yaml", "keys.schema.json"}
    assert "backend" not in read_files(project)["keys.yaml"]
    assert ".keyctl out of Git" in " ".join(ran.out.split())
    assert "pull request" not in ran.out
    assert ran.err == ""

    apply, check, add_pipeline = printed_commands(ran.out)
    project.run(*apply, "--auto-approve")
    project.run(*check)
    assert project.writes() == []
    assert add_pipeline == ["init", "--ci", "github", "--source", EXAMPLE_SOURCE]


@pytest.mark.parametrize("option", ["--ci=github", "--ci=gitlab", "--branch=main"])
def test_a_pipeline_that_was_asked_for_fails_whole(project, place_without_pipeline, option):
    assert "a pipeline" in project.run("init", option, code=1).err
    assert read_files(project) == {}


def test_ci_none_leaves_out_a_pipeline_that_could_be_written(project, remote, installed_from):
    installed_from(url="https://github.com/acme/keyctl", vcs_info={"commit_id": "a1" * 20})
    said = project.run("init", "--ci", "none", "-f", "eu/prod.yaml").out
    assert read_files(project).keys() == {"eu/prod.yaml", "eu/keys.schema.json"}
    assert "backend" not in read_files(project)["eu/prod.yaml"]

    project.run(*printed_commands(said)[-1])
    assert ".github/workflows/keyctl-eu-prod-apply.yml" in read_files(project)


def test_ci_none_takes_a_backend(project, remote):
    assert "git:eu" in project.run("init", "--ci", "none", "--backend", "git:eu").out
    project.apply()
    assert list(remote.state("eu")["keys"]) == ["sandbox-admin"]


@pytest.mark.parametrize("option", [f"--source={SOURCE}", "--branch=main", "--upgrade"])
def test_ci_none_refuses_the_options_of_a_pipeline(project, remote, option):
    assert "--ci none" in project.run("init", "--ci", "none", option, code=1).err
    assert read_files(project) == {}


def test_a_second_manifest_outside_git_adopts_none_of_the_firsts_keys(project):
    project.run("init")
    project.stranger("staging")
    assert "with 1 key to import, and without 1" in project.run("init", "-f", "staging.yaml").out


def test_a_pipeline_can_be_added_to_a_local_state_with_keys(project, tmp_path_factory):
    add_pipeline = printed_commands(project.run("init").out)[-1]
    manifest = project.folder / "keys.yaml"
    new_key = "  app: {roles: [Member], ipAccessList: [203.0.113.0/24]}\n"
    manifest.write_text(manifest.read_text() + new_key)
    project.apply()
    state = project.state()

    remote = Remote(project, tmp_path_factory.mktemp("remote"))
    said = project.run(*add_pipeline[:-1], SOURCE).out
    assert "a `secret` destination: app." in " ".join(said.split())

    (backend_line,) = re.findall(r"^ +(backend: .*\n)", said, re.M)
    manifest.write_text(manifest.read_text() + backend_line)
    (push_state,) = printed_commands(said)
    project.run(*push_state)
    project.state_path.unlink()
    assert remote.state() == state

    remote.propose("keyctl")
    remote.merge("keyctl")
    checkout = remote.checkout("main")
    assert (checkout / ".github/workflows/keyctl-apply.yml").exists()
    assert not (checkout / ".keyctl").exists()
    project.run("check", "-f", checkout / "keys.yaml")


@pytest.mark.parametrize("handle", ["etl", "loader"])
def test_an_imported_key_needs_a_destination_once_it_was_rotated(project, remote, handle):
    imports = {name: {"importId": project.stranger(name)["id"]} for name in ("etl", "web")}
    project.write(imports).apply()
    project.rotate("etl")
    if handle != "etl":
        project.write({handle: {**imports["etl"], "movedFrom": "etl"}, "web": imports["web"]})

    steps = project.run("init", "--ci", "github", "--source", SOURCE).out
    assert f"Give these keys a `secret` destination: {handle}." in steps
