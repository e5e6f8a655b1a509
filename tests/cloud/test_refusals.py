"""What keyctl says when the API refuses the key that keyctl runs with."""

import pytest

from tests.support.project import html, refuse


@pytest.mark.parametrize(
    "keys",
    [
        {"app": {}, "new": {}},
        {"app": {"name": "renamed"}},
        {},
        {"app": {}, "new": {"roles": ["Billing"]}},
    ],
    ids=["create", "update", "delete", "a role that no key holds"],
)
def test_an_apply_with_a_read_only_key_says_that_the_key_cannot_apply(project, keys):
    project.write({"app": {}}).apply()
    project.write(keys).run_with(project.reader)
    said = project.apply(code=1).err
    assert "read-only" in said
    assert "cannot apply" in said
    assert "Admin role" in said


@pytest.mark.parametrize("fault", [refuse(401), refuse(403, "FORBIDDEN"), html(403)])
def test_a_refusal_without_a_reason_may_come_from_the_access_list(project, fault):
    project.write({}).fail("GET", "", fault, times=-1)
    said = project.run("plan", code=1).err
    assert "IP access list" in said
    assert "this machine's address" in said
    assert "read-only" not in said


@pytest.mark.parametrize("method", ["GET", "POST"])
def test_a_refusal_that_names_the_access_list_blames_no_permission(project, method):
    fault = refuse(403, "FORBIDDEN: Address is not in the key's IP access list")
    project.write({"app": {}}).fail(method, "/keys", fault, times=-1)
    said = project.apply(code=1).err
    assert "this machine's address" in said
    assert "permission" not in said
