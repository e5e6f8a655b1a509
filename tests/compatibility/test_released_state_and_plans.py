"""The states, plans and digests that earlier releases wrote still work."""

import json
import shutil

import pytest

from reconciler.state import document
from tests.support.destinations import Destinations
from tests.support.endpoints import Service
from tests.support.project import refuse
from tests.support.scenario import OWNED, OWNED_NEXT, hashes
from tests.support.services import ROOT
from tests.support.sops import add_sops_recipient

APPLY = ("apply", "--auto-approve")
FROM_VERSION_2 = pytest.mark.parametrize("version", [2], indirect=True)
EVERY = {"rotation": {"every": "30d", "overlap": "2h"}}


@pytest.fixture
def keys(project, released):
    """A manifest of every kind of key, applied by the release. One is in its overlap."""
    keys = {
        "plain": {},
        "timed": {**EVERY, "expireAfter": "90d", "preventDestroy": True},
        "stopped": EVERY,
        "sealed": {"secret": Destinations(project).block("age", "sealed")},
        "owned": {"hashData": hashes(OWNED)},
        "adopted": {"importId": project.stranger("adopted")["id"]},
        "doomed": {},
    }
    for trigger in "12":
        project.write({**keys, "turned": {"rotation": {"trigger": trigger}}})
        released(*APPLY)
    return {**keys, "turned": {"rotation": {"trigger": "2"}}}


def test_an_unchanged_manifest_plans_no_change(project, keys):
    mark = len(project.requests)
    assert project.run("plan", "--detailed-exitcode").err == ""
    project.run("drift")
    project.apply()
    assert project.writes(mark) == []
    project.assert_converged()


def test_an_unchanged_manifest_still_rotates(project, keys):
    project.rotate("plain", "sealed", "adopted", "turned")
    project.travel(days=31)
    ids_before = {project.id_of("timed"), project.id_of("stopped")}
    project.rotate()
    assert ids_before.isdisjoint({project.id_of("timed"), project.id_of("stopped")})


@pytest.mark.parametrize("way", ["saved plan", "digest"])
def test_what_the_release_planned_still_applies(project, released, keys, way):
    del keys["doomed"]
    keys["moved"] = {**keys.pop("plain"), "movedFrom": "plain"}
    keys["stopped"] = {**EVERY, "state": "disabled"}
    keys["sealed"]["roles"] = ["Billing"]
    keys["owned"] = {"hashData": hashes(OWNED_NEXT)}
    keys["new"] = EVERY
    keys["theirs"] = {"importId": project.stranger("theirs")["id"]}
    project.write(keys).travel(days=31)
    plan = json.loads(released("plan", "--format", "json", "--out", "plan.json").out)
    assert all(number for action, number in plan["summary"].items() if action != "forget")
    arguments = ["plan.json"] if way == "saved plan" else ["--expect", plan["digest"]]
    assert project.json("apply", *arguments)["digest"] == plan["digest"]
    assert project.works(project.secret("timed"))
    project.assert_converged()


@pytest.mark.parametrize("block", [{}, {"hashData": hashes(OWNED)}])
def test_a_create_that_the_release_left_unfinished_is_finished(project, released, block):
    project.write({"app": block})
    released(*APPLY, dies_on=("POST", "/keys"))
    assert list(project.state()["pending"]) == project.names() == ["app"]
    project.run("apply", "--expect", json.loads(released("plan", "--format=json").out)["digest"])
    assert project.names() == ["app"]
    assert project.works(OWNED if block else project.secret("app"))
    project.assert_converged()


@pytest.mark.parametrize("version", [1], indirect=True)
def test_a_literal_placeholder_that_the_release_delivered_to_stays(project, released, vault):
    places = Destinations(project, vault=vault)
    project.write({"app": {"secret": places.block("vault", "{handle}")}})
    released(*APPLY)
    assert project.actions() == []
    project.apply("--replace", "app")
    assert project.works(places.read("vault", "{handle}"))


def test_what_the_release_delivered_is_accounted_for(project, keys):
    assert project.alarms("--check-secrets") == []
    project.apply("--replace", "sealed", "--replace", "plain")
    assert "never held" in project.run("state", "show", "adopted").out


