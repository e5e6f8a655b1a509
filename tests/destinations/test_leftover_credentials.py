"""keyctl overwrites what its earlier keys left in a destination, and nothing else."""

import pytest

from tests.support.destinations import FIELDS, NEIGHBOUR, credential_in

KINDS = pytest.mark.parametrize("kind", ["shared", "vault", "aws", "github", "age", "sops"])


@KINDS
@pytest.mark.parametrize("edit", ["deleted", "sent elsewhere"])
def test_a_revert_delivers_over_the_dead_credential(project, places, kind, edit):
    keys = {"a": {"secret": places.block(kind, "a")}}
    project.write(keys).apply()
    project.write({} if edit == "deleted" else {"a": {}}).apply()
    project.travel(days=2)
    project.apply()
    project.write(keys).apply()
    assert (project.works(places.read(kind, "a")), "leftovers" in project.state()) == (True, False)


@pytest.mark.parametrize("kind", ["shared", "github", "age"])
def test_what_someone_has_put_there_since_is_not_overwritten(project, places, github, kind):
    keys = {"a": {"secret": places.block(kind, "a")}}
    project.write(keys).apply()
    project.write({}).apply()
    if kind == "shared":
        places.put("vault", "shared-a", {**NEIGHBOUR, "CH_USER": "their", "CH_PASSWORD": "own"})
    elif kind == "age":
        (project.folder / "secrets/a.json.age").write_text("theirs")
    else:
        github.updated = dict.fromkeys(github.updated, "2099-01-01T00:00:00Z")
    assert "would be overwritten" in project.write(keys).refused()


@KINDS
def test_a_forgotten_key_that_still_works_keeps_its_destination(project, places, kind):
    keys = {"a": {"secret": places.block(kind, "a"), "name": "second"}}
    project.write({"a": {**keys["a"], "name": "first"}}).apply()
    project.write({}, forget=["a"]).apply()
    assert "would be overwritten" in project.write(keys).refused()


def test_the_record_is_bounded(project, places, monkeypatch):
    monkeypatch.setattr("reconciler.model.state.MAX_LEFTOVERS", 3)
    project.write({handle: {"secret": places.block("age", handle)} for handle in "abcde"}).apply()
    project.write({}).apply()
    assert len(project.state()["leftovers"]) == 3


@pytest.mark.parametrize(
    ("kind", "placeholder"),
    [
        ("vault", dict.fromkeys(FIELDS, "changeme")),
        ("aws", dict.fromkeys(FIELDS, "changeme")),
        ("aws", "x"),
    ],
)
def test_replace_overwrites_a_placeholder_as_status_advises(project, places, kind, placeholder):
    ((name, settings),) = places.block(kind, "a").items()
    block = {"secret": {name: {**settings, "fields": FIELDS}}}
    project.write({"a": block}).apply()
    places.put(kind, "a", placeholder)
    said = project.run("status", "--check-secrets", code=2).out
    assert "`keyctl apply --replace a --target a`" in said
    project.write({"a": {**block, "rotation": {"trigger": "1"}}}).refused()
    project.write({"a": block}).apply("--replace", "a", "--target", "a")
    assert project.works(credential_in(places.read(kind, "a")))


def test_replace_overwrites_no_field_that_keyctl_never_delivered(project, places):
    project.write({"a": {"secret": (block := places.block("shared", "a"))}}).apply()
    block["vault"]["fields"] = {**FIELDS, "DB_PASSWORD": "keySecret"}
    assert '"DB_PASSWORD"' in project.write({"a": {"secret": block}}).refused("--replace", "a")


def test_a_github_secret_that_was_deleted_is_an_alarm(project, places, github):
    project.write({"a": {"secret": places.block("github", "a")}}).apply()
    github.secrets[None].popitem()
    assert project.alarms("--check-secrets") == [("a", "secret-differs")]
    project.apply("--replace", "a", "--target", "a")
    assert project.alarms("--check-secrets") == []
