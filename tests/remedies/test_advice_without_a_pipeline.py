"""The advice about a new credential works for a user who has no repository and no pipeline."""

import re
import shlex
from datetime import timedelta

import pytest

from reconciler.core.clock import format_time


def follow(project, advice):
    """Run each command in the advice."""
    assert not re.search("pull request|merge|job|commit", advice)
    commands = re.findall(r"`keyctl ([^`]*)`", advice)
    assert commands
    for command in commands:
        approval = ["--auto-approve"] if command.startswith("apply") else []
        project.run(*shlex.split(command), *approval)


def revoke(project):
    return project.run("revoke", "etl", "--auto-approve").out.partition("Next: ")[2]


def test_a_revoked_import_is_replaced_and_its_new_credential_is_printed(project):
    leaked = project.stranger("etl")
    project.write({"etl": {"importId": leaked["id"]}}).apply()

    follow(project, revoke(project))

    assert project.secret("etl")["keySecret"] in project.output[-1]
    assert (project.works(leaked), project.works(project.secret("etl"))) == (False, True)


@pytest.mark.parametrize("is_protected", [False, True])
def test_a_key_that_is_declared_as_disabled_is_told_to_change_that(project, is_protected):
    old_key = project.stranger("etl", state="disabled")
    block = {"importId": old_key["id"], "preventDestroy": is_protected}
    project.write({"etl": {**block, "state": "disabled"}}).apply()

    advice = project.rotate("etl", code=1).err

    assert "`state: enabled` in place of `state: disabled`" in advice
    assert "a new `rotation.trigger`" in advice
    project.write({"etl": {**block, "state": "enabled", "rotation": {"trigger": "new"}}})
    follow(project, advice)
    assert (project.works(old_key), project.works(project.secret("etl"))) == (False, True)


@pytest.mark.parametrize("has_expired", [False, True])
def test_an_edit_is_followed_by_the_command_that_applies_it(project, has_expired):
    expiry = format_time(project.org.now() + timedelta(days=2))
    project.write({"etl": {"preventDestroy": True, "expireAt": expiry}}).apply()
    leaked = project.secret("etl")
    project.travel(days=3 if has_expired else 0)

    advice = revoke(project)

    later = format_time(project.org.now() + timedelta(days=90))
    block = {"preventDestroy": True, "expireAt": later, "rotation": {"trigger": "leak"}}
    follow(project.write({"etl": block}), advice)
    assert (project.works(leaked), project.works(project.secret("etl"))) == (False, True)


def test_a_plan_says_that_an_apply_will_not_bring_back_a_revoked_key(project):
    project.write({"etl": {}}).apply()
    revoke(project)

    plan = project.run("plan")

    assert "an apply refuses this change unless you allow it" in plan.out
    assert "an apply refuses to bring it back unless you allow that" in plan.err
    project.refused()
    follow(project, plan.err.partition("To make the key work again")[2])
    assert project.works(project.secret("etl"))


def test_after_rotating_its_own_key_keyctl_says_which_variables_to_export(project, monkeypatch):
    project.write({"me": {"roles": ["Admin"]}}).apply()
    project.run_as(project.secret("me"))

    assert "`keyctl output me --format env`" in project.rotate("me").out
    follow(project, project.run("plan").err)

    for name, value in re.findall(r"export (\w+)=(\S+)", project.output[-1]):
        monkeypatch.setenv(name, shlex.split(value)[0])
    assert "authenticated with the new key" in project.rotate().out


def test_a_key_that_cannot_rotate_is_explained_once(project):
    project.write({"etl": {}}).apply()

    said = project.write({"etl": {"roles": [project.high]}}).rotate("etl", code=1).text

    assert "etl is held back: this run will not replace its key" in said
    assert said.count("is not applied") == 1
    assert "fix the problem that keyctl reports for etl." in said
