"""A pipeline's `replace` reissues a key as it was last applied, and applies no edit."""

import re

import pytest

from reconciler.pipelines import gitlab
from tests.support.destinations import Destinations
from tests.support.endpoints import TOTALS, WIDE
from tests.support.project import FAR, refuse
from tests.support.pull_requests import merge_pull_request
from tests.support.scenario import OWNED, OWNED_NEXT, hashes

ON_A_BRANCH = {"backend": "git:keys"}
IN_A_FILE = {}
EITHER_STATE = pytest.mark.parametrize("state", [ON_A_BRANCH, IN_A_FILE], ids=["branch", "file"])


class Team:
    """A team with one key, `app`, whose secret goes to an encrypted file."""

    def __init__(self, project, remote, github, run):
        self.project, self.remote, self.github, self.run = project, remote, github, run
        self.places = Destinations(project)
        self.block = {"secret": self.places.block("age", "app")}
        self.state = ON_A_BRANCH
        self.pushes = 0

    def start(self, state=ON_A_BRANCH, **fields):
        """Apply the key, and return its credential."""
        self.state = state
        self.block |= fields
        self.project.write({"app": self.block}, **state).apply()
        self.push({"app": self.block})
        return self.credential()

    def push(self, keys, **top):
        """Put a manifest on the main branch, with no review."""
        self.project.write(keys, **self.state, **top)
        self.pushes += 1
        self.remote.propose(f"push-{self.pushes}")
        self.remote.merge(f"push-{self.pushes}")

    def push_edit(self, **fields):
        self.push({"app": self.block | fields})

    def merge_edit(self, **fields):
        """Have an edit reviewed in a pull request, and applied."""
        self.project.write({"app": self.block | fields}, **self.state)
        self.run(no_rotate="true")
        merge_pull_request(self.remote, self.github, "reviewed")
        self.job("apply")

    def job(self, command, **inputs):
        job = self.run(command, **inputs)
        self.remote.pull()
        return job

    def replace(self, key="app", code=0):
        return self.job("apply", event="workflow_dispatch", replace=key, code=code)

    def refused_replace(self, key="app"):
        mark = len(self.project.requests)
        log = self.replace(key, code=1).log
        assert self.project.writes(mark) == []
        return log

    def credential(self):
        return self.places.read("age", "app") if "secret" in self.block else OWNED

    def assert_reissued(self, leaked):
        """Check that the key is new, and that the manifest as it was applied plans no change."""
        works = self.project.works
        assert (works(leaked), works(self.credential())) == (False, True)
        self.project.write({"app": self.block}, **self.state)
        assert self.project.actions() == []


@pytest.fixture
def team(project, remote, github, run):
    return Team(project, remote, github, run)


def test_no_edit_is_applied_and_each_still_needs_its_review(project, service, team):
    leaked = team.start(queryEndpoints=[WIDE], expireAfter="90d", rotation={"every": "30d"})
    team.push_edit(
        name="renamed",
        roles=["Admin"],
        ipAccessList=["0.0.0.0/0"],
        expireAfter="900d",
        rotation={"every": "300d", "trigger": "1"},
        queryEndpoints=[TOTALS],
        preventDestroy=True,
    )
    team.replace(leaked["keyId"])

    assert service.takes(team.credential()) == [True, False]
    assert "app: held: no merged pull request" in team.job("apply", code=1).log
    team.assert_reissued(leaked)


@pytest.mark.parametrize(
    ("edit", "top"),
    [
        ({"roles": ["Membre"]}, {}),
        ({"roles": ["Admin"]}, {"policy": {"forbiddenRoles": ["Admin"], "requireExpiry": True}}),
        ({"state": "disabled", "expireAt": FAR}, {}),
    ],
    ids=["mistyped role", "policy breach", "disabled"],
)
def test_an_edit_that_is_wrong_stops_nothing(team, edit, top):
    leaked = team.start()
    team.push({"app": team.block | edit}, **top)
    team.replace()
    team.assert_reissued(leaked)


@pytest.mark.parametrize("name", ["app", "moved"])
def test_a_key_that_is_being_moved_keeps_its_handle(team, name):
    leaked = team.start()
    team.push({"moved": team.block | {"movedFrom": "app"}})
    team.replace(name)
    team.assert_reissued(leaked)


@EITHER_STATE
def test_an_added_destination_gets_no_secret(project, team, state):
    leaked = team.start(state)
    added = {"age": {**team.block["secret"]["age"], "path": "added.age"}}
    team.push_edit(secret=[team.block["secret"], added])
    team.replace()
    assert not (project.folder / "added.age").exists()
    team.assert_reissued(leaked)


@pytest.mark.parametrize("edit", ["removed", "forgotten", "redirected"])
def test_a_state_file_is_enough_to_say_where_the_secret_goes(project, team, edit):
    leaked = team.start(IN_A_FILE)
    if edit == "redirected":
        team.push_edit(secret=Destinations(project).block("age", "app"))
    else:
        team.push({}, forget=["app"] if edit == "forgotten" else [])
    team.replace()
    team.assert_reissued(leaked)