@pytest.mark.parametrize("number", [2, 3])
def test_a_stored_state_opens_whole(number):
    stored = (ROOT / f"tests/fixtures/state-v{number}.json").read_bytes()
    assert document.encode(document.decode(stored, "")) == stored


@pytest.mark.parametrize("number", [2, 3])
def test_a_plan_from_a_stored_state_still_applies(project, number):
    fixture = ROOT / f"tests/fixtures/plan-v{number}.json"
    shutil.copytree(fixture.with_suffix(""), project.folder / ".keyctl/sandbox")
    result = project.write({}).json("apply", "--sandbox", fixture)
    assert result["digest"] == json.loads(fixture.read_text())["digest"]
    assert {step["action"] for step in result["results"]} == {
        "create",
        "update",
        "delete",
        "forget",
    }


@FROM_VERSION_2
@pytest.mark.parametrize(("way", "flags"), [("saved plan", ()), ("digest", ("--no-rotate",))])
def test_a_half_done_delivery_and_an_overlap_go_on(project, released, places, way, flags):
    every = {"rotation": {"every": "30d", "overlap": "7d"}}
    Service(project, "Analytics")
    keys = {"half": {**every, "secret": places.block("readable-list", "half")}, "whole": every}
    project.write(keys)
    released(*APPLY, "--allow-command")
    before = [places.read("command", "half"), project.secret("whole")]
    (project.folder / "down").write_text("")
    project.travel(days=31)
    released("rotate", "--auto-approve", "--allow-command", code=1)
    (project.folder / "down").unlink()
    assert (project.state()["version"], list(project.state()["pending"])) == (2, ["half"])
    half_way = places.read("shared", "half")
    project.write({**keys, "new": {"queryEndpoints": [{"service": "Analytics"}]}})
    plan = json.loads(released("plan", *flags, "--format", "json", "--out", "plan.json").out)
    arguments = {
        "saved plan": ("apply", "plan.json"),
        "digest": ("apply", *flags, "--expect", plan["digest"]),
    }
    project.run(*arguments[way], "--allow-command")
    assert places.read("command", "half")["keyId"] == half_way["keyId"]
    assert (project.state()["version"], all(map(project.works, before))) == (3, True)
    project.travel(days=8)
    project.apply()
    assert project.names() == ["half", "new", "whole"]


@FROM_VERSION_2
@pytest.mark.parametrize("failure", ["delete", "create"])
def test_a_revocation_that_the_release_left_unfinished_is_finished(project, released, failure):
    project.write({"a": {}, "b": {}})
    released(*APPLY)
    leaked = project.secret("a")
    if failure == "delete":
        project.fail("DELETE", "", refuse(400))
        released(*APPLY, "--replace", "a", code=1)
    else:
        released(*APPLY, "--replace", "a", dies_on=("POST", "/keys"))
    project.write({"a": {}, "b": {"name": "B"}})
    digest = json.loads(released("plan", "--no-rotate", "--format=json").out)["digest"]
    assert [handle for handle, _ in project.alarms()] == ["a"]
    project.run("apply", "--no-rotate", "--expect", digest)
    assert (project.works(leaked), project.names()) == (False, ["B", "a"])


@FROM_VERSION_2
def test_a_digest_that_could_mean_either_of_two_services_approves_neither(project, released):
    for name in ("analytics", "Analytics"):
        Service(project, name)
    project.write({"a": {"queryEndpoints": [{"service": "analytics"}]}})
    digest = json.loads(released("plan", "--format=json").out)["digest"]
    project.write({"a": {"queryEndpoints": [{"service": "Analytics"}]}})
    assert "stale" in project.refused("--expect", digest)


@FROM_VERSION_2
def test_new_recipients_are_no_alarm_once_a_run_has_seen_the_file_whole(project, released, places):
    project.write({"a": {"secret": places.block("sops", "a")}})
    released(*APPLY)
    assert (project.alarms(), project.actions()) == ([], [])
    project.rotate()
    add_sops_recipient(places, "secrets/a.sops.yaml")
    assert project.alarms() == []
