"""`keyctl output` prints the current key's credential, and never another."""

import json
import os
import shutil
import subprocess

import pytest

from reconciler.core.masking import Secret
from reconciler.model.credential import Credential
from reconciler.model.keys import HashData
from reconciler.views.credential import shell_exports
from tests.support.output import follow, halves, printed, sign_out, withheld
from tests.support.project import refuse
from tests.support.remote import git


@pytest.fixture
def etl(project):
    """The credential of an applied key, whose secret is in the secrets folder."""
    project.write({"etl": {}}).apply()
    return project.secret("etl")


def rotate(project):
    project.write({"etl": {"rotation": {"trigger": "next"}}}).apply()


def test_it_prints_the_credential_without_using_it_or_writing(project, etl):
    mark, state = len(project.requests), project.state_bytes()
    document = printed(project, "etl")
    assert (document["id"], *halves(document)) == (etl["id"], *halves(etl))
    assert project.run("output", "etl").err == ""
    assert (project.writes(mark), project.state_bytes()) == ([], state)
    assert not project.key("etl").get("usedAt")


def test_the_example_gives_the_key_to_the_application_alone(project, etl):
    example = project.run("output", "--help").out.splitlines()[-1]
    show = 'sh -c "echo \\$CLICKHOUSE_CLOUD_API_KEY \\$CLICKHOUSE_CLOUD_API_SECRET"'
    script = f"{example.replace('./my-app', show)}; echo $CLICKHOUSE_CLOUD_API_KEY"
    own_key = os.environ["CLICKHOUSE_CLOUD_API_KEY"]
    assert subprocess.check_output(["sh", "-c", script], text=True).split() == [
        *halves(etl),
        own_key,
    ]

    project.org.delete(etl["id"])
    assert subprocess.check_output(["sh", "-c", script], text=True).split() == [own_key]


def test_a_shell_takes_any_secret_as_text():
    text = 'a\'b "$(echo c)" `echo d` \\ ; *'
    exports = shell_exports(Credential("id", Secret(text), Secret(text), "name", "organization"))
    script = 'eval "$0"; printenv CLICKHOUSE_CLOUD_API_KEY CLICKHOUSE_CLOUD_API_SECRET'
    assert subprocess.check_output(["sh", "-c", script, exports], text=True) == f"{text}\n" * 2


def test_it_refuses_in_ci(project, etl, monkeypatch):
    monkeypatch.setenv("CI", "true")
    assert "CI is set" in withheld(project, "etl")
    assert "keyctl output" not in project.apply("--sandbox").out


@pytest.mark.parametrize("shell", ["empty", "etl", "dead", "offline"])
def test_it_warns_if_it_cannot_ask_the_api(project, etl, shell):
    if shell == "empty":
        sign_out()
    elif shell == "offline":
        project.fail("GET", "", refuse(503), times=-1)
    else:
        project.run_as(etl if shell == "etl" else {"keyId": "nobody", "keySecret": "nothing"})
    assert halves(printed(project, "etl")) == halves(etl)
    assert "could not check" in project.run("output", "etl").err


def test_a_second_output_notices_that_the_shells_own_key_is_dead(project, etl):
    project.org.update(etl["id"], {"state": "disabled"})
    project.run_as(etl)
    assert "rejects it" in withheld(project, "etl")


@pytest.mark.parametrize("fate", ["revoked", "disabled", "expired", "deleted", "stripped"])
def test_a_key_that_was_stopped_is_withheld(project, etl, fate):
    {
        "revoked": lambda: project.run("revoke", "etl", "--auto-approve"),
        "disabled": lambda: project.org.update(etl["id"], {"state": "disabled"}),
        "expired": lambda: project.expire(etl["id"]),
        "deleted": lambda: project.org.delete(etl["id"]),
        "stripped": lambda: project.org.update(etl["id"], {"ipAccessList": []}),
    }[fate]()
    error = withheld(project, "etl")
    assert fate.replace("revoked", "disabled") in error
    follow(project, error)
    assert project.works(printed(project, "etl"))


def test_the_state_alone_shows_a_key_that_the_manifest_disabled(project, etl):
    project.write({"etl": {"state": "disabled"}}).apply()
    sign_out()
    assert "`state: disabled`" in withheld(project, "etl")


def test_an_unfinished_revocation_is_withheld(project, etl):
    project.fail("POST", "/keys", refuse(400))
    project.apply("--replace", "etl", code=1)
    follow(project, withheld(project, "etl"))
    assert printed(project, "etl")["id"] != etl["id"]


@pytest.mark.parametrize("damage", ["earlier key", "other secret", "garbage", "missing"])
def test_a_file_without_the_current_key_is_withheld(project, etl, damage):
    rotate(project)
    file = project.folder / ".keyctl/secrets/etl.json"
    forged = {**project.secret("etl"), "keySecret": etl["keySecret"]}
    contents = {"earlier key": json.dumps(etl), "other secret": json.dumps(forged), "garbage": "["}
    file.unlink()
    if damage in contents:
        file.write_text(contents[damage])

    follow(project, withheld(project, "etl"))
    assert printed(project, "etl")["id"] == project.id_of("etl")


def test_a_state_that_missed_a_rotation_is_noticed_by_the_api(project, etl):
    state = project.state_bytes()
    rotate(project)
    project.state_path.write_bytes(state)
    (project.folder / ".keyctl/secrets/etl.json").write_text(json.dumps(etl))
    assert "state is older" in withheld(project, "etl")


