"""The organization changes, or the API answers oddly, between the plan and one of its writes."""

from tests.support.endpoints import WIDE
from tests.support.project import edit_reply


def test_an_update_of_a_key_that_was_just_deleted_fails_and_the_next_apply_repairs_it(project):
    project.write({"app": {}}).apply()

    def delete_first(request, serve):
        project.org.delete(project.id_of("app"))
        return serve(request)

    project.write({"app": {"name": "renamed"}}).fail("PATCH", "", delete_first)
    assert "the key was deleted after the plan was made. Plan again." in project.apply(code=1).text

    project.apply()
    assert project.names() == ["renamed"]


def test_a_setting_that_the_api_alters_gives_a_warning(project):
    project.write({"app": {}}).apply()
    project.write({"app": {"name": "Renamed"}})
    project.fail("PATCH", "", edit_reply(lambda body: body["result"].update(name="renamed")))
    assert "the API did not store what keyctl sent for name" in project.apply().err


def test_a_rotation_succeeds_if_the_old_key_is_deleted_before_it_gets_its_end(project):
    project.write({"app": {"rotation": {"every": "30d"}}}).apply()
    old_id = project.id_of("app")

    def delete_first(request, serve):
        project.org.delete(old_id)
        return serve(request)

    project.travel(days=30)
    project.fail("PATCH", old_id, delete_first)
    project.rotate()

    assert project.works(project.secret("app"))
    assert old_id not in project.state_bytes().decode()
    project.assert_converged()


def test_a_key_that_is_used_before_keyctl_can_claim_it_is_not_deleted(project):
    def use_after_the_list(request, serve):
        project.works(made)
        return serve(request)

    def lose_the_reply(request, serve):
        result = serve(request).body["result"]
        made.update(result)
        project.fail("GET", result["key"]["id"], use_after_the_list)

    made = {}
    project.write({"app": {}}).fail("POST", "/keys", lose_the_reply)

    assert "it has been used" in project.apply(code=1).text
    assert project.works(made)


def test_a_binding_fails_if_its_endpoint_was_just_deleted(project, service):
    def delete_the_endpoint_first(request, serve):
        project.services.all[service.id]["wide"] = None
        return serve(request)

    project.write({"app": {"queryEndpoints": [WIDE]}})
    project.fail("POST", "/keys", delete_the_endpoint_first)

    assert "the endpoint no longer exists" in project.apply(code=1).text
    assert project.services.all[service.id]["wide"] is None
