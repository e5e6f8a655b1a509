"""A handle is renamed without `movedFrom`, and that is merged although its plan is red."""

# No other action uses these handles.
BEFORE, AFTER = "d", "e"


def rename_without_moved_from(team):
    """The new handle is held, so the live key must survive until `movedFrom` is added."""
    world, dice = team.world, team.dice
    declare_key = dice.choice(
        (_imported_key, _imported_and_rotated, _created_key, _named_key_with_a_typo)
    )
    key, renamed_block = declare_key(team)
    credential = world.credential_of(key)

    world.story.append(f"# rename {BEFORE} to {AFTER}: {declare_key.__name__}")
    original_block = world.keys.pop(BEFORE)
    world.keys[AFTER] = renamed_block
    ran = team.apply_the_edits()
    assert world.works(credential), "a rename whose new handle is held ended the live key"
    assert ran.code != 0, "a rename that was not applied passed"

    if dice.random() < 0.5:
        team.run(command="rotate")
        assert world.works(credential), "rotate ended the key of a held rename"

    world.keys[AFTER] = {**original_block, "movedFrom": BEFORE}
    ran = team.apply_the_edits()
    assert ran.code == 0, "`movedFrom` does not mend the rename"
    assert world.works(credential), "`movedFrom` did not keep the key"

    del world.keys[AFTER]
    team.converge()
    assert not world.key_of(credential), "the key outlived its new handle"


# Each of these declares a key, and returns it with the block that its new handle will get.


def _imported_key(team):
    world = team.world
    world.keys[BEFORE] = {"importId": world.stranger(BEFORE)["id"]}
    return team.settled_key(BEFORE), dict(world.keys[BEFORE])


def _imported_and_rotated(team):
    """`importId` has stayed in the block, although it names a key that has been replaced."""
    _imported_key(team)
    team.set(BEFORE, "rotation", {"trigger": "1", "overlap": team.dice.choice(("0s", "24h"))})
    return team.settled_key(BEFORE), dict(team.world.keys[BEFORE])


def _created_key(team):
    """Someone takes `importId` for the way to keep a key under another handle."""
    team.world.keys[BEFORE] = {}
    key = team.settled_key(BEFORE)
    return key, {"importId": key["id"]}


def _named_key_with_a_typo(team):
    """Only its `name` shows that the key is the same, and a mistyped role holds the new handle."""
    team.world.keys[BEFORE] = {"name": BEFORE}
    return team.settled_key(BEFORE), {"name": BEFORE, "roles": ["Mistyped"]}
