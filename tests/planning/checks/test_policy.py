"""keyctl refuses keys that breach the manifest's `policy`."""

import pytest

from tests.support.project import FAR

BREACHES = [
    ({"requireExpiry": True}, {}, {"expireAt": FAR}),
    ({"maxLifetime": "365d"}, {}, {"expireAfter": "365d"}),
    ({"maxLifetime": "365d"}, {"expireAt": FAR}, {"expireAfter": "1d"}),
    ({"maxLifetime": "365d"}, {"expireAfter": "53w"}, {"expireAfter": "52w"}),
    ({"forbidOpenAccess": True}, {"ipAccessList": ["0.0.0.0/1", "128.0.0.0/1"]}, {}),
    ({"forbiddenRoles": ["Admin"]}, {"roles": ["ADMIN"]}, {}),
]


@pytest.mark.parametrize(("policy", "bad", "good"), BREACHES)
def test_a_breach_fails_validate_plan_and_apply(project, policy, bad, good):
    project.write({"app": bad}, policy=policy)
    (found,) = project.json("validate", code=1)["diagnostics"]
    assert f"policy.{next(iter(policy))}" in found["message"]
    project.run("plan", code=1)
    project.refused()
    project.write({"app": good, "free": bad}, policy={**policy, "exempt": ["free"]})
    assert project.json("validate")["valid"]
    project.apply()


def test_a_forbidden_role_cannot_hide_behind_its_id(project):
    (admin,) = project.role_field("Admin")["assignedRoleIds"]
    for forbidden, held in (("Admin", admin), (admin, "Admin")):
        project.write({"app": {"roles": [held]}}, policy={"forbiddenRoles": [forbidden]}).run(
            "validate"
        )
        assert "policy.forbiddenRoles" in project.refused()


def test_a_misspelt_forbidden_role_warns(project):
    assert (
        '"Admn"' in project.write({"app": {}}, policy={"forbiddenRoles": ["Admn"]}).run("plan").err
    )
