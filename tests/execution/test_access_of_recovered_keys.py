"""A key that recovery keeps loses the access that the manifest has removed since its create."""

import pytest

from tests.support.endpoints import TOTALS, WIDE
from tests.support.project import OFFICE, refuse

ALLOW = "--allow-command"
HOME = "198.51.100.7"


@pytest.fixture
def interrupt(project):
    """Applies a block so that its new secret reaches a file, but not the command after it."""

    def apply_halfway(block):
        (project.folder / "down").touch()
        project.write({"app": block}).apply(ALLOW, code=1)
        (project.folder / "down").unlink()
        assert list(project.state()["pending"]) == ["app"]

    return apply_halfway


@pytest.fixture
def block(project, places):
    """A key whose interrupted delivery can be finished, because Vault can be read back."""
    return {"secret": [places.block("vault", "app"), places.block("command", "app")]}


@pytest.mark.parametrize(
    ("edit", "access"),
    [
        ({"queryEndpoints": [WIDE]}, [True, False]),
        ({"queryEndpoints": []}, [False, False]),
        ({}, [False, False]),
        ({"queryEndpoints": "ignore"}, [True, True]),
    ],
)
def test_a_first_key_that_is_kept(project, places, service, interrupt, block, edit, access):
    interrupt({**block, "queryEndpoints": [WIDE, TOTALS]})
    kept = places.read("vault", "app")

    project.write({"app": {**block, **edit}}).apply(ALLOW)

    assert places.read("command", "app") == kept
    assert service.takes(kept) == access
    project.assert_converged()


@pytest.mark.parametrize("flags", [[], ["--no-rotate"]])
def test_a_rotated_key_that_is_kept(project, places, service, interrupt, block, flags):
    block |= {"rotation": {"every": "30d"}}
    wide_access = {
        "queryEndpoints": [WIDE, TOTALS],
        "roles": [project.low, project.high],
        "ipAccessList": [*OFFICE, HOME],
    }
    project.write({"app": block | wide_access}).apply(ALLOW)
    replaced = places.read("vault", "app")
    project.travel(days=31)
    interrupt(block | wide_access)
    kept = places.read("vault", "app")

    project.write({"app": {**block, "queryEndpoints": [WIDE]}}).apply(ALLOW, *flags)

    assert places.read("command", "app") == kept
    assert service.takes(kept) == service.takes(replaced) == [True, False]
    assert [role["roleName"] for role in project.key("app")["assignedRoles"]] == [project.low]
    assert [entry["source"] for entry in project.key("app")["ipAccessList"]] == OFFICE
    project.assert_converged()


@pytest.mark.parametrize("is_on_standby_already", [False, True])
def test_a_key_that_stays_beside_the_new_key(
    project, places, service, interrupt, block, is_on_standby_already
):
    interrupt({**block, "queryEndpoints": [WIDE, TOTALS], "roles": [project.low, project.high]})
    standby = places.read("vault", "app")
    assert project.works(standby)
    block |= {"rotation": {"trigger": "1"}}
    if is_on_standby_already:
        project.fail("POST", "/keys", refuse(400))
        project.write({"app": {**block, "queryEndpoints": [WIDE, TOTALS]}}).apply(ALLOW, code=1)

    project.write({"app": {**block, "queryEndpoints": []}}).apply(ALLOW)

    (standby_id,) = project.state()["oldKeys"]
    roles = project.org.show(project.org.keys[standby_id])["assignedRoles"]
    assert (project.works(standby), service.takes(standby)) == (True, [False, False])
    assert [role["roleName"] for role in roles] == [project.low]
    project.assert_converged()


def test_a_failed_unbind_is_left_for_the_next_apply(project, places, service, interrupt, block):
    interrupt({**block, "queryEndpoints": [TOTALS]})
    kept = places.read("vault", "app")
    project.write({"app": {**block, "queryEndpoints": []}})
    project.fail("PUT", service.query_id, refuse(403), times=-1)
    assert "cannot unbind" in project.apply(ALLOW, code=1).err
    project.faults.clear()

    project.apply(ALLOW)

    assert service.takes(kept) == [False, False]
    project.assert_converged()
