"""Plays whole histories of a team with keyctl, and checks the promises after every step.

KEYCTL_HISTORIES sets how many are played. A failure prints its story, and its seed plays it again.
"""

import os

import pytest

from tests.history.team import Team


@pytest.mark.parametrize("seed", range(int(os.environ.get("KEYCTL_HISTORIES", "20"))))
def test_the_promises_hold_through_any_history(seed, vault, github, aws):
    team = Team(seed, vault, github, aws)
    try:
        team.play()
    finally:
        print("\n".join(team.world.story))
        team.world.close()
