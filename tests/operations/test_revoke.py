"""`keyctl revoke` finds a leaked key and disables it."""

import pytest

from reconciler.model.keys import HashData
from reconciler.state.local import LocalStore
from tests.support.project import refuse

ETL = {"owner": "@acme/data", "rotation": {"every": "30d"}}


def revoke(project, key, code=0):
    return project.run("revoke", key, "--auto-approve", code=code)


@pytest.fixture
def both(project):
    """The old and the new credential of a key that is in its overlap."""
    project.write({"etl": ETL, "other": {}}).apply()
    old = project.secret("etl")
    project.travel(days=30)
    project.rotate()
    return old, project.secret("etl")


@pytest.mark.parametrize("by", ["handle", "id", "keyId", "suffix"])
def test_it_disables_all_of_a_handles_keys(project, both, by):
    names = {**both[1], "handle": "etl", "suffix": both[1]["keyId"][-4:]}
    said = revoke(project, names[by]).out
    assert [*map(project.works, (*both, project.secret("other")))] == [False, False, True]
    for fact in ('Owner: "@acme/data"', '"Member"', "never used", "the secrets folder"):
        assert fact in said
    assert names["suffix"] in project.run("status", code=None).out
    assert "--allow-reenable etl" in project.refused()
    project.run(*said.split("`")[-2].split()[1:], "--auto-approve")
    assert project.works(project.secret("etl"))
    project.run("check")


def test_an_old_keys_id_spares_the_current_key(project, both):
    revoke(project, both[0]["keyId"])
    project.apply(), project.rotate(), project.run("check")
    assert [*map(project.works, both)] == [False, True]


def test_replace_takes_a_key_id(project, both):
    project.apply("--replace", both[1]["keyId"])
    assert [*map(project.works, (*both, project.secret("etl")))] == [False, False, True]


def test_no_lock_policy_or_protection_stops_it(project):
    project.write({"etl": {"preventDestroy": True}}).apply()
    project.write({"etl": {"preventDestroy": True}}, policy={"maxLifetime": "30d"})

    with LocalStore(project.state_path).locked():
        project.spawn("revoke", "etl", "--auto-approve")
    assert not project.works(project.secret("etl"))


def test_an_imported_key_is_found_by_its_suffix_and_never_guessed(project):
    first, second = project.stranger("first"), project.stranger("second")
    project.write({"a": {"importId": first["id"]}, "b": {"importId": second["id"]}}).apply()
    twin = project.org.keys[second["id"]]["hashData"]
    twin["keyIdSuffix"] = first["keyId"][-4:]
    assert "several keys match" in revoke(project, first["keyId"], code=1).err
    twin["keyIdSuffix"] = second["keyId"][-4:]
    assert "`keyctl apply --replace a --target a`" in revoke(project, first["keyId"]).out
    assert (project.works(first), project.works(second)) == (False, True)


def test_a_key_with_hash_data_is_found_by_its_hash(project):

    credential = {"keyId": "k" * 20, "keySecret": "s" * 42}
    project.write(
        {"a": {"hashData": HashData.from_credential(*credential.values()).to_json()}}
    ).apply()
    assert "new `hashData`" in revoke(project, credential["keyId"]).out
    assert not project.works(credential)


def test_what_it_refuses_it_does_not_touch_or_repeat(project):
    project.write({"own": {"roles": ["Admin"]}, "etl": {}}).apply()
    project.run_as(project.secret("own"))
    theirs, mark = project.stranger("theirs"), len(project.requests)
    for given, cause in (
        ("own", "running with"),
        (theirs["keyId"], 'unmanaged: "theirs"'),
        (project.secret("own")["keySecret"], "running with"),
        (theirs["keySecret"], "secret"),
        (f"{theirs['keyId']}:{theirs['keySecret']}", 'unmanaged: "theirs"'),
        ("elt", "etl"),
    ):
        said = revoke(project, given, code=1).text
        assert (cause in said, len(given) > 20 and given in said) == (True, False)
    project.run("revoke", "etl", code=1)  # Nobody is there to approve it.
    assert project.writes(mark) == []


