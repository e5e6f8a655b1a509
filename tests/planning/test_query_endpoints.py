"""How plan, apply, drift and import handle a key's `queryEndpoints`."""

import pytest
import yaml

from tests.support.endpoints import TOTALS, WIDE, Service
from tests.support.project import refuse
from tests.support.services import Clickhousectl


def declare(project, endpoints, **block):
    return project.write({"app": {"queryEndpoints": endpoints, **block}})


def test_a_gained_binding_is_flagged_with_its_database_roles(project, service):
    project.write({"app": {}}).apply()
    assert (
        'query-access-added: the key can run queries through the endpoint "totals" of "analytics", '
        'with the database roles "sql_console_read_only"'
    ) in declare(project, [TOTALS]).apply().out
    assert service.takes(project.secret("app")) == [False, True]
    project.assert_converged()
    assert project.risks("--replace", "app") == ["deletes-used-key"]
    declare(
        project, [{"service": service.id.upper(), "endpoint": service.query_id}]
    ).assert_converged()
    assert project.actions("--no-refresh") == []


def test_it_is_exact_among_the_services_that_it_names_or_has_named(project, service):
    other = Service(project, "other")
    declare(project, [WIDE, TOTALS], rotation={"trigger": "1"}).apply()
    old = project.secret("app")
    other.bind(old["id"])
    declare(project, [WIDE, TOTALS], rotation={"trigger": "2"}).apply()
    new = project.secret("app")
    declare(project, [], rotation={"trigger": "2"}).apply()
    assert service.takes(old) + service.takes(new) == [False] * 4
    assert other.takes(new) == [True, True]
    service.bind(new["id"])
    assert project.actions() == [("app", "update")]


def test_a_rotation_that_drops_a_binding_takes_it_from_the_old_key_too(project, service):
    declare(project, [WIDE, TOTALS]).apply()
    old = project.secret("app")
    declare(project, [WIDE], rotation={"trigger": "1"}).apply()
    assert service.takes(old) == service.takes(project.secret("app")) == [True, False]


def test_drift_shows_it_rotate_leaves_it_and_apply_undoes_it(project, service):
    declare(project, [WIDE], rotation={"every": "30d"}).apply()
    wide, query = service.lists
    query.append(wide.pop())
    (drift,) = project.json("drift", "--unmanaged=ignore", code=2)["drift"]
    assert drift["fields"] == {"queryEndpoints": {"before": [WIDE], "after": [TOTALS]}}
    project.travel(days=31)
    assert [risk["code"] for risk in drift["risks"]] == ["query-access-added"]
    assert "changed outside keyctl: queryEndpoints was [" in project.rotate(code=1).err
    project.apply("--no-rotate")
    assert service.takes(project.secret("app")) == [True, False]
    project.run("drift")


def test_import_declares_the_bindings_and_changes_none(project, service):
    twins = [Service(project, "twin") for _ in range(2)]
    key = project.stranger("reports")
    service.bind(key["id"]), twins[0].lists[0].append(key["id"])
    (project.folder / "keys.yaml").write_text(text := project.run("import").out)
    assert yaml.safe_load(text)["keys"]["reports"]["queryEndpoints"] == [
        WIDE,
        TOTALS,
        {"service": twins[0].id},
    ]
    assert project.risks() == []
    project.apply()
    assert project.writes() == []
    project.assert_converged()


@pytest.mark.parametrize(
    ("named", "said"),
    [
        ({"service": "analytic"}, 'Did you mean "analytics"'),
        ({"service": "analytics", "endpoint": "total"}, 'Did you mean "totals"'),
        ({"service": "twin"}, "is ambiguous"),
        ({"service": "bare"}, "keyctl does not create"),
        ({"service": "console", "endpoint": "totals"}, "made in the console"),
    ],
)
def test_what_cannot_be_bound_is_refused_but_stops_no_revocation(project, service, named, said):
    Service(project, "twin"), Service(project, "twin"), Service(project, "console", "user")
    project.services.add("bare")
    project.write({"app": {}}).apply()
    leaked = project.secret("app")
    assert said in declare(project, [named]).refused()
    project.apply("--replace", "app")
    assert not project.works(leaked)


def test_an_endpoints_only_key_is_not_unbound(project, service):
    declare(project, [TOTALS]).apply()
    service.lists[1].remove(service.first)
    assert "must keep at least one key" in declare(project, []).refused()


def test_paged_endpoints_are_all_read(project, service):
    project.services.add_endpoint(service.id, "last", [project.admin_id])
    project.sandbox.api.page_size = 1
    declare(project, [{"service": "analytics", "endpoint": "last"}]).apply()
    project.assert_converged()


def test_the_sandbox_has_whatever_endpoints_a_manifest_names(project):
    declare(project, [WIDE, TOTALS]).apply("--sandbox")
    project.run("plan", "--sandbox", "--detailed-exitcode")


def test_clickhousectl_reads_what_keyctl_wrote(project, service, tmp_path):
    declare(project, [WIDE, TOTALS]).apply()
    official = Clickhousectl(project.sandbox.url, tmp_path / "home")
    wide = official.run("service", "query-endpoint", "get", service.id)
    query = official.run("query-api-endpoint", "get", service.id, service.query_id)
    assert wide["openApiKeys"] == query["apiKeyIds"] == [service.first, project.id_of("app")]
    assert (query["sql"], query["parameters"]) == ("SELECT {day:Date}", {"day": "2030-01-01"})


def test_a_binding_that_cannot_be_removed_keeps_no_key_enabled(project):
    service = Service(project, owner="user")
    declare(project, [WIDE]).apply()
    service.lists[1].append(project.id_of("app"))
    assert "made in the console" in declare(project, [WIDE], state="disabled").apply(code=1).err
    assert not project.works(project.secret("app"))


def test_a_renamed_service_loses_no_binding_and_its_new_name_is_recorded(project, service):
    declare(project, [WIDE, TOTALS]).apply()
    project.services.all[service.id]["name"] = "renamed"
    project.apply("--replace", "app")
    assert service.takes(project.secret("app")) == [True, True]
    project.services.all[service.id]["name"] = "again"
    declare(project, [{**each, "service": "again"} for each in (WIDE, TOTALS)]).apply()
    project.run_with(project.reader)
    assert project.actions() == []


def test_a_narrowing_that_fails_halfway_still_reaches_the_old_key(project, service):
    declare(project, [TOTALS]).apply()
    old = project.secret("app")
    declare(project, [TOTALS], rotation={"trigger": "1"}).apply()
    project.fail("PUT", "", lambda request, serve: serve(request))
    project.fail("PUT", "", refuse(403))
    declare(project, [], rotation={"trigger": "1"}).apply(code=1)
    project.apply()
    assert service.takes(old) == service.takes(project.secret("app")) == [False, False]
