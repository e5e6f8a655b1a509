"""How a plan resolves role names and finds out which role model the organization uses."""

from tests.support.project import refuse


def test_an_unknown_role_lists_the_choices(either):
    error = either.write({"app": {"roles": [either.high + "n"]}}).refused()
    assert "keys.yaml:" in error
    assert f'Did you mean "{either.high}"?' in error
    assert f'"{either.low}"' in error


def test_an_ambiguous_role_is_never_guessed(project):
    twin = {**project.org.roles[0], "id": "11111111-1111-4111-8111-111111111111", "name": "member"}
    project.org.roles.append(twin)
    assert twin["id"] in project.write({"app": {}}).refused()


def test_a_404_for_roles_means_the_legacy_model_unless_keys_hold_other_roles(either):
    either.fail("GET", "/roles", refuse(404), times=-1)
    ran = either.write({"app": {"roles": ["developer"]}}).apply(code=int(bool(either.org.roles)))
    assert ("may not list roles" in ran.err) == bool(either.org.roles)


def test_the_frozen_roles_field_of_a_migrated_key_is_ignored(project):
    project.write({"app": {}}).apply()
    project.org.keys[project.id_of("app")]["roles"] = ["admin"]
    project.assert_converged()


def test_a_key_that_may_not_list_roles_can_still_plan(project):
    project.write({"app": {}}).apply()
    project.fail("GET", "/roles", refuse(403), times=-1)
    assert project.run("plan", "--detailed-exitcode").err == ""
