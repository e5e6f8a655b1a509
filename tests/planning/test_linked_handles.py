"""Two handles whose changes concern one live key are applied together, or not at all."""

import pytest

from tests.support.destinations import Destinations
from tests.support.project import refuse
from tests.support.scenario import OWNED, OWNED_NEXT, hashes

ALLOW = "--allow-command"


def block_with(field, project):
    """Return a block that identifies its key by this field, under whichever handle it is."""
    if field == "importId":
        return {"importId": project.stranger("made by hand")["id"]}
    if field == "hashData":
        return {"hashData": hashes(OWNED)}
    if field == "secret":
        return {"secret": Destinations(project).block("command", "app")}
    return {"name": "App"}


@pytest.mark.parametrize("field", ["importId", "hashData", "secret", "name"])
def test_targeting_only_the_old_handle_of_a_rename_is_refused(project, field):
    block = block_with(field, project)
    project.write({"old": block}).apply(ALLOW)

    project.write({"new": block})

    assert f"the `{field}` of new" in project.refused(ALLOW, "--target", "old")


@pytest.mark.parametrize("field", ["hashData", "secret", "name"])
def test_targeting_both_handles_of_a_rename_deletes_and_creates(project, field):
    block = block_with(field, project)
    project.write({"old": block}).apply(ALLOW)

    project.write({"new": block}).apply(ALLOW, "--target", "old", "--target", "new")

    assert list(project.state()["keys"]) == ["new"]
    project.assert_converged()


def test_a_successor_with_the_same_name_can_be_created_before_the_delete(project):
    project.write({"old": {"name": "App"}}).apply()

    project.write({"new": {"name": "App"}}).apply("--target", "new")
    assert project.names() == ["App", "App"]

    project.apply("--target", "old")
    assert list(project.state()["keys"]) == ["new"]


@pytest.mark.parametrize("target", ["a", "b"])
def test_half_of_a_swap_of_credentials_is_refused(project, target):
    first, second = {"hashData": hashes(OWNED)}, {"hashData": hashes(OWNED_NEXT)}
    project.write({"a": first, "b": second}).apply()

    project.write({"a": second, "b": first})

    assert "must be applied together" in project.refused("--target", target)


def test_a_key_is_not_deleted_while_a_handle_with_its_own_key_imports_it(project):
    project.write({"a": {}, "b": {}}).apply()

    project.write({"a": {"importId": project.id_of("b")}})

    assert "b: keyctl does not delete its key" in project.refused()


def test_swapping_two_import_ids_warns_that_each_handle_keeps_its_key(project):
    project.write({"a": {}, "b": {}}).apply()

    project.write({"a": {"importId": project.id_of("b")}, "b": {"importId": project.id_of("a")}})

    assert (
        "is not imported, because keyctl already manages it under the handle b"
        in project.run("plan").err
    )
    assert project.actions() == []


def test_a_key_can_be_forgotten_first_and_then_imported_under_another_handle(project):
    project.write({"old": {}}).apply()
    key_id = project.id_of("old")

    project.write({"new": {"importId": key_id}}, forget=["old"]).apply("--target", "old")
    project.apply()

    assert project.id_of("new") == key_id


def test_a_refused_move_keeps_the_old_key_while_the_other_key_is_disabled(project):
    project.write({"old": {}, "new": {}}).apply()
    edits = {"movedFrom": "old", "state": "disabled", "rotation": {"trigger": "1"}}

    project.write({"new": edits}).apply(code=1)

    assert project.works(project.secret("old"))
    assert not project.works(project.secret("new"))


def test_disabling_goes_ahead_while_the_rest_of_a_swap_waits(project):
    first, second = {"hashData": hashes(OWNED)}, {"hashData": hashes(OWNED_NEXT)}
    project.write({"a": first, "b": second}).apply()
    key_ids = set(project.org.keys)

    project.write({"a": {**second, "state": "disabled"}, "b": {**first, "roles": ["Typo"]}})
    project.apply(code=1)

    assert set(project.org.keys) == key_ids
    assert (project.works(OWNED), project.works(OWNED_NEXT)) == (False, True)