def test_a_state_on_a_branch_needs_the_block_put_back(team):
    leaked = team.start()
    team.push({})
    assert "put the key's block back" in team.refused_replace()
    team.push_edit()
    team.replace()
    team.assert_reissued(leaked)


def test_a_redirected_secret_is_refused_and_a_pull_request_replaces_the_key(project, team):
    leaked = team.start()
    elsewhere = Destinations(project)
    secret = elsewhere.block("age", "app")
    team.push_edit(secret=secret)
    assert "change its `rotation.trigger` in a pull request" in team.refused_replace()

    team.job("revoke", event="workflow_dispatch", revoke="app")
    team.merge_edit(secret=secret, rotation={"trigger": "leak"})
    assert (project.works(leaked), project.works(elsewhere.read("age", "app"))) == (False, True)


def test_a_key_that_was_never_applied_is_not_created(team):
    team.start()
    team.push({"app": team.block, "new": team.block | {"roles": ["Admin"]}})
    assert "new has no key to replace" in team.refused_replace("new")


def test_unreviewed_hashes_are_not_applied(project, team):
    team.block = {"hashData": hashes(OWNED)}
    team.start()
    team.push_edit(hashData=hashes(OWNED_NEXT))
    assert "new `hashData`" in team.refused_replace()

    team.merge_edit(hashData=hashes(OWNED_NEXT), owner="ops")
    assert (project.works(OWNED), project.works(OWNED_NEXT)) == (False, True)


@pytest.mark.parametrize("console", ["made admin", "deleted"])
def test_what_happened_to_the_leaked_key_in_the_console_is_not_copied(project, team, console):
    leaked = team.start()
    if console == "deleted":
        project.org.delete(leaked["id"])
    else:
        project.org.update(leaked["id"], project.role_field("Admin"))
    team.replace()
    team.assert_reissued(leaked)


@pytest.mark.parametrize(
    "forged", [{"ipAccessList": [{"source": "0.0.0.0/0"}]}, {"expireAfter": "900d"}], ids=str
)
def test_access_that_only_the_state_has_is_left_out(remote, team, forged):
    leaked = team.start(expireAfter="90d")
    remote.forge(lambda state: state["keys"]["app"].update(forged))
    team.replace()
    team.assert_reissued(leaked)


@pytest.mark.parametrize("field", ["roles", "name", "secret"])
def test_a_value_that_only_the_state_has_is_refused(project, remote, team, field):
    (admin_id,) = project.role_field("Admin")["assignedRoleIds"]
    forged = {
        "roles": [{"id": admin_id, "name": "Member"}],
        "name": "forged",
        "secret": {"age": {**team.block["secret"]["age"], "path": "elsewhere.age"}},
    }
    refusals = {
        "roles": "any of the `roles` that the state records",
        "name": "the `name` that the state records",
        "secret": "a `secret` destination that the state records",
    }
    team.start(expireAfter="90d")
    remote.forge(lambda state: state["keys"]["app"].update({field: forged[field]}))
    assert refusals[field] in team.refused_replace()


def test_someone_elses_key_is_neither_copied_nor_deleted(project, remote, team):
    other = project.stranger("other", "Admin")
    project.org.delete(team.start()["id"])
    remote.forge(lambda state: state["keys"]["app"].update(id=other["id"]))
    label = team.project.label_of(other["id"])
    assert f"only the state says that key {label} belongs to this handle" in team.refused_replace()


def test_an_interrupted_replace_is_finished_without_the_edit(project, team):
    leaked = team.start()
    team.push_edit(roles=["Admin"])
    project.fail("POST", "/keys", refuse(503), times=3)
    team.replace(code=1)

    assert "app: held: no merged pull request" in team.job("apply", code=1).log
    team.job("rotate")
    team.assert_reissued(leaked)


def interrupt(project, team, stage="create"):
    """Run a replace that fails before it has made the new key, or before it deletes the old."""
    if stage == "create":
        project.fail("POST", "/keys", refuse(400))
    else:
        project.fail("DELETE", team.credential()["id"], refuse(400))
    team.replace(code=1)


PENDING_EDITS = {
    "name": lambda block: {"app": block | {"name": "renamed"}},
    "move": lambda block: {"moved": block | {"movedFrom": "app"}},
    "mistyped role": lambda block: {"app": block | {"roles": ["Membre"]}},
}


@pytest.mark.parametrize("stage", ["create", "delete"])
@pytest.mark.parametrize("edit", PENDING_EDITS)
@pytest.mark.parametrize(("job", "code"), [("apply", 1), ("rotate", 0)])
def test_any_job_finishes_an_interrupted_replace(project, team, job, code, edit, stage):
    leaked = team.start()
    team.push(PENDING_EDITS[edit](team.block))
    interrupt(project, team, stage)
    team.job(job, code=code)
    team.assert_reissued(leaked)


