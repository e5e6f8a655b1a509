"""What `status` and `audit` say of a key that has ended, should have ended, or soon will."""

from datetime import timedelta

ROTATING = {"rotation": {"every": "30d"}}


def rotate_once(project):
    """Rotate the key `app`, and return the ID of its old key."""
    project.write({"app": ROTATING}).apply()
    old_id = project.id_of("app")
    project.travel(days=30)
    project.rotate()
    return old_id


def test_status_reports_an_old_key_that_someone_gave_more_time(project):
    project.org.update(rotate_once(project), {"expireAt": None})
    project.travel(days=2)
    assert project.alarms() == [("app", "old-key-overdue")]
    assert "Someone postponed the old key's expiry" in project.run("status", code=2).out


def test_status_reports_that_no_run_has_used_the_successor_of_keyctls_own_key(project):
    admin = project.stranger("on-call", "Admin")
    project.write({"me": {"roles": ["Admin"], **ROTATING}}).apply()
    project.run_as(project.secret("me"))
    project.travel(days=30)
    project.rotate()
    project.run_as(admin)

    project.travel(hours=47)
    assert project.alarms() == []
    project.travel(hours=2)
    assert project.alarms() == [("me", "rotation-late")]


def test_status_warns_of_an_expiry_that_no_rotation_can_put_off(project):
    end = (project.org.now() + timedelta(days=50)).strftime("%Y-%m-%dT%H:%M:%SZ")
    project.write({"app": {"expireAt": end, **ROTATING}}).apply()
    project.travel(days=30)
    project.rotate()
    project.travel(days=19)
    assert project.alarms() == [("app", "expiring")]


def test_audit_reports_an_old_key_only_once_its_overlap_has_ended(project):
    rotate_once(project)
    assert "replaced by a rotation, and has expired" not in project.run("audit", code=None).out
    project.travel(days=2)
    assert "replaced by a rotation, and has expired" in project.run("audit", code=None).out
