"""keyctl finishes a delivery that reached only some destinations, and never undoes it."""

import pytest

from tests.support.destinations import LISTS
from tests.support.github import REPOSITORY, error

ALLOW = "--allow-command"


def declare(project, places, kind):
    block = {"secret": places.block(kind, "app"), "rotation": {"every": "30d"}}
    project.write({"app": block}).apply(ALLOW)
    project.travel(days=31)
    return lambda: [places.read(member, "app") for member in LISTS[kind]]


@pytest.mark.parametrize("finish", ["apply", "rotate"])
@pytest.mark.parametrize(("kind", "keys_made"), [("readable-list", 2), ("blind-list", 3)])
def test_both_keys_stay_valid_until_a_later_run_finishes(project, places, kind, keys_made, finish):
    held = declare(project, places, kind)
    (project.folder / "down").touch()
    assert 'missing from the command "sh"' in project.rotate(ALLOW, code=1).err
    assert "lacks the new key" in project.run("status", code=2).out
    for _ in range(4):
        project.travel(days=1)
        project.rotate(ALLOW, code=1)
        assert (project.names(), all(map(project.works, held()))) == (["app"] * 2, True)
    before = held()
    (project.folder / "down").unlink()
    project.run(finish, "--auto-approve", ALLOW)
    assert len({credential["keyId"] for credential in held()}) == 1
    assert all(map(project.works, [*before, *held()]))
    assert (len(project.names()), project.alarms("--check-secrets")) == (keys_made, [])
    project.assert_converged()


def test_a_part_that_fails_once_is_tried_again(project, places):
    once = ["sh", "-c", "test -e tried && cat > app.delivered || { touch tried; exit 1; }"]
    project.write({"app": {"secret": [places.block("vault", "app"), {"command": once}]}}).apply(
        ALLOW
    )
    assert places.read("command", "app") == places.read("vault", "app")


def test_one_of_two_github_secrets(project, places, github):
    def pair():
        values = github.secrets["eu/west"]
        return {
            "keyId": values["CLICKHOUSE_CLOUD_API_KEY"],
            "keySecret": values["CLICKHOUSE_CLOUD_API_SECRET"],
        }

    project.write(
        {"app": {"secret": {"github": {"repository": REPOSITORY, "environment": "eu/west"}}}}
    )
    github.refusing = {"CLICKHOUSE_CLOUD_API_KEY": error(422, "Invalid request.")}
    assert ("new key was deleted" in project.apply(code=1).err, project.names()) == (True, [])
    github.refusing = {"CLICKHOUSE_CLOUD_API_SECRET": error(422, "Invalid request.")}
    said = project.apply(code=1).err
    assert ('cannot write "CLICKHOUSE_CLOUD_API_SECRET"' in said, project.names()) == (
        True,
        ["app"],
    )
    github.refusing = {}
    project.apply()
    assert (project.works(pair()), project.names()) == (True, ["app"])


def test_the_order_of_a_list_is_no_change_and_its_members_are(project, places):
    first, second = places.block("vault", "app"), places.block("age", "app")
    project.write({"app": {"secret": [first, second]}}).apply()
    project.write({"app": {"secret": [second, first]}}).assert_converged()
    assert project.write({"app": {"secret": [first]}}).risks() == ["destination-changed"]
    project.apply()
    project.write({"app": {"secret": first}}).assert_converged()


def test_a_pipeline_rotates_its_own_key_through_its_github_secrets(project, github):
    def start_job():
        project.run_as(
            {
                "keyId": secrets["CLICKHOUSE_CLOUD_API_KEY"],
                "keySecret": secrets["CLICKHOUSE_CLOUD_API_SECRET"],
            }
        )

    first, secrets = project.stranger("keyctl", "Admin"), github.secrets["production"]
    secrets.update(
        CLICKHOUSE_CLOUD_API_KEY=first["keyId"], CLICKHOUSE_CLOUD_API_SECRET=first["keySecret"]
    )
    block = {"importId": first["id"], "roles": ["Admin"]}
    start_job()
    project.write({"keyctl": block}).apply()
    destination = {"github": {"repository": REPOSITORY, "environment": "production"}}
    project.write(
        {"keyctl": {**block, "secret": destination, "rotation": {"every": "30d"}}}
    ).apply()
    for _ in range(70):
        start_job()
        project.travel(days=1)
        project.rotate()
    assert (project.names(), project.works(first), len(project.issued)) == (["keyctl"], False, 6)


def test_a_partly_delivered_key_that_has_itself_fallen_due_is_not_kept(project, places):
    held = declare(project, places, "readable-list")
    (project.folder / "down").touch()
    project.rotate(ALLOW, code=1)
    (project.folder / "down").unlink()
    project.travel(days=31)
    before = held()
    project.apply(ALLOW)
    assert all(map(project.works, [*before, *held()]))
    project.assert_converged()
