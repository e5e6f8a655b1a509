"""`rotate` finishes an interrupted `--replace` as last applied, as far as that is confirmed."""

import pytest

from tests.support.destinations import Destinations
from tests.support.endpoints import TOTALS, WIDE
from tests.support.project import refuse


@pytest.mark.parametrize("state", [{"backend": "git:keys"}, {}], ids=["branch", "file"])
def test_an_unreviewed_overwrite_stays_unapplied(project, remote, vault, state):
    secret = Destinations(project, vault=vault).block("shared", "a")
    project.write({"a": {"secret": secret}}, **state).apply()
    leaked_id = project.id_of("a")
    project.fail("POST", "/keys", refuse(400))
    project.apply("--replace", "a", code=1)

    edited = {"vault": {**secret["vault"], "overwrite": True}}
    project.write({"a": {"secret": edited}}, **state).rotate()
    assert (leaked_id in project.org.keys, project.actions()) == (False, [("a", "update")])


def test_an_endpoint_that_is_gone_does_not_keep_the_leaked_key_alive(project, remote, service):
    project.write({"a": {"queryEndpoints": [WIDE, TOTALS]}}, backend="git:keys").apply()
    leaked = project.secret("a")
    project.fail("POST", "/keys", refuse(400))
    project.apply("--replace", "a", code=1)

    del project.services.all[service.id]["queries"][service.query_id]
    project.rotate()
    assert not project.works(leaked)
    assert project.works(project.secret("a"), f"/query/{service.id}")
