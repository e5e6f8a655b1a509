"""Checks whose answer depends on a key that exists already: its age, its use or its history."""

from datetime import timedelta

from tests.support.project import refuse
from tests.support.scenario import OWNED, hashes


def in_days(project, days):
    return (project.org.now() + timedelta(days=days)).strftime("%Y-%m-%dT%H:%M:%SZ")


def test_max_lifetime_counts_from_the_creation_of_the_key(project):
    policy = {"maxLifetime": "90d"}
    project.travel(days=-60)
    project.write({"app": {"expireAt": in_days(project, 80)}}, policy=policy).apply()
    project.travel(days=60)

    project.write({"app": {"expireAt": in_days(project, 40)}}, policy=policy)
    assert "it expires more than 90d after its creation" in project.refused()

    project.write({"app": {"expireAt": in_days(project, 25)}}, policy=policy).apply()


def test_a_key_is_not_imported_under_the_hashes_of_another(project):
    key = project.stranger("laptop")
    project.write({"laptop": {"importId": key["id"], "hashData": hashes(OWNED)}})
    assert "does not end in `hashData.keyIdSuffix`" in project.refused()


def test_a_target_that_is_moving_names_its_new_handle(project):
    project.write({"old": {}}).apply()
    project.write({"new": {"movedFrom": "old"}})
    assert "old is moving to new. Use `--target new` instead." in project.refused("--target", "old")


def test_prevent_destroy_does_not_stop_a_replace_that_began_before_it(project):
    project.write({"app": {}}).apply()
    leaked = project.secret("app")
    project.fail("POST", "/keys", refuse(400))
    project.apply("--replace", "app", code=1)
    assert project.works(leaked)

    project.write({"app": {"preventDestroy": True}}).apply()

    assert (project.works(leaked), project.works(project.secret("app"))) == (False, True)


def test_a_full_quota_says_that_rotate_deletes_expired_old_keys(project):
    rotating = {"rotation": {"every": "30d"}}
    project.write({"app": rotating}).apply()
    project.travel(days=30)
    project.rotate()
    project.travel(days=2)
    project.org.data["quota"] = len(project.org.keys)
    project.write({"app": rotating, "new": {}})

    refusal = project.refused("--no-rotate")
    assert "To delete the old keys that have expired, run `keyctl rotate`." in refusal

    project.rotate()
    project.apply("--no-rotate")
    assert project.names() == ["app", "new"]