def test_a_failure_is_no_success_and_spares_no_other_key(project, both):
    project.fail("PATCH", both[1]["id"], refuse(403), -1)
    assert "is not disabled" in revoke(project, "etl", code=1).err
    assert [*map(project.works, both)] == [False, True]


def test_it_lists_the_keys_that_the_leaked_one_has_made(project):
    project.write({"admin": {"roles": ["Admin"]}}).apply()
    leaked = project.secret("admin")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CLICKHOUSE_CLOUD_API_KEY", leaked["keyId"])
        patch.setenv("CLICKHOUSE_CLOUD_API_SECRET", leaked["keySecret"])
        (project.folder / "thief.yaml").write_text(
            "version: 1\nkeys: {backdoor: {roles: [Admin], ipAccessList: [0.0.0.0/0]}}"
        )
        project.apply("-f", "thief.yaml")
    assert '"backdoor"' in revoke(project, leaked["keyId"]).out


def test_a_key_that_the_manifest_had_disabled_stays_cut_off(project):
    project.write({"etl": {"state": "disabled"}}).apply()
    revoke(project, "etl")
    assert "--allow-reenable etl" in project.write({"etl": {}}).refused()


def follow(project, said):
    """Runs the last command that a message recommends."""
    return project.run(*said.split("`")[-2].split()[1:], "--auto-approve")


@pytest.mark.parametrize("keys", [{}, {"etl": {**ETL, "state": "disabled"}}])
def test_a_revoked_old_key_hides_no_unapplied_edit(project, both, keys):
    revoke(project, both[0]["keyId"])
    project.write({**keys, "other": {}})
    assert project.works(both[1])
    project.run("check", code=2)


def test_the_remedy_for_an_old_key_that_was_enabled_again_undoes_that(project, both):
    revoke(project, both[0]["keyId"])
    project.apply()
    project.org.update(both[0]["id"], {"state": "enabled"})
    said = project.run("check", "--unmanaged=ignore", code=2).out
    assert "To undo the change" in said
    follow(project, said)
    project.run("check")
    assert not project.works(both[0])


def test_a_deleted_keys_uuid_is_no_suffix(project):
    gone, kept = project.stranger("gone"), project.stranger("kept")
    project.write({"kept": {"importId": kept["id"]}}).apply()
    project.org.delete(gone["id"])
    project.org.keys[kept["id"]]["hashData"]["keyIdSuffix"] = gone["id"][-4:]
    revoke(project, gone["id"], code=1)


def test_revoke_does_not_say_that_a_forget_deletes(project):
    project.write({"etl": {}}).apply()
    said = revoke(project.write({}, forget=["etl"]), "etl").out
    project.apply()
    assert ("deletes the key" in said) == (project.names() == [])


def test_checks_remedy_for_a_revoked_key_that_is_moving_works(project):
    project.write({"a": {}}).apply()
    revoke(project.write({"b": {"movedFrom": "a"}}), "b")
    follow(project, project.run("check", "--unmanaged=ignore", code=2).out)


def test_checks_remedy_names_the_manifest(project):
    project.write({"a": {}})
    (project.folder / "keys.yaml").rename(project.folder / "prod.yaml")
    said = project.run("check", "-f", "prod.yaml", "--unmanaged=ignore", code=2).out
    follow(project, said)


def test_revoking_a_handle_that_is_adopting_a_key_is_no_empty_success(project):
    first, second = project.stranger("first"), project.stranger("second")
    project.write({"a": {"importId": first["id"]}}).apply()
    project.org.delete(first["id"])
    project.write({"a": {"importId": second["id"]}})
    assert "disable it in the console" in revoke(project, "a", code=1).err


def test_the_next_step_names_a_policy_breach_that_would_stop_it(project):
    project.write({"etl": {}}).apply()
    project.write({"etl": {}}, policy={"maxLifetime": "30d"})
    assert "make etl meet `policy`" in revoke(project, "etl").out
    mended = {"expireAfter": "30d", "rotation": {"trigger": "leak"}}
    project.write({"etl": mended}, policy={"maxLifetime": "30d"}).apply()
    assert project.works(project.secret("etl"))
