"""A key that someone cut off never works again without consent."""

import re
import shlex

import pytest

from tests.support.destinations import Destinations
from tests.support.project import FAR, refuse
from tests.support.scenario import OWNED, OWNED_NEXT, hashes
from tests.support.services import ROOT

EVERY = {"rotation": {"every": "30d"}}
CUTS = {
    "disabled": lambda project, key: project.org.update(key, {"state": "disabled"}),
    "expired": lambda project, key: project.expire(key),
    "stripped of its addresses": lambda project, key: project.org.update(key, {"ipAccessList": []}),
}


@pytest.fixture(params=CUTS)
def leaked(request, project):
    project.write({"etl": EVERY}).apply()
    CUTS[request.param](project, project.id_of("etl"))
    assert f"etl was {request.param}, and may have leaked" in project.refused()
    return project.secret("etl")


def test_bringing_it_back_needs_the_flag_even_after_the_manifest_agreed(project, leaked):
    project.write({"etl": {**EVERY, "state": "disabled"}}).apply()
    assert "reenable" in project.write({"etl": EVERY}).risks()
    assert "--allow-reenable etl" in project.refused()
    project.apply("--allow-reenable", "etl")
    assert project.works(leaked)
    project.assert_converged()


def test_a_new_trigger_answers_the_leak_and_the_old_key_stays_cut_off(project, leaked):
    ran = project.write({"etl": {"rotation": {"every": "30d", "trigger": "leak"}}}).apply()
    assert "works for up to" not in ran.text
    project.assert_converged()
    assert (project.works(leaked), project.works(project.secret("etl"))) == (False, True)


def test_an_expiry_that_is_minutes_away_is_a_cut_off_too(project):
    project.write({"etl": {}}).apply()
    project.expire(project.id_of("etl"))
    project.travel(minutes=-5)
    assert "--allow-reenable etl" in project.refused()


def test_taking_every_role_is_a_cut_off_too(project):
    project.write({"etl": {}}).apply()
    project.org.update(project.id_of("etl"), {"assignedRoleIds": []})
    assert "--allow-reenable etl" in project.refused()


def test_extending_a_key_that_ran_out_as_declared_needs_nothing(project):
    project.write({"etl": {"expireAfter": "1d"}}).apply()
    project.travel(days=2)
    project.write({"etl": {"expireAt": FAR}}).apply()
    assert project.works(project.secret("etl"))


@pytest.mark.parametrize("detour", [None, {}, {"laptop": {"hashData": hashes(OWNED_NEXT)}}])
def test_deleted_hashes_stay_revoked_even_through_a_revert(project, detour):
    keys = {"laptop": {"hashData": hashes(OWNED)}}
    project.write(keys).apply()
    project.org.delete(project.id_of("laptop"))
    if detour is not None:
        project.write(detour).apply()
    assert "give laptop new `hashData`" in project.write(keys).refused()
    project.write({"laptop": {**keys["laptop"], "state": "disabled"}}).apply()
    assert "--allow-reenable laptop" in project.write(keys).refused()
    project.apply("--allow-reenable", "laptop")
    assert project.works(OWNED)


@pytest.mark.parametrize("trouble", ["quota", "destination", "create"])
def test_disabling_does_not_wait_for_a_rotation_that_is_due(project, trouble):
    block = {**EVERY, "secret": Destinations(project).block("age", "etl")}
    project.write({"etl": block}).apply()
    first = project.id_of("etl")
    if trouble == "quota":
        project.org.data["quota"] = 2
    elif trouble == "create":
        project.fail("POST", "/keys", refuse(400))
    else:
        (path := project.folder / "secrets/etl.json.age").unlink()
        path.mkdir()
    project.write({"etl": {**block, "state": "disabled"}}).travel(days=31)
    assert "Done: update etl" in project.apply(code=1).out
    assert (project.id_of("etl"), project.key("etl")["state"]) == (first, "disabled")


def test_disabling_does_not_wait_for_an_edit_that_the_api_refuses(project):
    project.write({"etl": {}}).apply()
    project.write({"etl": {"state": "disabled", "expireAt": "2020-01-01"}}).apply(code=1)
    assert not project.works(project.secret("etl"))


@pytest.mark.parametrize("cut", ["keyctl", *CUTS])
@pytest.mark.parametrize("way", ["replace", "trigger"])
def test_the_manuals_steps_for_a_leak(project, cut, way):
    project.write({"etl": {"rotation": {"every": "90d"}}, "other": {}}).apply()
    leaked = project.secret("etl")
    page = (ROOT / "docs/leak.md").read_text().replace("KEY_ID", leaked["keyId"])
    blocks = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)
    (revoke,), (replace,), look = (text.strip().splitlines() for text in blocks)
    project.org.update(project.id_of("other"), {"state": "disabled"})

    if cut == "keyctl":
        assert replace in project.run(*shlex.split(revoke)[1:], "--auto-approve").out
    else:
        CUTS[cut](project, leaked["id"])
    project.rotate()
    assert not project.works(leaked)

    if way == "replace":
        project.run(*shlex.split(replace)[1:], "--auto-approve")
    else:
        project.write({"etl": {"rotation": {"every": "90d", "trigger": "leak"}}, "other": {}})
        project.apply("--target", "etl")
    assert (project.works(leaked), project.works(project.secret("etl"))) == (False, True)

    planted = project.stranger("planted", "Admin")["id"]
    found = [project.run(*shlex.split(line)[1:], code=None) for line in look]
    assert [(ran.code, planted in ran.out) for ran in found] == [(2, True)]
