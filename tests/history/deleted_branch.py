"""Someone deletes the state's branch, and restores it after keyctl has complained."""

import re

from tests.history.git_world import STATE_BRANCH

NEW_HANDLE = "f"  # No other action uses it.
SAYS_RESTORE = re.compile("restor", re.IGNORECASE)


def delete_the_state_branch(team):
    """Every run refuses and starts no new state. With the branch back, the team goes on."""
    world, dice = team.world, team.dice
    world.keys.setdefault("b", {})  # The state must have a key to lose.
    team.converge()
    last_commit = world.state_commit()

    world.delete_state_branch()
    world.wait(days=dice.choice((0, 31)))
    attempts = dice.sample((_merge_a_new_key, _daily_jobs, _run_by_hand), k=3)
    refusals = [attempt(world) for attempt in attempts]

    world.run_git_as_told(world.project.folder, dice.choice(refusals))
    assert world.state_commit() == last_commit, "the remedy does not restore the branch"
    team.converge()
    del world.keys[NEW_HANDLE]


# Each of these returns the text of a refusal.


def _merge_a_new_key(world):
    """The new key clashes with no live key, so only the missing branch can stop its create."""
    world.keys[NEW_HANDLE] = {"secret": "shared"}
    world.merge_pull_request()
    return _refusal_of(world, lambda: world.run_job("apply"))


def _daily_jobs(world):
    """A job's fresh checkout has never seen the branch."""
    assert world.run_job("check").code != 0, "check passed without a state"
    return _refusal_of(world, lambda: world.run_job("rotate"))


def _run_by_hand(world):
    """The team's own clone has fetched the branch before."""
    _refusal_of(world, lambda: world.run("rotate", "--auto-approve", "--allow-command"))
    return _refusal_of(world, lambda: world.run("apply", "--auto-approve", "--allow-command"))


def _refusal_of(world, run):
    """Assert that a run changes nothing and explains why, and return what it printed."""
    requests = len(world.project.requests)
    ran = run()
    assert not world.state_commit(), "a run started a new state"
    assert world.project.writes(requests) == [], "a run changed keys without its state"
    assert ran.code == 1, "a run passed without its state"
    assert STATE_BRANCH in ran.text, "the refusal does not name the branch"
    assert SAYS_RESTORE.search(ran.text), "the refusal does not say how to restore the branch"
    return ran.text
