"""Someone leaves the team, and an engineer rotates keys by name, due or not."""

from tests.history.world import CALM, OWN

_SETTINGS = ("name", "state", "assignedRoleIds", "ipAccessList")


def rotate_by_name(team):
    """Each named key gets a new credential or an error, and nothing else is edited or rotated."""
    world, dice = team.world, team.dice
    named = tuple(dice.sample(("a", "b", "c", OWN), dice.randint(1, 3)))
    team.sound_key(named[0])
    team.edit_some(dice.choice((0, 0, 1)))
    world.wait(**dice.choice(({"seconds": 20}, {"hours": 2}, {"days": 31})))

    untroubled = team.auditor.untroubled()
    must_rotate = [handle for handle in named if _can_rotate(world, handle, untroubled.get(handle))]
    settings_before = {key["id"]: _settings(key) for key in untroubled.values()}
    keys_before = set(world.made)
    trouble = dice.choice((CALM, team.trouble(), team.trouble()))

    ran = _run_and_judge(team, named, trouble)

    renewed = _handles_with_new_keys(world, keys_before)
    assert not untroubled.keys() & renewed - {*named}, "it rotated a key that was not named"
    for key in untroubled.values():
        assert _settings(key) == settings_before[key["id"]], "rotate edited a key"
    if trouble == CALM:
        assert renewed.issuperset(must_rotate), "another key stopped a rotation"
        _assert_each_is_explained({*named} - renewed, ran, world)

    if trouble != CALM and ran.code != 0 and must_rotate:
        _finish(team, named, must_rotate, keys_before)


def _assert_each_is_explained(unrotated_handles, ran, world):
    """Each named key that got no new credential must have an error of its own.

    The exception is a manifest that cannot be read at all. Its error then speaks for every key.
    """
    validation = world.run("validate")
    if validation.code and (ran.code, ran.out, ran.err) == (1, "", validation.err):
        return
    for handle in unrotated_handles:
        assert f"{handle}: " in ran.err, "a named key was passed over in silence"


def _run_and_judge(team, named, trouble):
    """Run the command. If it succeeds, each named key must have a credential that this run made."""
    world = team.world
    keys_before = set(world.made)
    ran = team.run(command="rotate", named=named, trouble=trouble)
    if ran.code == 0:
        for handle in named:
            key = world.key_of(world.held(handle))
            assert key["id"] not in keys_before, "it succeeded without a new credential"
    return ran


def _finish(team, named, must_rotate, keys_before):
    """Repeat the command after trouble. Every sound key must then have a new credential."""
    world = team.world
    world.wait(seconds=20)
    ran = _run_and_judge(team, named, CALM)
    if "only finishes" in ran.err:
        _run_and_judge(team, named, CALM)
    for handle in must_rotate:
        credential = world.held(handle)
        assert world.works(credential), "a repeated rotation left no working key"
        assert world.key_of(credential)["id"] not in keys_before, "a repeat did not finish"


def _can_rotate(world, handle, key):
    """Return whether a handle's key has no trouble, and is of a kind that rotates by name."""
    if key is None or key["id"] not in world.made:
        return False
    block = world.keys[handle]
    is_protected = block.get("preventDestroy") and "rotation" not in block
    return block.get("state") != "disabled" and not is_protected


def _handles_with_new_keys(world, keys_before):
    return {handle for key_id, handle in world.made.items() if key_id not in keys_before}


def _settings(key):
    return [str(key[field]) for field in _SETTINGS]
