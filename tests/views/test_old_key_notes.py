"""keyctl says which old keys work, how long to count on them, and what deletes them."""

from datetime import timedelta

import pytest

from reconciler.core.clock import format_time, parse_time


def rotate_new_key(project, block):
    project.write({"etl": block}).apply()
    return project.rotate("etl")


@pytest.mark.parametrize("output_format", ["text", "markdown"])
@pytest.mark.parametrize("block", [{}, {"maxOverlap": "14d"}])
def test_status_tells_working_keys_from_revoked_ones(project, block, output_format):
    rotate_new_key(project, block)
    before = project.run("status", "--format", output_format).out
    assert "still works" in before
    assert "possibly leaked" not in before

    project.run("revoke", "etl", "--auto-approve")
    after = project.run("status", "--format", output_format).out
    assert "its key was disabled, and not by an edit of the manifest" in after
    assert "no longer works" in after
    assert "still works" not in after


def test_a_key_that_the_manifest_disables_gets_no_note(project):
    project.write({"etl": {}}).apply()
    project.write({"etl": {"state": "disabled"}}).apply()
    assert "possibly leaked" not in project.run("status").out


def test_status_shows_the_end_of_the_overlap_before_the_latest_end(project):
    rotate_new_key(project, {"maxOverlap": "14d"})
    latest_end = parse_time(project.json("status")["keys"][0]["oldKeys"][0]["until"])
    earliest_end = latest_end - timedelta(days=13)
    assert f"Count on it only until {format_time(earliest_end)}." in project.run("status").out

    project.travel(days=2)
    assert "The next `rotate` or `apply` deletes it." in project.run("status").out


def test_only_a_run_that_leaves_an_old_key_says_what_deletes_it(project):
    reminder = "a later `rotate` or `apply` may delete the old key"
    assert reminder in rotate_new_key(project, {}).out
    assert reminder not in project.apply("--replace", "etl").out


def test_check_says_what_deletes_a_revoked_old_key(project):
    rotate_new_key(project, {})
    project.run("revoke", "etl", "--auto-approve")
    assert "A later `rotate` or `apply` deletes the key" in project.run("check", code=2).out


def test_revoke_marks_the_old_key(project):
    project.write({"etl": {}}).apply()
    old_id = project.id_of("etl")
    project.rotate("etl")
    report = project.run("revoke", "etl", "--auto-approve").out
    assert f"Disabled the old key {project.label_of(old_id)}" in report
    assert f"Disabled key {project.label_of(project.id_of('etl'))}" in report
