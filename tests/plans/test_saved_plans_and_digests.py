"""A saved plan or an expected digest makes apply do exactly what was reviewed."""

import json
import shutil

import pytest

from reconciler.plans.saved import read_plan
from tests.support.services import ROOT


@pytest.fixture
def digest(project):
    project.write({"app": {}, "other": {}}).apply()
    project.write({"app": {"name": "App"}, "other": {}, "new": {"expireAfter": "30d"}})
    return project.json("plan", "--out", "plan.json")["digest"]


def test_a_saved_plan_is_applied_whatever_the_manifest_says_now(project, digest):
    project.works(project.secret("app"))
    project.org.update(project.id_of("other"), {"name": "drifted"})
    project.travel(days=3)
    project.write({})
    assert "keys.yaml has changed since" in project.run("apply", "plan.json").err
    assert project.names() == ["App", "drifted", "new"]
    assert "the state has changed" in project.refused("plan.json")


def test_the_digest_ignores_the_clock_and_use(project, digest):
    project.works(project.secret("app"))
    project.travel(days=3)
    project.run("apply", "--expect", digest)
    project.assert_converged()


@pytest.mark.parametrize(
    ("meddle", "said"),
    [
        (lambda p: p.org.update(p.id_of("app"), {"ipAccessList": []}), "ipAccessList was"),
        (lambda p: p.org.delete(p.id_of("app")), "has been deleted"),
        (lambda p: p.run("state", "rm", "other"), "the state has changed"),
    ],
)
def test_a_stale_plan_is_refused_and_says_why(project, digest, meddle, said):
    meddle(project)
    assert said in project.refused("plan.json")
    project.refused("--expect", digest)


def test_expect_refuses_another_manifest_and_a_malformed_digest(project, digest):
    for malformed in ("", digest[:12]):
        assert "whole digest" in project.refused("--expect", malformed)
    project.write({"app": {"name": "App"}, "other": {}, "new": {"expireAfter": "31d"}})
    assert "--expect" in project.refused("--expect", digest)


def test_guards_hold_for_a_saved_plan(project, digest, monkeypatch):
    twin = project.stranger("new")
    assert "importId" in project.refused("plan.json")
    project.org.delete(twin["id"])
    monkeypatch.setenv("CI", "1")
    assert "--secrets-dir" in project.refused("plan.json")


@pytest.mark.parametrize(
    "edit",
    [
        lambda plan: plan["basis"].update(
            manifest=plan["basis"]["manifest"].replace("Member", "Admin")
        ),
        lambda plan: plan["changes"][0]["fields"].clear(),
        lambda plan: plan["changes"].pop(),
        lambda plan: plan.update(formatVersion=2),
        lambda plan: plan.pop("basis"),
    ],
)
def test_an_edited_plan_file_is_refused(project, digest, edit):
    path = project.folder / "plan.json"
    plan = json.loads(path.read_text())
    edit(plan)
    path.write_text(json.dumps(plan))
    assert "plan" in project.refused("plan.json")


def test_a_saved_plan_carries_its_replace_and_destroy(project, digest):
    old = project.secret("other")
    project.run("plan", "--replace", "other", "--out", "plan.json")
    assert "has changed" not in project.run("apply", "plan.json").err
    assert not project.works(old)
    project.run("plan", "--destroy", "--out", "plan.json")
    project.run("apply", "plan.json")
    assert project.names() == []


def test_out_overwrites_nothing_but_a_plan(project, digest):
    assert "is not a plan" in project.run("plan", "--out", "keys.state.json", code=1).err
    assert "--file" in project.refused("keys.yaml")


def test_a_version_1_plan_still_applies(project):
    fixture = ROOT / "tests/fixtures/plan-v1.json"
    shutil.copytree(ROOT / "tests/fixtures/plan-v1", project.folder / ".keyctl/sandbox")
    project.write({})
    result = project.json("apply", "--sandbox", fixture)
    assert result["digest"] == read_plan(fixture).reviewed.digest
    assert {step["action"] for step in result["results"]} == {
        "create",
        "update",
        "replace",
        "delete",
        "move",
    }
