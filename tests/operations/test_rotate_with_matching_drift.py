"""`keyctl rotate` applies no edit, even if someone has made the same edit in the console."""

import pytest

from tests.support.project import refuse

EVERY = {"rotation": {"every": "30d"}}
OPEN = "0.0.0.0/0"


def drift_and_edit(project, field):
    """Make one change both to the live key and to the manifest."""
    drift, value = {
        "roles": (project.role_field("Admin"), ["Admin"]),
        "ipAccessList": ({"ipAccessList": [{"source": OPEN}]}, [OPEN]),
        "name": ({"name": "theirs"}, "theirs"),
    }[field]
    project.org.update(project.id_of("etl"), drift)
    project.write({"etl": {**EVERY, field: value}})


@pytest.mark.parametrize("field", ["roles", "ipAccessList", "name"])
@pytest.mark.parametrize(("handles", "days"), [(["etl"], 0), ([], 31)])
def test_the_key_is_held_until_an_apply_has_accepted_the_drift(project, field, handles, days):
    project.write({"etl": EVERY}).apply()
    project.travel(days=days)
    drift_and_edit(project, field)
    record = project.state()["keys"]["etl"]

    ran = project.rotate(*handles, code=1)

    assert f"etl: held: it was changed outside keyctl: {field} " in ran.err
    assert "`keyctl apply --target etl`" in ran.err
    assert project.state()["keys"]["etl"] == record

    project.apply("--target", "etl")
    project.rotate(*handles)
    assert project.id_of("etl") != record["id"]
    project.assert_converged()


def test_a_merge_accepts_the_drift_and_leaves_the_rotation_to_the_daily_job(project):
    project.write({"etl": EVERY}).apply()
    project.travel(days=31)
    drift_and_edit(project, "roles")
    project.apply("--no-rotate")
    assert project.names() == ["etl"]
    project.rotate()
    assert project.names() == ["etl", "etl"]


@pytest.mark.parametrize("handles", [["etl"], []])
def test_an_unfinished_revocation_is_not_held(project, handles):
    project.write({"etl": EVERY}).apply()
    leaked = project.secret("etl")
    project.fail("POST", "", refuse(400))
    project.apply("--replace", "etl", code=1)
    drift_and_edit(project, "ipAccessList")

    project.rotate(*handles)

    assert not project.works(leaked)
    assert OPEN not in str(project.org.keys[project.id_of("etl")]["ipAccessList"])
