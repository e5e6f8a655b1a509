"""A rotation does not move `expireAt`, and keyctl says so when that date is near."""

from datetime import timedelta

from reconciler.core.clock import format_time
from tests.support.project import FAR


def test_the_plan_and_the_result_say_that_both_keys_expire_soon(project):
    expiry = format_time(project.org.now().replace(microsecond=0) + timedelta(days=3))
    project.write({"etl": {"expireAt": expiry, "maxOverlap": "14d"}}).apply()
    assert "Set a later `expireAt`" in project.run("audit", code=None).out

    said = project.rotate("etl").text

    assert said.count(f"the new key also expires on {expiry}") == 2
    assert said.count(f"14d at most, but not past its expiry on {expiry}") == 2
    project.run("check", code=2)
    project.write({"etl": {"expireAt": FAR, "maxOverlap": "14d"}}).apply()
    project.run("check")


def test_a_distant_expiry_is_not_mentioned(project):
    project.write({"etl": {"expireAt": FAR, "maxOverlap": "14d"}}).apply()
    assert "expir" not in project.rotate("etl").text
