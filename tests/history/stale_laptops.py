"""Someone runs keyctl on a laptop that has not pulled: its state is current, its manifest old."""

import json
import re

from tests.support.remote import git

HANDLE = "b"
# A field's value as the laptop has it, and as a colleague then narrows it.
MISSED_EDITS = (
    ("roles", ["Member", "Admin"], ["Member"]),
    ("ipAccessList", ["203.0.113.0/24", "10.0.0.0/8"], ["203.0.113.0/24"]),
)
SAYS_OUTDATED = re.compile(r"\b(behind|newer|outdated|out of date)\b", re.IGNORECASE)


def work_on_a_stale_laptop(team):
    """Nothing undoes a colleague's merge without a word, and a pull ends the warnings."""
    world, dice = team.world, team.dice
    laptop = _miss_a_merge(team)
    if dice.random() < 0.3:
        git(laptop, "fetch", "origin")

    stale = world.run_on(laptop, "plan")
    assert stale.code == 0, "plan fails on an outdated manifest"
    assert SAYS_OUTDATED.search(stale.text), "plan does not say that the manifest is outdated"
    _assert_apply_is_refused(world, laptop)
    dice.choice((_answer_a_leak, _answer_a_leak, _apply_a_reviewed_plan))(team, laptop)

    world.run_git_as_told(laptop, stale.text)
    pulled = world.run_on(laptop, "plan")
    assert pulled.code == 0, "plan fails after a pull"
    assert not SAYS_OUTDATED.search(pulled.text), "a laptop that has pulled is called outdated"


def _miss_a_merge(team):
    """Return a laptop whose manifest gives a key some access that has since been taken away."""
    world = team.world
    field, wide, narrow = team.dice.choice(MISSED_EDITS)
    for obstacle in ("state", "hashData", "preventDestroy"):
        team.set(HANDLE, obstacle, None)
    team.set(HANDLE, field, wide)
    team.converge()

    laptop = world.copy_to_a_laptop()
    team.set(HANDLE, field, narrow)
    team.converge()
    return laptop


def _assert_apply_is_refused(world, laptop, *flags):
    requests, commit = len(world.project.requests), world.state_commit()
    ran = world.run_on(laptop, "apply", "--auto-approve", "--allow-command", *flags)
    assert world.project.writes(requests) == [], "--auto-approve applied an outdated manifest"
    assert world.state_commit() == commit, "an outdated manifest changed the state"
    assert ran.code == 1, "an apply of an outdated manifest passed"
    assert SAYS_OUTDATED.search(ran.text), "the refusal does not name its cause"


def _answer_a_leak(team, laptop):
    """`revoke` works on the laptop, but the new key must come from the current manifest."""
    world = team.world
    key = team.settled_key(HANDLE)
    credential = world.credential_of(key)
    team.auditor.touched_in_the_console(key)

    ran = world.run_on(laptop, "revoke", credential["keyId"], "--auto-approve")
    assert (ran.code, key["state"]) == (0, "disabled"), "an outdated manifest stopped revoke"
    assert SAYS_OUTDATED.search(ran.text), "revoke advises without a word of the newer manifest"
    team.auditor.revoked.append(credential)

    _assert_apply_is_refused(world, laptop, f"--replace={HANDLE}", f"--target={HANDLE}")
    replacement = team.run(replaced=(HANDLE,), targets=(HANDLE,))
    assert replacement.code == 0, "the current manifest cannot replace the revoked key"


def _apply_a_reviewed_plan(team, laptop):
    """Whoever has read the plan may apply it, by its digest or from a file."""
    world = team.world
    key = team.settled_key(HANDLE)
    access = (list(key["assignedRoleIds"]), list(key["ipAccessList"]))
    team.auditor.touched_in_the_console(key)

    plan = world.run_on(laptop, "plan", "--format=json", "--out=saved.plan")
    by_digest = ("--auto-approve", f"--expect={json.loads(plan.out)['digest']}")
    approval = team.dice.choice((by_digest, ("saved.plan",)))
    ran = world.run_on(laptop, "apply", "--allow-command", *approval)
    assert ran.code == 0, "a reviewed plan of an outdated manifest was refused"
    assert (key["assignedRoleIds"], key["ipAccessList"]) != access, "the plan was not applied"