@pytest.mark.parametrize(("job", "code"), [("apply", 1), ("rotate", 0)])
def test_a_state_file_is_enough_to_finish_the_replace_of_a_removed_key(project, team, job, code):
    leaked = team.start(IN_A_FILE)
    team.push({})
    interrupt(project, team)
    team.job(job, code=code)
    team.assert_reissued(leaked)


def test_the_digest_of_the_edit_that_is_still_held_approves_it(project, team):
    team.start()
    team.push_edit(name="renamed")
    interrupt(project, team)
    (digest,) = set(re.findall(r"Its digest is (\w+)", team.job("apply", code=1).log))
    team.job("apply", event="workflow_dispatch", digest=digest)
    assert project.names() == ["renamed"]


def test_a_move_that_was_reviewed_before_the_leak_is_applied_too(project, team):
    leaked = team.start()
    team.job("rotate")  # This run records that the secret file has reached the main branch.
    project.write({"moved": team.block | {"movedFrom": "app"}}, **team.state)
    team.run(no_rotate="true")
    merge_pull_request(team.remote, team.github, "reviewed")
    interrupt(project, team)

    team.job("apply")
    assert (project.works(leaked), project.works(team.places.read("age", "moved"))) == (False, True)
    assert (project.names(), project.actions()) == (["moved"], [])


@pytest.mark.parametrize("job", ["apply", "rotate"])
def test_a_forged_replace_ends_no_key_of_someone_else(project, remote, team, job):
    other = project.stranger("other")
    leaked = team.start()
    interrupt(project, team)
    project.org.delete(leaked["id"])
    remote.forge(lambda state: state["keys"]["app"].update(id=other["id"]))
    team.job(job, code=1)
    assert project.works(other)


@EITHER_STATE
def test_access_that_the_console_and_the_manifest_both_removed_stays_removed(
    project, service, team, state
):
    narrow = {"roles": ["Member"], "ipAccessList": ["127.0.0.1"], "queryEndpoints": [WIDE]}
    leaked = team.start(
        state,
        roles=["Member", "Admin"],
        ipAccessList=["127.0.0.0/8", "203.0.113.0/24"],
        queryEndpoints=[WIDE, TOTALS],
    )
    in_console = {"ipAccessList": [{"source": "127.0.0.1"}], "expireAt": FAR}
    project.org.update(leaked["id"], project.role_field("Member") | in_console)
    service.lists[1].remove(leaked["id"])
    team.block |= narrow | {"expireAt": FAR}
    team.push_edit()

    team.replace()
    assert service.takes(team.credential()) == [True, False]
    team.assert_reissued(leaked)


@EITHER_STATE
def test_a_key_that_was_revoked_and_is_declared_disabled_is_reissued_disabled(project, team, state):
    leaked = team.start(state)
    project.org.update(leaked["id"], {"state": "disabled"})
    team.push_edit(state="disabled")
    team.replace()
    assert leaked["id"] not in project.org.keys
    assert not project.works(team.credential())


@EITHER_STATE
@pytest.mark.parametrize("is_interrupted", [False, True])
def test_a_deleted_role_or_endpoint_is_left_out(project, service, team, state, is_interrupted):
    leaked = team.start(state, roles=["Member", "Billing"], queryEndpoints=[WIDE, TOTALS])
    if is_interrupted:
        interrupt(project, team)
    project.org.roles[:] = [role for role in project.org.roles if role["name"] != "Billing"]
    del project.services.all[service.id]["queries"][service.query_id]

    if is_interrupted:
        team.job("rotate")
    else:
        team.replace()
    team.block |= {"roles": ["Member"], "queryEndpoints": [WIDE]}
    team.assert_reissued(leaked)


@EITHER_STATE
def test_a_deleted_service_stops_nothing(project, service, team, state):
    leaked = team.start(state, queryEndpoints=[WIDE])
    del project.services.all[service.id]
    team.replace()
    assert (project.works(leaked), project.works(team.credential())) == (False, True)


def test_a_key_with_no_reviewed_role_left_is_replaced_by_a_pull_request(project, team):
    leaked = team.start(IN_A_FILE, roles=["Admin"])
    project.org.update(leaked["id"], project.role_field("Member"))
    team.push_edit(roles=["Member"])
    assert "change its `rotation.trigger` in a pull request" in team.refused_replace()

    team.job("revoke", event="workflow_dispatch", revoke="app")
    team.merge_edit(roles=["Member"], rotation={"trigger": "leak"})
    assert (project.works(leaked), project.works(team.credential())) == (False, True)


def test_gitlab_replaces_in_the_same_way(remote, team, in_job, monkeypatch):
    monkeypatch.setattr(gitlab, "install_extras", lambda *_, **__: None)
    leaked = team.start()
    team.push_edit(roles=["Admin"])
    variables = {"CI_COMMIT_BRANCH": "main", "KEYCTL_FILE": "keys.yaml", "KEYCTL_REPLACE": "app"}
    in_job(remote.checkout(), gitlab.main, "replace", variables, 0)
    remote.pull()
    team.assert_reissued(leaked)
