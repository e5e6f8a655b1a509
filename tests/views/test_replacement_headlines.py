"""A plan's headline says whether a replacement has an overlap, or ends the old key at once."""

import pytest

AT_ONCE = "the old key ends at once, with no overlap"


def assert_headline(project, headline, *flags):
    assert f"a will be replaced: {headline}\n" in project.run("plan", *flags).out
    markdown = project.run("plan", *flags, "--format", "markdown").out
    assert f"<code>a</code>: {headline}</summary>" in markdown


@pytest.mark.parametrize(
    ("block", "headline"),
    [
        ({"rotation": {"trigger": "1", "overlap": "2h"}}, "a rotation, with an overlap of 2h"),
        (
            {"rotation": {"trigger": "1", "overlap": "2h"}, "maxOverlap": "14d"},
            "a rotation, with an overlap of 2h to 14d",
        ),
        ({"rotation": {"trigger": "1", "overlap": "0s"}}, AT_ONCE),
    ],
)
def test_a_rotation_gives_its_overlap(project, block, headline):
    project.write({"a": {}}).apply()
    assert_headline(project.write({"a": block}), headline)


def test_the_replace_flag_ends_the_old_key_at_once(project):
    project.write({"a": {}}).apply()
    assert_headline(project, AT_ONCE, "--replace", "a")


def test_a_disabled_key_gets_no_overlap(project):
    project.write({"a": {}}).apply()
    project.run("revoke", "--auto-approve", "a")
    project.write({"a": {"rotation": {"trigger": "1"}}})
    assert_headline(project, "the old key will not work, so there is no overlap")


def test_an_overlap_does_not_outlast_the_expiry_of_the_old_key(project):
    project.write({"a": {"expireAfter": "30d"}}).apply()
    project.travel(days=29)
    project.write({"a": {"expireAfter": "30d", "rotation": {"trigger": "1", "overlap": "7d"}}})
    assert_headline(project, "a rotation, with an overlap until the old key expires")
    assert "the old one works until it expires on 20" in project.run("plan").out
