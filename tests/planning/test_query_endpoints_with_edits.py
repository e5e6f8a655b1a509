"""Edits of `queryEndpoints` that are combined with a replacement, a move or another key's edit."""

import pytest

from tests.support.endpoints import TOTALS, WIDE, Service
from tests.support.project import refuse


@pytest.mark.parametrize("fails_once", [False, True])
def test_every_key_of_a_handle_loses_a_binding_that_is_removed(project, service, fails_once):
    for trigger in "12":
        project.write({"a": {"queryEndpoints": [WIDE, TOTALS], "rotation": {"trigger": trigger}}})
        project.apply()
    project.write({"a": {"queryEndpoints": [WIDE], "rotation": {"trigger": "3"}}})
    if fails_once:
        project.fail("PUT", "", refuse(403), times=-1)
        project.apply(code=None)
        project.faults.clear()
    project.apply()
    assert (len(service.lists[0]), service.lists[1]) == (4, [service.first])
    project.assert_converged()


def test_a_key_that_was_deleted_passes_its_bindings_through_a_move(project, service):
    project.write({"a": {}}).apply()
    service.bind(project.id_of("a"))
    project.org.delete(project.id_of("a"))
    project.write({"b": {"movedFrom": "a"}}).fail("PUT", "", refuse(403))
    project.apply(code=1)
    project.apply()
    assert service.takes(project.secret("b")) == [True, True]


def test_a_saved_plan_that_moves_a_key_and_unbinds_it_applies(project, service):
    project.write({"a": {"queryEndpoints": [WIDE]}}).apply()
    project.write({"b": {"movedFrom": "a", "queryEndpoints": []}}).run("plan", "--out", "plan.json")
    project.run("apply", "plan.json")
    assert service.lists[0] == [service.first]


def test_names_that_differ_in_case_have_digests_that_differ(project, service):
    upper = Service(project, "Analytics")
    digest = project.write({"a": {"queryEndpoints": [WIDE]}}).json("plan")["digest"]
    project.write({"a": {"queryEndpoints": [{"service": "Analytics"}]}})
    assert "stale" in project.refused("--expect", digest)
    project.apply()
    assert (upper.takes(project.secret("a"))[0], service.lists[0]) == (True, [service.first])


@pytest.mark.parametrize("is_new", [True, False])
@pytest.mark.parametrize("leaving", [{}, {"rotation": {"trigger": "1"}}], ids=["update", "replace"])
def test_an_endpoints_only_binding_goes_from_one_key_to_another(project, service, leaving, is_new):
    project.write({"a": {"queryEndpoints": [TOTALS]}} | ({} if is_new else {"b": {}})).apply()
    service.lists[1].remove(service.first)
    project.write({"a": {**leaving, "queryEndpoints": []}, "b": {"queryEndpoints": [TOTALS]}})
    assert "warning" not in project.apply("--parallelism", 1).err
    assert service.lists[1] == [project.id_of("b")]
    project.assert_converged()
