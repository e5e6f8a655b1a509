"""A forged state on a Git branch cannot make keyctl end a key or deliver a secret."""

import pytest

EVERY = {"rotation": {"every": "30d"}}


def as_old_key(**fields):
    def edit(state, victim):
        settings = {n: state["keys"]["a"][n] for n in ("name", "roles", "state", "ipAccessList")}
        past = {"since": "2020-01-01T00:00:00Z", "until": "2020-01-02T00:00:00Z", "expireAt": None}
        state["oldKeys"] = {victim: {"handle": "a", **settings, **past, **fields}}

    return edit


def as_current_key(state, victim):
    state["keys"]["a"] |= {"id": victim, "name": "victim"}
    state["causes"] = {"a": "replace"}


def as_pending_key(state, victim):
    times = {"at": "2020-01-01T00:00:00Z", "overlap": "24h", "delivering": False, "known": []}
    key = state["keys"]["a"] | {"id": victim}
    state["pending"] = {"a": {"token": "t", "handle": "a", "key": key, **times}}


@pytest.mark.parametrize(
    "forge",
    [
        as_old_key(),
        as_old_key(cause="replace"),
        as_old_key(handle="gone"),
        as_current_key,
        as_pending_key,
    ],
)
def test_a_forged_state_ends_nobody_elses_key_without_a_review(project, remote, forge):
    victim = project.stranger("victim")
    project.write({"a": EVERY, "b": EVERY}, backend="git:keys").apply()
    digest = project.json("plan", "--no-rotate")["digest"]
    remote.forge(lambda state: forge(state, victim["id"]))
    project.travel(days=31)
    assert "only the state says" in project.rotate(code=1).err
    project.apply("--no-rotate", "--expect", digest, code=None)
    project.apply("--target", "b")
    assert (project.org.keys[victim["id"]]["expireAt"], project.names().count("b")) == (None, 2)


def test_nothing_is_delivered_to_a_place_that_only_the_state_names(project, remote, places, vault):
    def redirect(state):
        state["keys"]["a"]["secret"]["vault"]["path"] = f"{places.prefix}/{{handle}}"
        state["causes"] = {"a": "replace"}

    project.write(
        {"a": {**EVERY, "secret": places.block("vault", "a")}}, backend="git:keys"
    ).apply()
    remote.forge(redirect)
    project.rotate(code=1)
    assert vault.secrets.kv.v2.list_secrets(places.prefix)["data"]["keys"] == ["a"]


def test_a_renamed_keys_old_key_is_still_known_for_its_own(project, remote):
    project.write({"a": {}}, backend="git:keys").apply()
    waits = {"rotation": {"trigger": "1"}, "maxOverlap": "14d"}
    project.write({"a": {**waits, "name": "second"}}, backend="git:keys").apply()
    project.write({"b": {**waits, "movedFrom": "a"}}, backend="git:keys").apply()
    project.travel(days=2)
    project.rotate()
    assert project.names() == ["b"]


@pytest.mark.parametrize("current", ["none", "gone"])
def test_a_forged_state_cannot_make_rotate_delete_the_only_key(project, remote, current):
    project.write({"a": EVERY}, backend="git:keys").apply()
    secret = project.secret("a")

    def edit(state):
        key = state["keys"]["a"]
        settings = {n: key[n] for n in ("name", "roles", "state", "ipAccessList")}
        past = {"since": "2020-01-01T00:00:00Z", "until": "2020-01-02T00:00:00Z", "expireAt": None}
        state["oldKeys"] = {key["id"]: {"handle": "a", **settings, **past}}
        if current == "none":
            del state["keys"]["a"]
        else:
            key["id"] = "00000000-0000-4000-8000-000000000000"

    remote.forge(edit)
    ran = project.rotate(code=None)
    assert project.works(secret), ran


def test_a_forged_state_cannot_delete_a_strangers_expired_key(project, remote):
    victim = project.stranger("victim")
    project.expire(victim["id"])
    project.write({"a": EVERY}, backend="git:keys").apply()
    remote.forge(lambda state: as_old_key()(state, victim["id"]))
    ran = project.rotate(code=None)
    assert victim["id"] in project.org.keys, ran


def test_a_branch_given_by_the_state_option_is_not_trusted(project, remote):
    victim = project.stranger("victim")
    project.write({"a": EVERY}).apply("--state", "git:keys")
    remote.forge(lambda state: as_old_key()(state, victim["id"]))
    ran = project.rotate("--state", "git:keys", code=None)
    assert project.works(victim), ran
