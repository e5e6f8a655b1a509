"""A year of daily `rotate` runs, with the state in S3 and a pipeline that rotates its own key."""

import functools
import json
import random
from datetime import timedelta

from reconciler.state import bucket
from reconciler.system import aws as clients
from tests.support.killer import KILLED

ALLOW = "--allow-command"
MISSED = {25, 26, 27, 89, 90, 91, 200}
NEIGHBOUR_OFF, NEIGHBOUR_BACK, DEAD_RUNNER, LEAK = 100, 130, 35, 222


class Team:
    def __init__(self, project, backend):
        self.project, self.backend = project, backend
        self.keys = {
            "pipeline": {"roles": ["Admin"], "rotation": {"every": "60d"}, "expireAfter": "90d"},
            "etl": {"rotation": {"every": "30d"}, "expireAfter": "40d"},
            "brief": {"rotation": {"every": "1d", "overlap": "6h"}},
            "neighbour": {"rotation": {"every": "120d"}},
        }
        project.write(self.keys, backend=backend).apply()

    def job(self, *arguments, code=0):
        self.project.run_as(self.project.secret("pipeline"))
        return self.project.run(*arguments, code=code)

    def merge(self, handle, **edits):
        self.keys[handle] |= edits
        self.project.write(self.keys, backend=self.backend)
        digest = self.project.json("plan", "--no-rotate")["digest"]
        self.job("apply", "--no-rotate", "--expect", digest)

    def die_after_the_create(self, killer):
        for step in range(15, 60):
            before = len(self.project.issued)
            assert killer.run(self.project, step, "rotate", "--auto-approve").code == KILLED
            if len(self.project.issued) > before:
                return
            self.job("state", "unlock")

    def live_through(self, day):
        project = self.project
        if day == NEIGHBOUR_OFF:
            project.org.update(project.secret("neighbour")["id"], {"state": "disabled"})
        if day == NEIGHBOUR_BACK:
            self.merge("neighbour", rotation={"every": "120d", "trigger": "back"})
        if day == LEAK:
            self.leaked = project.secret("etl")
            project.expire(self.leaked["id"])
            self.job("apply", "--auto-approve", "--replace", "etl", "--target", "etl")
        if day in (20, 60, 300):
            self.merge("etl", ipAccessList=["203.0.113.0/24", f"10.0.{day // 2}.0/24"])
        if day == 41:
            self.merge("brief", rotation={"every": "50d"})


def test_a_year_unattended(project, aws, killer, monkeypatch):
    monkeypatch.setattr(clients, "client", functools.cache(clients.client))
    team = Team(project, f"s3://{aws.bucket()}/keys.json")
    dice, held = random.Random(1), {handle: set() for handle in team.keys}
    failures, alarms, start = [], {}, project.org.now()

    for day in range(1, 366):
        moment = start + timedelta(days=day, minutes=dice.uniform(0, 50))
        project.org.clock_offset += moment - project.org.now()
        team.live_through(day)
        if day == DEAD_RUNNER:
            team.die_after_the_create(killer)
            assert "is locked" in team.job("rotate", "--auto-approve", code=1).err
        elif day not in MISSED:
            with monkeypatch.context() as patch:  # S3's clock has moved on too.
                patch.setattr(bucket, "_server_time", lambda reply: project.org.now())
                failures += [day] if team.job("rotate", "--auto-approve", code=None).code else []
        for handle in held:
            if handle != "neighbour" or not NEIGHBOUR_OFF <= day < NEIGHBOUR_BACK:
                credential = project.secret(handle)
                assert project.works(credential), (day, handle)
                held[handle].add(credential["id"])
        project.travel(hours=3)
        project.run_as(project.secret("pipeline"))
        for alarm in project.alarms():
            alarms.setdefault(alarm, []).append(day)

    assert not project.works(team.leaked)
    assert failures == list(range(120, NEIGHBOUR_BACK))
    assert alarms.pop(("neighbour", "rotation-late")) == list(range(121, NEIGHBOUR_BACK))
    assert alarms["brief", "recovery-pending"] == [DEAD_RUNNER]
    assert {day for days in alarms.values() for day in days} <= {*MISSED, DEAD_RUNNER}
    assert {26, 27} <= {*alarms["brief", "rotation-late"]}
    assert (len(held["brief"]) > 40, len(held["etl"]), len(held["pipeline"])) == (True, 13, 7)
    assert len(project.names()) <= 6


ASTRAY, ANSWERED = 120, 124


def test_a_year_of_slow_consumers(project):
    """`late` rereads three days after a delivery, and `weekly` runs on every seventh day."""
    rotation = {"every": "30d"}
    store = {"command": ["sh", "-c", 'cat > "$(cat inbox)"']}
    keys = {"late": {}, "weekly": {}, "astray": {"secret": store}}
    inbox = project.folder / "inbox"
    inbox.write_text("right.json")
    project.write(keys, defaults={"rotation": rotation, "maxOverlap": "14d"}).apply(ALLOW)
    copies, alarms, replaced = [project.secret("late")] * 3, {}, {}
    # The API cuts `usedAt` to the minute. On a full minute, yesterday's use would be exactly one
    # day old, which is the limit at which a late user counts as gone.
    start = (project.org.now() + timedelta(minutes=1)).replace(second=20)

    for day in range(1, 366):
        project.org.clock_offset += start + timedelta(days=day) - project.org.now()
        inbox.write_text("wrong.json" if day == ASTRAY else "right.json")
        project.rotate(ALLOW)
        project.travel(hours=6)
        if day == ANSWERED:
            (project.folder / "wrong.json").rename("right.json")
        copies.append(project.secret("late"))
        assert project.works(copies[-4]), day
        assert project.works(json.loads((project.folder / "right.json").read_text())), day
        assert day % 7 or project.works(project.secret("weekly")), day
        for alarm in project.alarms():
            alarms.setdefault(alarm, []).append(day)
        for key_id in project.org.keys.keys() - {project.admin_id, *map(project.id_of, keys)}:
            assert day - replaced.setdefault(key_id, day) < 14

    rotations = range(30, 366, 30)
    assert alarms == {
        ("late", "old-key-in-use"): [day + more for day in rotations for more in (1, 2)],
        ("astray", "old-key-in-use"): list(range(ASTRAY + 1, ANSWERED)),
    }
    assert len(replaced) == 36
