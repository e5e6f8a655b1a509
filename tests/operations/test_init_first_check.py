"""`keyctl init` warns of exactly the imported keys that the first check fails on."""

import re
from datetime import timedelta


def expiring_in(project, **duration):
    return {"expireAt": (project.org.now() + timedelta(**duration)).isoformat()}


def test_it_warns_of_what_the_first_check_finds(either):
    project = either
    project.expire(project.stranger("expired")["id"])
    project.expire(project.stranger("expired and off", state="disabled")["id"])
    project.stranger("soon", **expiring_in(project, days=3))
    project.stranger("later", **expiring_in(project, days=30))
    project.stranger("open", ipAccessList=[{"source": "0.0.0.0/0"}])
    project.stranger("closed", ipAccessList=[])
    project.stranger("twin")
    project.stranger("twin")

    said = project.run("init", "--ci", "none").err
    warned_handles = re.findall(r"warning: (\S+) will fail the first `keyctl check`", said)
    assert warned_handles == ["expired", "soon"]
    assert len(said.splitlines()) == 2

    project.apply()
    findings = project.json("check", code=2)["findings"]
    assert [finding["handle"] for finding in findings] == warned_handles
    for finding in findings:
        assert finding["remedy"] in said


def test_a_key_that_cannot_be_imported_hides_no_other_warning(project):
    project.expire(project.stranger("expired")["id"])
    odd_key = project.org.keys[project.stranger("odd")["id"]]
    odd_key["ipAccessList"] = [{"source": "no address", "description": ""}]

    said = project.run("init", "--ci", "none").err
    assert "the first apply will fail until you fix this at keys.yaml:" in said
    assert "expired will fail the first `keyctl check`" in said
    assert len(said.splitlines()) == 2
    project.apply(code=1)
