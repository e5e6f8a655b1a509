"""`keyctl status` lists the keys, and raises an alarm only when someone must act."""

import re

import pytest

from tests.support.command_line import run_on_terminal
from tests.support.outages import apply_during_outage

RENEWED = {"expireAfter": "40d", "rotation": {"every": "30d"}}


@pytest.mark.parametrize(
    ("block", "days", "codes"),
    [
        ({"expireAfter": "40d"}, 25, []),
        ({"expireAfter": "40d"}, 27, ["expiring"]),
        ({"expireAfter": "40d"}, 41, ["expired"]),
        ({"expireAfter": "40d", "state": "disabled"}, 41, []),
        (RENEWED, 30.9, []),
        (RENEWED, 31.1, ["expiring", "rotation-late"]),
        ({"rotation": {"every": "30d"}}, 31.1, ["rotation-late"]),
    ],
)
def test_expiry_and_late_rotations(project, block, days, codes):
    project.write({"etl": block}).apply()
    project.travel(days=days)
    assert project.alarms() == [("etl", code) for code in codes]


def test_a_rotation_does_not_renew_a_fixed_date(project):
    project.travel(days=9)
    end = project.org.now().isoformat()
    project.travel(days=-9)
    project.write({"etl": {"expireAt": end, "rotation": {"every": "3d"}}}).apply()
    assert project.alarms() == [("etl", "expiring")]


def test_an_old_key_in_use_sounds_while_there_is_time_to_help(project):
    project.write({"etl": {}}).apply()
    old = project.secret("etl")
    project.write({"etl": {"rotation": {"trigger": "1"}}}).apply()
    heard = []
    for hours in (11, 2, 12):
        project.travel(hours=hours)
        project.works(old)
        heard.append(project.alarms())
    assert heard == [[], [("etl", "old-key-in-use")], [("etl", "old-key-in-use")]]


def test_a_pending_recovery_says_what_to_do_in_every_format(project):
    apply_during_outage(project.write({"etl": {}}))
    assert project.alarms() == [("etl", "recovery-pending")]
    for form in ("text", "markdown"):
        assert "keyctl rotate" in project.run("status", "--format", form, code=2).out
    project.rotate()
    assert project.alarms() == []


def test_a_row_for_each_key_and_bars_only_on_a_terminal(project):
    project.write({"etl": RENEWED | {"owner": "ops"}, "off": {"state": "disabled"}}).apply()
    project.works(project.secret("etl"))
    project.travel(days=15, hours=1)
    rows = [re.split(r"\s{2,}", line) for line in project.run("status").out.splitlines()]
    suffix = f"...{project.secret('etl')['keyId'][-4:]}"
    assert [row[6:] for row in rows[:2]] == [["Key ID", "Owner"], [suffix, "ops"]]
    assert [row[:6] for row in rows] == [
        ["Key", "State", "Last used", "Next rotation", "Expires", "Destination"],
        ["etl", "enabled", "15 days ago", "in 14 days", "in 24 days", "the secrets folder"],
        ["off", "disabled", "never", "-", "never", "the secrets folder"],
        [""],
        ["Status: 2 keys, 0 alarms."],
        ["This report does not look for drift or unapplied edits. `keyctl check` does."],
    ]
    assert "\x1b[32m━━━━━━\x1b" in run_on_terminal(project, "status", COLUMNS="120")[1]
