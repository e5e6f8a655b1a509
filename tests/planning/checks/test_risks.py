"""A plan flags its risky changes in every output format."""

import pytest

from reconciler.sandbox.roles import make_role
from tests.support.project import FAR

HALVES = ["0.0.0.0/1", "128.0.0.0/1"]
CASES = [
    (None, {}, []),
    (None, {"roles": ["Admin"], "ipAccessList": HALVES}, ["admin-role", "open-access"]),
    (None, {"ipAccessList": ["::/0"]}, ["open-access"]),
    (None, {"roles": ["Key manager"]}, ["admin-role"]),
    (None, {"roles": ["Key viewer"]}, []),
    ({}, {"roles": ["Member", "Billing"]}, ["role-added"]),
    ({}, {"roles": ["Everything"]}, ["admin-role", "role-added"]),
    ({"roles": ["Admin", "Member"]}, {"roles": ["Admin"]}, []),
    ({}, {"ipAccessList": HALVES}, ["open-access", "access-widened"]),
    ({}, {"ipAccessList": ["203.0.112.0/23"]}, ["access-widened"]),
    ({}, {"ipAccessList": ["203.0.113.0/25", "203.0.113.200"]}, []),
    ({"ipAccessList": HALVES}, {"ipAccessList": ["0.0.0.0/0"]}, []),
    ({"expireAt": FAR}, {}, ["expiry-extended"]),
    ({"expireAt": FAR}, {"expireAt": "2091-01-01"}, ["expiry-extended"]),
    ({"expireAt": FAR}, {"expireAt": "2089-01-01"}, []),
    ({"expireAfter": "9d"}, {"expireAfter": "9d", "rotation": {"trigger": "x"}}, []),
    (
        {"expireAfter": "9d"},
        {"expireAfter": "10d", "rotation": {"trigger": "x"}},
        ["expiry-extended"],
    ),
    ({"state": "disabled"}, {}, ["reenable"]),
    ({}, {"secret": {"command": ["curl"]}}, ["destination-changed"]),
]


def risks(project, *arguments):
    return [
        risk for change in project.json("plan", *arguments)["changes"] for risk in change["risks"]
    ]


@pytest.mark.parametrize(("before", "after", "codes"), CASES)
def test_risks_are_flagged_in_every_format(project, before, after, codes):
    for name, permission in (
        ("Key manager", "create-api-keys"),
        ("Key viewer", "view-api-keys"),
        ("Everything", "*"),
    ):
        project.org.roles.append(make_role(name, [permission]))
    if before is not None:
        project.write({"app": before}).apply()
    project.write({"app": after})
    assert [risk["code"] for risk in risks(project)] == codes
    for form in ("text", "markdown") if codes else ():
        out = project.run("plan", "--format", form).out
        assert all(code in out for code in codes)


@pytest.mark.parametrize(
    ("keys", "arguments"),
    [({}, []), ({"app": {"state": "disabled"}}, []), ({"app": {}}, ["--replace=app"])],
)
def test_cutting_off_a_key_in_use_says_when_it_was_last_used(project, keys, arguments):
    project.write({"app": {}}).apply()
    project.write(keys)
    assert risks(project, *arguments) == []
    project.works(project.secret("app"))
    (risk,) = risks(project, *arguments)
    assert risk["code"] == "deletes-used-key"
    assert project.key("app")["usedAt"][:16] in risk["message"]
    project.travel(days=31)
    assert risks(project, *arguments) == []
