"""How an edit of a key's `rotation` block is planned and reviewed."""

import pytest

EVERY = {"every": "30d"}


@pytest.mark.parametrize(
    ("after", "weakened"),
    [
        (None, True),
        ({"every": "31d"}, True),
        ({"every": "30d", "overlap": "0s"}, True),
        ({"every": "29d"}, False),
        ({"every": "30d", "overlap": "1h"}, False),
    ],
)
def test_an_edit_of_rotation_is_planned_and_reviewed(project, after, weakened):
    assert (
        "+ rotation: every 30d, overlap 24h"
        in project.write({"etl": {"rotation": EVERY}}).apply().out
    )
    (change,) = project.write({"etl": {"rotation": after}}).json("plan")["changes"]
    assert (change["action"], list(change["fields"])) == ("update", ["rotation"])
    assert project.risks() == ["rotation-weakened"] * weakened
    mark = len(project.requests)
    project.apply()
    assert project.writes(mark) == []
    project.assert_converged()


def test_the_digest_of_a_create_covers_its_rotation(project):
    digest = project.write({"etl": {}}).json("plan")["digest"]
    assert "stale" in project.write({"etl": {"rotation": EVERY}}).refused("--expect", digest)


@pytest.mark.parametrize(("overlap", "works"), [("1h", [False, False]), ("5h", [True, False])])
def test_a_shorter_overlap_shortens_the_one_that_is_running(project, overlap, works):
    project.write({"etl": {}}).apply()
    old = project.secret("etl")
    project.write({"etl": {"rotation": {"trigger": "1"}}}).apply()
    project.travel(hours=2)
    project.write({"etl": {"rotation": {"trigger": "1", "overlap": overlap}}}).apply("--no-rotate")
    project.assert_converged()
    assert [project.works(old), project.travel(hours=4) or project.works(old)] == works