def test_a_state_that_missed_a_rotation_under_a_new_name_is_noticed(project, etl):
    state = project.state_bytes()
    project.write({"etl": {"name": "renamed", "rotation": {"trigger": "next"}}}).apply()
    project.write({"etl": {}}).state_path.write_bytes(state)
    (project.folder / ".keyctl/secrets/etl.json").write_text(json.dumps(etl))
    assert "state is older" in withheld(project, "etl")

    project.org.update(etl["id"], {"expireAt": None})  # Some rotations set no expiry at first.
    assert "state is older" in withheld(project, "etl")


def test_a_checkout_that_has_not_pulled_is_noticed_without_the_api(project, remote):
    def push():
        git(project.folder, "add", ".")
        git(project.folder, "commit", "-m", "Apply")
        git(project.folder, "push", "origin", "main")

    project.write({"etl": {}, "other": {}}).apply()
    push()
    etl = project.secret("etl")
    project.write({"etl": {"rotation": {"trigger": "next"}}, "other": {}}).apply()
    push()
    git(project.folder, "reset", "--hard", "HEAD~")
    (project.folder / ".keyctl/secrets/etl.json").write_text(json.dumps(etl))

    sign_out()
    assert "Pull" in withheld(project, "etl")
    assert project.works(printed(project, "other"))


def test_a_renamed_key_is_found_before_during_and_after_the_apply(project, etl):
    project.write({"loader": {"movedFrom": "etl", "name": "etl"}})
    assert halves(printed(project, "loader")) == halves(etl)

    folder = project.folder / ".keyctl/secrets"
    shutil.move(folder / "etl.json", folder / "loader.json")
    assert halves(printed(project, "loader")) == halves(etl)

    project.apply()
    assert halves(printed(project, "loader")) == halves(etl)
    assert "`keyctl output loader`" in withheld(project, "etl")


def test_a_lost_secret_of_a_renamed_key_is_rotated_after_the_rename(project, etl):
    project.write({"loader": {"movedFrom": "etl", "name": "etl"}})
    (project.folder / ".keyctl/secrets/etl.json").unlink()
    follow(project, withheld(project, "loader"))
    assert project.works(printed(project, "loader"))
    assert project.works(etl)


def test_an_unknown_or_unapplied_handle_is_explained(project):
    project.write({"loader": {}})
    assert 'Did you mean "loader"?' in withheld(project, "laoder")
    follow(project, withheld(project, "loader"))
    assert project.works(printed(project, "loader"))


@pytest.mark.parametrize("is_renamed", [False, True])
def test_an_imported_key_has_no_secret_until_it_is_rotated(project, is_renamed):
    old = project.stranger("etl")
    project.write({"etl": {"importId": old["id"]}}).apply()
    handle = "loader" if is_renamed else "etl"
    block = {"movedFrom": "etl", "name": "etl"} if is_renamed else {"importId": old["id"]}
    project.write({handle: block})

    error = withheld(project, handle)
    assert "was imported" in error
    assert f"`keyctl rotate {handle}`" in error
    follow(project, error)
    assert project.works(printed(project, handle))
    assert project.works(old)


@pytest.mark.parametrize("has_api_key", [True, False])
def test_the_edit_that_lets_a_protected_key_rotate_comes_first(project, monkeypatch, has_api_key):
    block = {"importId": project.stranger("etl")["id"], "preventDestroy": True}
    project.write({"etl": block}).apply()
    with monkeypatch.context() as shell:
        if not has_api_key:
            shell.delenv("CLICKHOUSE_CLOUD_API_KEY")
        error = withheld(project, "etl")

    assert "`rotation: {overlap: 24h}`" in error
    project.write({"etl": {**block, "rotation": {"overlap": "24h"}}}).apply()
    follow(project, error)
    assert project.works(printed(project, "etl"))


@pytest.mark.parametrize("obstacle", ["edit", "drift"])
def test_what_would_hold_the_rotation_of_a_lost_secret_comes_first(project, etl, obstacle):
    (project.folder / ".keyctl/secrets/etl.json").unlink()
    if obstacle == "edit":
        project.write({"etl": {"roles": ["Billing"]}})
    else:
        project.org.update(etl["id"], project.role_field("Billing"))

    mark, state = len(project.requests), project.state_bytes()
    error = withheld(project, "etl")
    assert (project.writes(mark), project.state_bytes()) == ([], state)
    follow(project, error)
    assert project.works(printed(project, "etl"))


def test_a_hash_data_key_has_no_secret(project):
    project.write({"etl": {"hashData": HashData.from_credential("user", "pass").to_json()}}).apply()
    error = withheld(project, "etl")
    assert "only its owner" in error
    project.write({"etl": {}})
    follow(project, error)
    assert project.works(printed(project, "etl"))


def test_the_folder_that_apply_was_given_is_found(project):
    project.write({"etl": {}}).apply("--secrets-dir", "private")
    assert project.works(printed(project, "etl"))
    shutil.move("private", "moved")
    assert "private/etl.json" in withheld(project, "etl")
    assert project.works(printed(project, "etl", "--secrets-dir", "moved"))


def test_an_apply_says_how_to_print_a_new_credential(project):
    project.write({"etl": {}, "web": {}, "off": {"state": "disabled"}})
    assert "run `keyctl output etl`. Do the same for web.\n" in project.apply().out
    project.write({"etl": {"name": "renamed"}})
    assert "keyctl output" not in project.apply().out


def test_it_works_in_the_sandbox_whatever_the_destination(project):
    project.write({"etl": {"secret": {"vault": {"path": "etl"}}}})
    sign_out()
    follow(project, project.apply("--sandbox").out)
    assert printed(project, "etl", "--sandbox")["sandbox"]
    assert "warning" not in project.run("output", "etl", "--sandbox").err
    assert project.requests == []
