"""Recovery of an interrupted create when the manifest or the key changes before the next apply."""

import pytest

from reconciler.core.errors import KeyctlError
from reconciler.execution import creation
from tests.support.destinations import STORE, Destinations
from tests.support.outages import apply_during_outage
from tests.support.project import refuse
from tests.support.scenario import OWNED, OWNED_NEXT, hashes

THIRD = {"keyId": "owner-made-key-id-0003", "keySecret": "owner-made-secret-0003"}


@pytest.mark.parametrize("detour", [False, True])
def test_new_hashes_can_be_taken_back(project, detour):
    def declare(credential):
        return project.write({"laptop": {"hashData": hashes(credential)}})

    declare(OWNED).apply()
    first = project.id_of("laptop")
    apply_during_outage(declare(OWNED_NEXT))
    if detour:  # This leaves the second key on standby.
        declare(THIRD).fail("POST", "/keys", refuse(400))
        project.apply(code=1)
    assert project.works(OWNED_NEXT)
    declare(OWNED).apply()
    assert (project.id_of("laptop"), project.names()) == (first, ["laptop"])
    project.assert_converged()


def test_a_key_disabled_before_it_was_recorded_needs_consent_too(project):
    apply_during_outage(project.write({"laptop": {"hashData": hashes(OWNED)}}))
    project.org.update(list(project.org.keys)[-1], {"state": "disabled"})
    assert [risk["code"] for risk in project.json("plan")["changes"][0]["risks"]] == ["reenable"]
    assert "--allow-reenable laptop" in project.refused()
    project.apply("--allow-reenable", "laptop")
    assert project.works(OWNED)


def test_a_delivered_key_that_has_expired_since_is_not_kept(project, monkeypatch):
    def die(*_):
        raise KeyctlError("cut short")

    project.write({"app": {}}).apply()
    project.write({"app": {"expireAfter": "1h", "rotation": {"trigger": "1", "overlap": "0s"}}})
    with monkeypatch.context() as patch:
        patch.setattr(creation, "_promote_pending_key", die)
        project.apply(code=1)
    project.travel(hours=2)
    project.apply()
    assert (project.names(), project.works(project.secret("app"))) == (["app"], True)


@pytest.mark.parametrize("protected", [True, False])
def test_a_protected_keys_rotation_finishes_without_its_rotation_block(project, protected):
    project.write({"app": {"preventDestroy": True}}).apply()
    first = project.secret("app")
    apply_during_outage(
        project.write({"app": {"preventDestroy": True, "rotation": {"trigger": "1"}}})
    )
    project.write({"app": {"preventDestroy": protected}}).apply()
    assert (project.works(first), project.works(project.secret("app"))) == (True, True)
    project.assert_converged()


def test_a_replacement_that_also_renames_is_finished(project):
    project.write({"app": {}}).apply()
    leaked = project.secret("app")
    apply_during_outage(project.write({"app": {"name": "new"}}), "--replace", "app", arrives=False)
    project.apply()
    assert (project.names(), project.works(leaked)) == (["new"], False)


def test_importing_a_key_that_recovery_doubts_does_not_rotate_it(project):
    apply_during_outage(project.write({"app": {}}), arrives=False)
    theirs = project.stranger("app")
    assert project.works(theirs)
    assert "not sure" in project.refused()
    project.write({"app": {"importId": theirs["id"]}}).apply()
    assert (project.id_of("app"), project.names()) == (theirs["id"], ["app"])
    project.assert_converged()


@pytest.fixture
def in_service(project):
    """The block of a protected key whose first delivery arrived, though keyctl cannot tell."""
    (project.folder / "then").write_text(f"{STORE}; kill -9 $$")
    block = {
        "preventDestroy": True,
        "secret": {"command": ["sh", "-c", ". ./then", "app.delivered"]},
    }
    project.write({"app": block}).apply("--allow-command", code=1)
    (project.folder / "then").write_text(STORE)
    assert project.works(Destinations(project).read("command", "app"))
    return block


def test_a_pending_key_in_service_is_not_lost_in_a_move(project, in_service):
    project.write({"new": {**in_service, "movedFrom": "app"}})
    assert "First apply the manifest with the block named" in project.refused("--allow-command")


def test_a_pending_key_in_service_is_protected(project, in_service):
    ran = project.run("destroy", "--auto-approve", code=1)
    assert ("preventDestroy" in ran.err, "was last used at" in ran.out) == (True, True)
    project.write({"app": {**in_service, "preventDestroy": False}}).apply("--allow-command")
    project.run("destroy", "--auto-approve")
    assert project.names() == []


def test_a_key_with_the_owners_hashes_is_found_under_another_name(project):
    apply_during_outage(project.write({"laptop": {"hashData": hashes(OWNED)}}))
    made = list(project.org.keys)[-1]
    project.org.update(made, {"name": "renamed"})
    project.apply()
    assert (project.id_of("laptop"), project.names()) == (made, ["laptop"])
    project.assert_converged()


def test_a_generated_key_that_may_have_been_renamed_is_named_and_left_alone(project):
    older = project.stranger("older")["id"]
    apply_during_outage(project.write({"app": {}}))
    made = list(project.org.keys)[-1]
    project.org.update(made, {"name": "renamed"})
    said = project.apply().err
    assert (f"{project.label_of(made)}, but it differs in name" in said, older in said) == (
        True,
        False,
    )
    assert project.names() == ["app", "older", "renamed"]
    project.org.delete(made)
    assert project.run("plan", "--detailed-exitcode").err == ""
