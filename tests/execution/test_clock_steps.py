"""keyctl sets its clock by each reply, so a slow reply can set the clock back by a second."""

from datetime import timedelta
from itertools import count

import pytest

from reconciler.cloud.server_clock import ServerClock


@pytest.mark.parametrize(
    ("rotation", "command"),
    [
        ({"every": "90d"}, ["apply", "--replace", "etl"]),
        ({"every": "90d", "overlap": "0s"}, ["rotate", "etl"]),
    ],
)
def test_a_key_with_no_overlap_is_deleted_although_the_clock_steps_back(
    project, monkeypatch, rotation, command
):
    project.write({"etl": {"rotation": rotation}}).apply()
    old_id = project.id_of("etl")

    with monkeypatch.context() as patch:
        start, readings = project.org.now(), count()
        patch.setattr(ServerClock, "now", lambda self: start - timedelta(seconds=next(readings)))
        project.run(*command, "--auto-approve")

    assert old_id not in project.org.keys
    project.assert_converged()
