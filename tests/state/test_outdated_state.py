"""How keyctl handles a state that is outdated, missing or shared with another manifest."""

import pytest

from tests.support.remote import git

EVERY = {"rotation": {"every": "30d"}}


@pytest.fixture(params=["ending", "gone"])
def reverted(request, project, places):
    """The keys, and the newer state, after a rotation of `a` whose record was reverted."""
    keys = {"a": {**EVERY, "secret": places.block("shared", "a")}, "b": {}}
    project.write(keys).apply()
    older = project.state_bytes()
    project.travel(days=31)
    project.rotate()
    if request.param == "gone":
        project.travel(days=2)
        project.rotate()
    newer = project.state_bytes()
    project.state_path.write_bytes(older)
    return keys, newer


def test_that_handle_is_held_until_the_newer_state_is_back(project, reverted):
    keys, newer = reverted
    said = [project.refused(), project.refused("--replace", "a", "--target", "a")]
    said += [project.rotate(code=1).err, project.run("plan", code=1).err]
    said += [project.write({"b": {}}).refused()]
    assert all("the state is older" in text and "overwrite" not in text for text in said)
    assert project.write(keys).alarms() == [("a", "state-outdated")]
    assert "a: held: " in project.write({**keys, "b": {"name": "B"}}).apply(code=1).err
    assert project.key("b")["name"] == "B"
    project.state_path.write_bytes(newer)
    project.apply()


def test_the_newer_key_can_be_adopted_and_then_replaced(project, places, reverted):
    keys, _ = reverted
    leaked = places.read("shared", "a")
    newer = project.refused().partition("`importId: ")[2][:36]
    project.write({**keys, "a": {**keys["a"], "importId": newer}}).apply()
    assert (project.alarms(), project.works(leaked)) == ([], True)
    project.assert_converged()
    project.apply("--replace", "a")
    assert (project.works(leaked), project.names()) == (False, ["a", "b"])


def test_without_a_state_the_scheduled_jobs_fail(project):
    project.write({"a": EVERY})
    project.rotate(), project.run("status")
    project.apply()
    project.state_path.unlink()
    for ran in (project.rotate(code=1), project.run("status", code=1)):
        assert "there is no state at keys.state.json, but live keys have the names of a" in ran.err


def test_an_apply_from_a_checkout_that_is_behind_is_warned_of(project, remote):
    project.write({"a": {}}).apply()
    remote.propose("first"), remote.merge("first")
    project.write({"a": {"roles": ["Billing"]}})
    assert "behind" not in project.apply().err
    remote.propose("second"), remote.merge("second")
    git(project.folder, "fetch")
    git(project.folder, "reset", "--hard", "HEAD^")
    said = project.apply().err
    assert all(f"{name} is behind origin/main" in said for name in ("keys.yaml", "keys.state.json"))


@pytest.mark.parametrize("on_git", [False, True])
def test_a_key_that_two_manifests_manage_is_named_and_can_be_handed_over(project, remote, on_git):
    def team(name, keys, **top):
        project.write(keys, **top, **({"backend": f"git:{name}"} if on_git else {}))
        (project.folder / "keys.yaml").rename(f"{name}.yaml")
        return "-f", f"{name}.yaml"

    project.apply(*team("first", {"a": {}}))
    second = team("second", {"a": {"importId": (key_id := project.secret("a")["id"])}})
    assert f"key {key_id} is also in " in project.apply(*second).err
    assert "is also in second.yaml" in project.run("plan", *team("first", {})).err
    assert "warning" not in project.apply(*team("first", {}, forget=["a"])).err
    assert "warning" not in project.apply(*team("second", {})).err


@pytest.mark.parametrize("how", ["expireAfter", "renamed"])
def test_an_outdated_state_does_not_go_green_with_the_leaked_key_working(project, places, how):
    key = {**EVERY, "secret": places.block("age", "a")}
    key |= {"expireAfter": "32d"} if how == "expireAfter" else {}
    project.write({"a": key}).apply()
    older = project.state_bytes()
    project.travel(days=31, hours=2)
    project.write({"a": key | ({"name": "new"} if how == "renamed" else {})}).apply()
    leaked = places.read("age", "a")
    project.state_path.write_bytes(older)
    said = project.refused("--replace", "a", "--target", "a")
    assert f"importId: {leaked['id']}" in said


def test_adopting_the_newer_key_of_a_file_clears_status(project, places):
    key = {**EVERY, "secret": places.block("age", "a")}
    project.write({"a": key}).apply()
    older = project.state_bytes()
    project.travel(days=31)
    project.rotate()
    project.state_path.write_bytes(older)
    newer = project.refused().partition("`importId: ")[2][:36]
    project.write({"a": {**key, "importId": newer}}).apply()
    assert places.read("age", "a")["id"] == newer
    assert project.alarms() == [], project.run("status", code=None)
