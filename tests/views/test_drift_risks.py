"""Every report of drift shows its values and risks, and a plan says what it does about drift."""

import pytest

from tests.support.project import OFFICE

OPENED = {"ipAccessList": [{"source": "0.0.0.0/0"}]}
VALUES = f"ipAccessList was [{', '.join(OFFICE)}], and is now [0.0.0.0/0]"
MONTHLY = {"rotation": {"every": "30d"}}
FORMATS = ["text", "markdown"]


@pytest.fixture
def opened(project):
    project.write({"a": MONTHLY}).apply()
    project.org.update(project.id_of("a"), OPENED)
    return project


def codes(entry):
    return [risk["code"] for risk in entry["risks"]]


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("command", ["drift", "check", "plan"])
def test_an_opened_key_shows_both_values_and_the_risk(opened, command, form):
    flags = [] if command == "plan" else ["--unmanaged=ignore"]
    out = opened.run(command, *flags, "--format", form, code=None).out
    for text in (OFFICE[0], "0.0.0.0/0", "open-access", "can be used from any address"):
        assert text in out


def test_a_held_rotation_shows_both_values_and_the_risk(opened):
    opened.travel(days=31)
    said = opened.rotate(code=1).err
    assert f"it was changed outside keyctl: {VALUES}. The drift has the risk open-access" in said


@pytest.mark.parametrize(
    ("applied", "edited", "expected"),
    [
        ({}, {"ipAccessList": ["0.0.0.0/0"]}, ["open-access", "access-widened"]),
        ({}, {"roles": ["Admin"]}, ["admin-role", "role-added"]),
        ({"expireAt": "2099-01-01T00:00:00Z"}, {}, ["expiry-extended"]),
        ({"state": "disabled"}, {}, ["reenable"]),
        ({}, {"name": "other"}, []),
    ],
)
def test_drift_has_the_risks_of_a_plan_for_the_same_edit(project, applied, edited, expected):
    project.write({"a": applied}).apply()
    state = project.state_bytes()
    (change,) = project.write({"a": edited}).json("plan")["changes"]
    project.apply()
    project.state_path.write_bytes(state)  # The edit is now live, but not on record.

    (drift,) = project.json("drift", "--unmanaged=ignore", code=2)["drift"]
    (finding,) = project.json("check", "--unmanaged=ignore", code=2)["findings"]

    assert codes(change) == expected
    assert drift["risks"] == finding["risks"] == change["risks"]
    assert drift["fields"] == finding["fields"] == change["fields"]


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("command", ["drift", "check"])
def test_an_unmanaged_key_shows_its_key_id_roles_and_risks(project, command, form):
    project.write({"a": {}}, scope=["a", "theirs"]).apply()
    theirs = project.stranger("theirs", "Admin")
    out = project.run(command, "--format", form).out.replace("`", "")
    for text in ('has the role "Admin"', "admin-role", f'Key ID ending "{theirs["keyId"][-4:]}"'):
        assert text in out


@pytest.mark.parametrize("form", FORMATS)
def test_a_plan_tells_drift_from_an_edit_in_one_change(opened, form):
    out = opened.write({"a": {**MONTHLY, "name": "b"}}).run("plan", "--format", form).out
    assert f"this undoes drift: {VALUES}" in out
    assert "this also applies the manifest's edit of name\n" in out


def test_a_plan_says_when_an_edit_overwrites_drift(opened):
    out = opened.write({"a": {**MONTHLY, "ipAccessList": ["10.0.0.0/8"]}}).run("plan").out
    assert f"this overwrites drift with an edit: {VALUES}" in out
    assert "accepts" not in out


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("edit", [{}, {"name": "b"}, {"rotation": {"trigger": "1"}}])
def test_a_plan_says_when_an_edit_accepts_drift(opened, edit, form):
    opened.write({"a": {**MONTHLY, "ipAccessList": ["0.0.0.0/0"], **edit}})
    out = opened.run("plan", "--format", form).out
    assert "an apply keeps these live values" in out
    assert "open-access" in out
    assert "undoes drift" not in out

    opened.apply()
    opened.run("drift")
    assert "drift" not in opened.run("plan", "--format", form).out


def test_a_plan_can_accept_one_field_and_undo_another(opened):
    opened.org.update(opened.id_of("a"), opened.role_field("Admin"))
    out = opened.write({"a": {**MONTHLY, "ipAccessList": ["0.0.0.0/0"]}}).run("plan").out
    undone, accepted = out.split("a has drift that this plan accepts")
    assert ("admin-role" in undone, "open-access" in undone) == (True, False)
    assert ("admin-role" in accepted, "open-access" in accepted) == (False, True)


def test_a_plan_that_leaves_a_key_out_accepts_none_of_its_drift(opened):
    opened.write({"a": {**MONTHLY, "ipAccessList": ["0.0.0.0/0"]}, "b": {}})
    assert "drift" not in opened.run("plan", "--target", "b").out


def test_a_plan_without_drift_does_not_mention_drift(project):
    project.write({"a": {"expireAfter": "90d"}}).apply()
    project.write({"a": {"expireAfter": "90d", "name": "b", "rotation": {"trigger": "1"}}})
    assert "drift" not in project.run("plan").out


def test_what_a_plan_accepts_of_an_old_key_is_no_drift_after_the_apply(project):
    project.write({"a": {}}).apply()
    old_id = project.id_of("a")
    project.write({"a": {"rotation": {"trigger": "1"}}}).apply()
    project.org.update(old_id, {**OPENED, "name": "theirs"})

    out = project.run("plan").out

    assert f"this undoes drift: {VALUES}" in out
    assert "the old key of a has drift that this plan accepts" in out
    project.apply()
    project.run("drift")


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("trigger", [{}, {"trigger": "1"}])
def test_no_message_says_that_a_revoked_key_was_disabled_outside_keyctl(project, trigger, form):
    project.write({"a": MONTHLY}).apply()
    project.run("revoke", "--auto-approve", "a")
    project.write({"a": {"rotation": {"every": "30d", **trigger}}}).travel(days=31)

    texts = [
        project.run(command, "--format", form, code=None).text
        for command in ("plan", "drift", "check")
    ]
    texts += [project.rotate(code=1).text, project.apply(code=None).text]

    for text in texts:
        assert "disabled" in text
        assert "outside keyctl" not in text
