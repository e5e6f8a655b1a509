"""Someone edits an old key in the console, while its overlap runs."""

import json
from datetime import timedelta

HANDLE = "a"
# Within the overlap, after it, and after `maxOverlap` too.
WAITS = ({"hours": 2}, {"hours": 25}, {"hours": 25}, {"days": 8})


def give_an_old_key_more_time(team):
    """A later expiry is drift: `rotate` leaves it, `check` fails, and a plan shows it.

    The auditor watches the key through every `rotate`, also those of later actions.
    """
    world, dice = team.world, team.dice
    old_key = _rotate_a_key_in_use(team)
    later = (world.now + timedelta(days=dice.choice((20, 60)))).isoformat()
    _edit_in_the_console(team, old_key, {"expireAt": dice.choice((later, later, None))})
    team.auditor.extended[old_key["id"]] = HANDLE

    for _ in range(dice.randint(1, 2)):
        _let_a_night_pass(team, old_key)

    assert world.run("check").code != 0, "check passed an old key that was given more time"
    assert _is_in_the_plan_of_a_merge(world, old_key), "a later expiry cannot be reviewed"
    if dice.random() < 0.5:
        team.converge()


def edit_an_old_key(team):
    """Whatever else is done to an old key, its successor goes on working and the team converges."""
    world, dice = team.world, team.dice
    old_key = _rotate_a_key_in_use(team)
    successor = world.held(HANDLE)
    edits = (
        {"expireAt": (world.now + timedelta(hours=3)).isoformat()},
        {"ipAccessList": [{"source": "0.0.0.0/0"}]},
        {"name": f"renamed {old_key['id'][:4]}"},
        world.project.role_field("Member", "Admin"),
    )
    if dice.random() < 0.3:
        team.auditor.touched_in_the_console(old_key)
        team.cut_off(dice.choice(("disable", "expire", "empty its list", "delete")), old_key)
    else:
        _edit_in_the_console(team, old_key, dice.choice(edits))

    _let_a_night_pass(team, old_key)
    team.converge()

    assert world.works(successor), "an edit to an old key ended its successor"
    if world.works(world.credential_of(old_key)):
        for field in ("assignedRoleIds", "ipAccessList"):
            allowed = world.key_of(successor)[field]
            assert all(each in allowed for each in old_key[field]), "an old key keeps added access"


def _rotate_a_key_in_use(team):
    """Rotate a plain key that consumers use, and return that key, which is now in its overlap."""
    world = team.world
    block = world.keys.setdefault(HANDLE, {})
    for field in ("state", "hashData", "importId", "expireAfter", "ipAccessList"):
        block.pop(field, None)
    block["rotation"] = {**block.get("rotation", {}), "overlap": "24h"}
    if team.dice.random() < 0.6:
        block["maxOverlap"] = "7d"  # Then `rotate` deletes the old key once its users have left.
    key = team.settled_key(HANDLE)
    if key["id"] not in world.made or key["id"] not in world.credentials:
        team.change_trigger(HANDLE)  # An imported key has no secret in the handle's destination.
        key = team.settled_key(HANDLE)

    world.project.works(world.credential_of(key))
    team.change_trigger(HANDLE)
    team.converge()
    assert world.works(world.credential_of(key)), "a key in use got no overlap"
    return key


def _edit_in_the_console(team, old_key, settings):
    team.world.story.append(f"# edit the old key {old_key['id']}: {settings}")
    team.auditor.touched_in_the_console(old_key)
    team.world.org.update(old_key["id"], settings)


def _let_a_night_pass(team, old_key):
    """Some consumers move to the new key and some do not, and then the daily job runs."""
    world, dice = team.world, team.dice
    world.wait(**dice.choice(WAITS))
    if dice.random() < 0.8:
        world.project.works(world.held(HANDLE))
    if dice.random() < 0.3:
        world.project.works(world.credential_of(old_key))
    team.run(command="rotate")


def _is_in_the_plan_of_a_merge(world, old_key):
    plan = json.loads(world.run("plan", "--no-rotate", "--format=json").out)
    return old_key["id"] in json.dumps(plan["changes"])
