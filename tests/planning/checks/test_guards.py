"""The guards that refuse or warn of a dangerous plan before the first write."""

import pytest

from reconciler.sandbox import KEY_ID, KEY_SECRET
from tests.support.project import FAR, refuse
from tests.support.scenario import OWNED, hashes


def test_a_lost_state_file_does_not_double_the_keys(project):
    project.write({"app": {}}).apply()
    key_id = project.id_of("app")
    project.state_path.unlink()
    assert f"add `importId: {key_id}`" in project.write({"app": {}, "other": {}}).refused()
    project.write({"app": {"importId": key_id}}).apply()
    assert project.names() == ["app"]


def test_a_key_disabled_outside_needs_consent_to_come_back(project):
    project.write({"app": {}, "other": {}}).apply()
    project.org.update(project.id_of("app"), {"state": "disabled"})
    assert "--allow-reenable app" in project.run("plan").err
    assert "--allow-reenable app" in project.refused("--allow-reenable", "other")
    project.write({"app": {"state": "disabled"}}).apply()
    assert "may have leaked" in project.write({"app": {}}).refused()
    project.apply("--allow-reenable", "app")
    assert project.works(project.secret("app"))


def test_a_key_that_keyctl_disabled_needs_no_consent(project):
    project.write({"app": {"state": "disabled"}}).apply()
    project.write({"app": {}}).apply()
    assert project.works(project.secret("app"))


def test_a_leaked_key_is_replaced_on_demand_but_never_by_the_calendar(project):
    project.write({"app": {"rotation": {"every": "30d"}}}).apply()
    project.org.update(project.id_of("app"), {"state": "disabled"})
    project.travel(days=31)
    assert "--allow-reenable" in project.refused()
    project.apply("--replace", "app")
    assert project.works(project.secret("app"))


def test_prevent_destroy_outlives_its_block(project):
    project.write({"app": {"preventDestroy": True}}).apply()
    assert "preventDestroy" in project.refused("--replace", "app")
    assert "preventDestroy" in project.run("destroy", "--auto-approve", code=1).err
    assert "preventDestroy" in project.write({}).refused()
    assert "preventDestroy" in project.run("plan", "--no-refresh", code=1).err
    project.write({"app": {"preventDestroy": False}}).apply()
    project.write({}).apply()
    assert project.names() == []


def test_prevent_destroy_allows_a_declared_rotation(project):
    project.write({"app": {"preventDestroy": True, "rotation": {"every": "30d"}}}).apply()
    project.travel(days=31)
    assert project.actions() == [("app", "replace")]


def test_dropping_the_hashes_of_a_protected_key_is_no_rotation(project):
    project.write({"laptop": {"hashData": hashes(OWNED), "preventDestroy": True}}).apply()
    project.write({"laptop": {"preventDestroy": True, "rotation": {"every": "30d"}}})
    assert "preventDestroy" in project.refused()


@pytest.fixture(params=["whoami", "no whoami"])
def own(request, project):
    """Writes a manifest that manages the key which keyctl runs with."""
    if request.param == "no whoami":
        project.fail("GET", "/whoami", refuse(404), times=-1)
    block = {"importId": project.admin_id, "roles": ["Admin"], "ipAccessList": ["127.0.0.1"]}
    project.write({"me": block}).apply()
    return lambda others=None, **edit: project.write({"me": {**block, **edit}, **(others or {})})


def test_keyctl_never_cuts_off_its_own_key(project, own):
    assert "refusing to disable" in own(state="disabled").refused()
    assert "refusing to expire" in own(expireAt=FAR).refused()
    assert "refusing to replace" in own().refused("--replace", "me")
    assert "refusing to replace" in own(rotation={"trigger": "now", "overlap": "0s"}).refused()
    assert "refusing to delete" in project.write({}).refused()
    assert project.works({"keyId": KEY_ID, "keySecret": KEY_SECRET})


def test_narrowing_its_own_key_warns_and_comes_last(project, own):
    assert "may lock keyctl out" in own(ipAccessList=["10.0.0.1"]).run("plan").err
    own({"zebra": {}}, roles=["Member"]).apply()
    assert project.names() == ["zebra"]


def test_in_ci_a_secret_needs_a_place_that_lasts(project, monkeypatch):
    monkeypatch.setenv("CI", "true")
    project.write({"laptop": {"hashData": hashes(OWNED)}}).apply()
    project.write({"app": {}}).run("plan")
    assert "--secrets-dir" in project.refused()
    project.apply("--secrets-dir", "kept")
    assert (project.folder / "kept/app.json").exists()


def test_a_plan_past_the_quota_says_so(project):
    project.org.data["quota"] = 3
    assert "room for 4 keys" in project.write({"a": {}, "b": {}, "c": {}}).refused()
    project.write({"a": {}, "b": {}}).apply()
    assert "quota is 3" in project.refused("--replace", "a")
    project.write({"a": {}, "c": {}}).apply()
    assert project.names() == ["a", "c"]


def test_replacements_share_the_last_free_place(project):
    project.org.data["quota"] = 5
    project.write({"a": {}, "b": {}, "c": {}}).apply()
    project.write({"a": {}, "b": {}, "c": {}, "A0": {}}).apply(*(f"--replace={h}" for h in "abc"))
    assert project.names() == ["A0", "a", "b", "c"]


def test_an_unreadable_quota_only_warns(project):
    project.fail("GET", "per-organization", refuse(404), times=-1)
    assert "100 by default" in project.write({f"k{n}": {} for n in range(100)}).run("plan").err


def test_a_key_is_never_created_expired(project):
    assert "already expired" in project.write({"app": {"expireAt": "2020-01-01"}}).refused()


def test_an_expired_key_and_an_empty_list_only_warn(project):
    project.write({"app": {"expireAfter": "1d", "ipAccessList": []}}).apply()
    project.travel(days=2)
    warnings = project.run("plan", "--detailed-exitcode").err
    assert ("app has expired" in warnings, "denies all" in warnings) == (True, True)


def test_replace_refuses_to_reissue_the_same_hashes(project):
    project.write({"laptop": {"hashData": hashes(OWNED)}}).apply()
    assert "same credential" in project.refused("--replace", "laptop")


def test_new_hashes_that_keep_the_key_id_are_warned_of(project):
    project.write({"laptop": {"hashData": hashes(OWNED)}}).apply()
    project.write({"laptop": {"hashData": hashes({**OWNED, "keySecret": "another"})}})
    assert "seems to have the same Key ID" in project.run("plan").err


def test_a_destination_changes_hands_in_two_applies(project):
    first, second = ({"secret": {"command": ["true", name]}} for name in "xy")
    project.write({"a": first}).apply("--allow-command")
    project.write({"a": second, "b": first})
    assert "still holds the secret of a" in project.refused("--allow-command")
    for keys in ({"a": second}, {"a": second, "b": first}):
        project.write(keys).apply("--allow-command")
    project.assert_converged()


def test_a_renamed_handle_is_offered_moved_from(project):
    project.write({"old": {"name": "App"}}).apply()
    assert "`movedFrom: old`" in project.write({"new": {"name": "App"}}).run("plan").err
