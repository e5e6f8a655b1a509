"""Plays whole histories of a team with keyctl, and checks the promises after every step.

KEYCTL_HISTORIES sets how many are played. A failure prints its story, and its seed plays it again.
"""

import os

import pytest

from tests.history.git_team import GitTeam
from tests.history.team import Team

USUAL_HISTORIES = 20
GIT_EVERY = 20  # A history with Git takes five times as long, so few teams use it.


def team_class(seed):
    return GitTeam if seed % GIT_EVERY == 0 else Team


@pytest.mark.parametrize("seed", range(int(os.environ.get("KEYCTL_HISTORIES", USUAL_HISTORIES))))
def test_the_promises_hold_through_any_history(seed, vault, github, aws):
    team = team_class(seed)(seed, vault, github, aws)
    try:
        team.play()
    finally:
        print("\n".join(team.world.story))
        team.world.close()
