"""How keyctl handles what a team and Git do to an encrypted file between rotations."""

import json
import subprocess

import pyrage
import pytest
import yaml

from tests.support.destinations import FIELDS, credential_in
from tests.support.sops import DATA_ONLY, add_sops_recipient


def declare(project, path="a.yaml", **kubernetes):
    shape = {"kubernetes": {"name": "ch", **kubernetes}} if path == "a.yaml" else {}
    return project.write({"a": {"secret": {"sops": {"path": path, "fields": FIELDS, **shape}}}})


def metadata(project):
    return yaml.safe_load((project.folder / "a.yaml").read_text())["metadata"]


@pytest.mark.parametrize("path", ["a.yaml", "b.json", "c.env"])
def test_new_recipients_are_no_alarm_and_a_new_value_is(project, places, path):
    places.sops_rule()
    declare(project, path).apply()
    add_sops_recipient(places, path)
    assert (project.alarms(), project.run("plan").err.count("is not the file")) == ([], 0)
    inside = '["stringData"]' if path == "a.yaml" else ""
    places.sops("set", path, f'{inside}["CH_PASSWORD"]', '"another"')
    assert project.alarms() == [("a", "file-differs")]


def test_labels_and_annotations_are_written_and_added_ones_are_kept(project, places):
    places.sops_rule(**DATA_ONLY)
    notes = {"reloader.stakater.com/match": "true"}
    declare(project, labels={"app": "{handle}", "tier": "1"}, annotations=notes).apply()
    assert metadata(project)["labels"] == {"app": "a", "tier": "1"}
    places.sops("set", "a.yaml", '["metadata"]["labels"]["app.kubernetes.io/team"]', '"data"')
    assert project.alarms() == []
    project.apply("--replace", "a")
    declare(project, labels={"app": "{handle}"}, annotations=notes).apply()
    labels = {"app": "a", "app.kubernetes.io/team": "data"}
    assert metadata(project) == {"name": "ch", "labels": labels, "annotations": notes}
    secret = yaml.safe_load(places.sops("decrypt", "a.yaml"))
    assert project.works(credential_in(secret["stringData"]))


def test_an_encrypted_label_cannot_be_kept_until_it_is_declared(project, places):
    places.sops_rule()
    assert "would encrypt `kind`" in declare(project).run("plan").err
    project.apply()
    places.sops("set", "a.yaml", '["metadata"]["labels"]', '{"team": "data"}')
    assert "is encrypted, declare it under `kubernetes`" in project.refused("--replace", "a")
    declare(project, labels={"team": "data"}).apply("--replace", "a")


def test_a_label_that_kubernetes_would_refuse_is_named(project):
    assert "team: a b" in declare(project, labels={"team": "a b"}).run("validate", code=1).err


def test_rules_nearer_the_file_are_warned_of_before_any_key_is_made(project, places):
    places.sops_rule()
    assert declare(project, "k8s/b.json").run("plan").err == ""
    (project.folder / "k8s").mkdir()
    (project.folder / "k8s/.sops.yaml").write_text("creation_rules: []")
    assert "sops will ignore k8s/.sops.yaml, although it is nearer" in project.run("plan").err


def test_sops_gets_an_absolute_path(project, places, monkeypatch):
    def watched(command, **options):
        seen.extend(command)
        return run(command, **options)

    places.sops_rule()
    run, seen = subprocess.run, []
    monkeypatch.setattr(subprocess, "run", watched)
    declare(project, "b.json").apply()
    assert f"--filename-override={project.folder.resolve()}/b.json" in seen


def git(*arguments):
    identity = ("-c", "user.name=t", "-c", "user.email=t@invalid")
    subprocess.run(["git", *identity, *arguments], check=True, capture_output=True)


def test_a_file_that_git_ignores_is_named(project, places):
    git("init")
    places.sops_rule()
    (project.folder / ".gitignore").write_text("*.env\n")
    assert "Git ignores c.env" in declare(project, "c.env").apply().err
    git("add", "--force", "c.env")
    assert "Git ignores" not in project.apply("--replace", "a").err


@pytest.mark.parametrize("path", ["c.env", "secrets/a.json.age"])
def test_line_ends_that_break_a_file_are_an_alarm_with_a_remedy(project, places, path):
    def check_out_again(attributes):
        (project.folder / ".gitattributes").write_text(attributes)
        (project.folder / path).unlink()
        git("checkout", path)

    def decrypts():
        try:
            return places.sops("decrypt", path) if path == "c.env" else places.read("age", "a")
        except (subprocess.CalledProcessError, pyrage.DecryptError, json.JSONDecodeError):
            return False

    git("init")
    places.sops_rule()
    age = {"a": {"secret": places.block("age", "a")}}
    (declare(project, path) if path == "c.env" else project.write(age)).apply()
    git("add", path)
    check_out_again("* text eol=crlf\n")
    assert (decrypts(), f"`{path} -text`" in project.run("status", code=2).out) == (False, True)
    check_out_again(f"* text eol=crlf\n{path} -text\n")
    assert (bool(decrypts()), project.alarms()) == (True, [])
