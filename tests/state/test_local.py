"""The local state file, its lock and the `keyctl state` commands."""

import json
import shutil

import pytest

from reconciler.core.errors import KeyctlError
from reconciler.state import document
from reconciler.state.local import LocalStore
from tests.support.services import ROOT

OTHER = "11111111-1111-4111-8111-111111111111"


@pytest.fixture
def applied(project):
    project.write({"b": {}, "a": {}}).apply()
    return project


def test_the_state_is_sorted_indented_and_still_when_keys_are_used(applied):
    text = applied.state_path.read_text()
    assert text == json.dumps(json.loads(text), indent=2, sort_keys=True) + "\n"
    assert applied.works(applied.secret("a"))
    applied.assert_converged()


@pytest.mark.parametrize(
    ("damage", "said"),
    [
        (lambda text: text[:50], "is corrupt"),
        (lambda text: "", "is corrupt"),
        (lambda text: "[]", "is corrupt"),
        (lambda text: text.replace('"b": {', '"a": {'), "appears twice"),
        (lambda text: text.replace('"roles"', '"rolls"', 1), "keys.a"),
        (lambda text: f"<<<<<<< HEAD\n{text}=======\n", "merge-conflict markers at line 1"),
        (lambda text: text.replace('"version": 3', '"version": 4'), "Upgrade keyctl"),
        (lambda text: json.dumps({**json.loads(text), "organizationId": OTHER}), OTHER),
    ],
)
def test_a_state_that_cannot_be_trusted_is_refused_and_left_alone(applied, damage, said):
    applied.state_path.write_text(damage(applied.state_path.read_text()))
    assert said in applied.write({"c": {}}).refused()


def test_a_state_of_another_declared_organization_is_refused_offline(applied, monkeypatch):
    monkeypatch.setenv("CLICKHOUSE_ORG_ID", OTHER)
    assert "belongs to organization" in applied.run("plan", "--no-refresh", code=1).err


def test_an_unwritable_state_or_secrets_folder_stops_the_first_create(project):
    (project.folder / "file").touch()
    project.write({"app": {}})
    assert "cannot write the state" in project.refused("--state", "file/state.json")
    assert "cannot write file/secrets" in project.refused("--secrets-dir", "file/secrets")


def test_a_link_cannot_lead_a_write_out_of_the_folder(project, tmp_path_factory):
    outside = tmp_path_factory.mktemp("outside")
    (project.folder / ".keyctl").mkdir()
    (project.folder / ".keyctl/secrets").symlink_to(outside)
    assert "through a symbolic link" in project.write({"app": {}}).refused()
    project.state_path.symlink_to(outside / "state")
    assert "through a symbolic link" in project.refused()
    assert list(outside.iterdir()) == []


def test_the_lock_keeps_out_writers_and_not_readers(applied):
    with LocalStore(applied.state_path).locked():
        assert "locked by another keyctl" in applied.refused("--replace", "a")
        applied.run("state", "rm", "a", code=1)
        applied.run("plan")
        applied.run("drift")
    assert "not locked" in applied.run("state", "unlock").out


@pytest.mark.parametrize("failing", [1, 2, 3])
@pytest.mark.parametrize("restore", [True, False])
def test_a_failed_save_stops_the_apply_and_can_be_mended(project, monkeypatch, failing, restore):
    write, calls = LocalStore.write, []

    def full_disk(store, data):
        calls.append(data)
        if len(calls) == failing:
            raise KeyctlError("the disk is full.")
        write(store, data)

    monkeypatch.setattr(LocalStore, "write", full_disk)
    error = project.write({"a": {}, "b": {}}).apply("--parallelism", 1, code=1).err
    assert "keyctl state push keys.errored.state.json" in error
    assert "b" not in project.names()
    if restore:
        project.run("state", "push", "keys.errored.state.json")
    project.apply()
    assert project.names() == ["a", "b"]
    assert project.works(project.secret("a"))
    assert (
        "could undo later work"
        in project.run("state", "push", "keys.errored.state.json", code=1).err
    )


def test_list_show_and_rm(applied):
    key_id = applied.id_of("a")
    assert applied.run("state", "list").out.splitlines()[0] == f'a  {key_id}  "a"'
    assert [row["id"] for row in applied.json("state", "list")["keys"]] == [
        key_id,
        applied.id_of("b"),
    ]
    assert 'roles: ["Member"]' in applied.run("state", "show", "a").out
    assert applied.json("state", "show", "a")["id"] == key_id
    assert "no handle" in applied.run("state", "rm", "a", "nope", code=1).err
    assert applied.json("state", "rm", "a")["removed"] == {"a": [key_id]}
    assert (list(applied.state()["keys"]), applied.names()) == (["b"], ["a", "b"])


def test_a_version_1_state_opens_whole(project):
    fixture = ROOT / "tests/fixtures/state-v1.json"
    assert document.encode(document.decode(fixture.read_bytes(), "")) == fixture.read_bytes()
    shutil.copy(fixture, project.state_path)
    assert {row["status"] for row in project.json("state", "list")["keys"]} == {
        "current",
        "old",
        "pending",
    }


def test_destroy_without_a_state_says_so(applied):
    ran = applied.run("destroy", "--auto-approve", "--state", "typo.json")
    assert "there is no state at typo.json" in ran.err
    assert ran.out == "No changes. The state holds no key to delete.\n"
    assert applied.names() == ["a", "b"]


def test_push_says_how_to_get_past_a_corrupt_state(applied):
    good = applied.state_bytes()
    applied.state_path.rename("backup.json")
    applied.state_path.write_text("{")
    assert "Move that state away first" in applied.run("state", "push", "backup.json", code=1).err
    applied.state_path.rename("corrupt.json")
    applied.run("state", "push", "backup.json")
    assert applied.state_bytes() == good