def test_a_leaked_key_is_deleted_without_waiting_for_its_new_handle(project):
    project.write({"old": {"name": "App"}}).apply()
    leaked = project.secret("old")
    project.fail("POST", "/keys", refuse(400))
    project.apply("--replace", "old", code=1)

    project.write({"new": {"name": "App"}}).apply("--target", "old")

    assert not project.works(leaked)


def test_a_key_rotates_although_another_block_wrongly_imports_it(project):
    block = {"rotation": {"every": "30d"}}
    project.write({"a": block}).apply()
    first_id = project.id_of("a")
    project.write({"a": block, "b": {"importId": first_id}}).travel(days=31)

    project.rotate()

    assert project.id_of("a") != first_id


def test_the_delivered_key_of_an_interrupted_create_waits_for_its_new_handle(project):
    block = {"secret": {"command": ["sh", "-c", "cat > app.delivered; kill -9 $$"]}}
    project.write({"old": block}).apply(ALLOW, code=1)

    project.write({"new": block})

    assert "must be applied together" in project.refused(ALLOW, "--target", "old")


def test_a_renamed_import_is_recognized_after_the_imported_key_was_rotated_away(project):
    block = {**block_with("importId", project), "rotation": {"every": "30d", "overlap": "0s"}}
    project.write({"old": block}).apply()
    project.travel(days=31)
    project.rotate()
    assert block["importId"] not in project.org.keys

    project.write({"new": block})

    assert "must be applied together" in project.refused("--target", "old")


@pytest.mark.parametrize("new_handle", ["a", "z"])
@pytest.mark.parametrize("field", ["secret", "name"])
def test_the_old_handles_key_outlives_a_create_that_fails(project, field, new_handle):
    block = block_with(field, project)
    project.write({"old": block}).apply(ALLOW)
    old_key_id = project.id_of("old")
    project.fail("POST", "/keys", refuse(400))

    said = project.write({new_handle: block}).apply(ALLOW, code=1).text
    assert old_key_id in project.org.keys
    assert f"until {new_handle} has its new key" in said

    project.apply(ALLOW)
    assert list(project.state()["keys"]) == [new_handle]
    project.assert_converged()


@pytest.mark.parametrize("kind", ["vault", "age"])
def test_a_rename_delivers_to_the_same_destination_before_it_deletes(project, vault, kind):
    places = Destinations(project, vault=vault)
    block = {"secret": places.block(kind, "app")}
    if kind == "age":
        block["secret"]["age"]["path"] = "secrets/app.json.age"
    project.write({"old": block}).apply()
    mark = len(project.requests)

    project.write({"new": block}).apply()

    assert [request.method for request in project.writes(mark)] == ["POST", "DELETE"]
    assert project.works(places.read(kind, "app"))
    project.apply("--replace", "new")
    assert project.works(places.read(kind, "app"))
    project.assert_converged()


def test_the_delivered_key_of_an_interrupted_create_outlives_a_create_that_fails(project):
    block = {"secret": {"command": ["sh", "-c", "cat > app.delivered; kill -9 $$"]}}
    project.write({"old": block}).apply(ALLOW, code=1)
    project.fail("POST", "/keys", refuse(400))

    project.write({"new": block}).apply(ALLOW, code=1)

    assert project.names() == ["old"]


def test_a_rename_needs_a_free_place_unless_the_old_handles_key_has_stopped_working(project):
    project.write({"old": {"name": "App"}}).apply()
    project.org.data["quota"] = len(project.org.keys)

    assert "quota is 2" in project.write({"new": {"name": "App"}}).refused()

    project.org.update(project.id_of("old"), {"state": "disabled"})
    project.apply()


def test_a_rename_with_the_same_hash_data_warns_that_the_delete_comes_first(project):
    block = {"hashData": hashes(OWNED)}
    project.write({"old": block}).apply()

    project.write({"new": block})

    assert "must delete the key of old first" in project.run("plan").err
    project.apply()
    assert project.works(OWNED)
