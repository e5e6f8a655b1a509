"""`forget`, `scope` and `policy.maxDeletes` limit which keys keyctl manages and deletes."""

import pytest
import yaml


def test_forget_leaves_every_live_key_of_the_handle_and_is_harmless_afterwards(project):
    for trigger in "12":
        project.write({"old": {"preventDestroy": True, "rotation": {"trigger": trigger}}}).apply()
    mark = len(project.requests)
    assert project.write({}, forget=["old"]).actions() == [("old", "forget")]
    assert project.actions("--destroy") == [("old", "forget")]
    assert "1 forgotten" in project.apply().out
    assert (project.writes(mark), project.run("state", "list").out) == ([], "")
    assert project.works(project.secret("old"))
    project.assert_converged()
    assert "still declares" in project.write({"old": {}}, forget=["old"]).refused()


def test_import_and_drift_look_only_inside_the_scope(project):
    ours = project.stranger("data-etl")["id"]
    project.stranger("web-app")
    project.write({}, scope=["data-*"])
    imported = yaml.safe_load(project.run("import").out)
    assert (list(imported["keys"]), imported["scope"]) == (["data-etl"], ["data-*"])
    assert [item["id"] for item in project.json("drift")["drift"]] == [ours]


def test_nothing_is_created_imported_or_renamed_outside_the_scope(project):
    project.write({"data-a": {}}, scope=["data-*"]).apply()
    theirs = project.stranger("web-app")["id"]
    for keys in ({"web-b": {}}, {"data-b": {"importId": theirs}}, {"data-a": {"name": "web-a"}}):
        assert (
            "outside `scope`" in project.write({"data-a": {}, **keys}, scope=["data-*"]).refused()
        )


def test_max_deletes_counts_live_keys_and_spares_destroy(project):
    policy = {"maxDeletes": 1}
    project.write({handle: {} for handle in "abcde"}).apply()
    assert (
        "it deletes 2 keys: d, e" in project.write({h: {} for h in "abc"}, policy=policy).refused()
    )
    project.org.delete(project.id_of("e"))
    project.apply()
    project.run("destroy", "--auto-approve")
    assert project.names() == []


@pytest.mark.parametrize("top", [{"policy": {"maxDeletes": "few"}}, {"scope": []}, {"scope": "a*"}])
def test_a_bad_value_is_named(project, top):
    assert next(iter(top)) in project.write({}, **top).run("validate", code=1).err
