"""The rotate job takes handles: the input `keys` on GitHub, and KEYCTL_ROTATE on GitLab."""

import json
import re

import pytest
import yaml

from reconciler.pipelines import gitlab
from tests.support.destinations import Destinations
from tests.support.remote import SOURCE


@pytest.fixture
def start(project, remote):
    """Returns a function that applies three keys, and merges them with a generated pipeline."""

    def start_with(host, file="keys.yaml", edit_workflow=None):
        places = Destinations(project)
        keys = {handle: {"secret": places.block("age", handle)} for handle in ("a", "b", "c")}
        project.write(keys, backend="git:keys")
        (project.folder / "keys.yaml").rename(project.folder / file)
        project.apply("-f", file)
        project.run("init", "-f", file, "--ci", host, "--source", SOURCE)
        if edit_workflow:
            path = project.folder / ".github/workflows/keyctl-rotate.yml"
            path.write_text(edit_workflow(path.read_text()))
        remote.propose("start")
        remote.merge("start")
        remote.pull()

    return start_with


@pytest.fixture
def run_on_gitlab(remote, in_job, monkeypatch):
    monkeypatch.setattr(gitlab, "install_extras", lambda *_, **__: None)

    def run_job(source="web", code=0, **variables):
        variables = {"KEYCTL_FILE": "keys.yaml", "CI_COMMIT_BRANCH": "main", **variables}
        variables["CI_PIPELINE_SOURCE"] = source
        return in_job(remote.checkout(), gitlab.main, "rotate", variables, code)

    return run_job


def open_to_everyone(project, handle):
    project.org.update(project.id_of(handle), {"ipAccessList": [{"source": "0.0.0.0/0"}]})


def test_on_github_the_named_keys_rotate_and_a_held_key_names_the_input(project, start, run):
    start("github")
    open_to_everyone(project, "b")

    log = run("rotate", event="workflow_dispatch", keys="a, b", code=1).log

    assert project.names() == ["a", "a", "b", "c"]
    assert "run the `keyctl-rotate` workflow in GitHub Actions with `keys` set to `b`" in log


def test_a_workflow_without_the_input_is_not_recommended(project, start, run):
    start("github", edit_workflow=lambda text: text.replace("keys: ${{ inputs.keys }}", ""))
    open_to_everyone(project, "b")

    log = run("rotate", event="workflow_dispatch", keys="b", code=1).log

    assert ("`keys` set to" in log, "run `keyctl rotate b`" in log) == (False, True)


def test_a_key_whose_file_awaits_its_merge_is_held(project, remote, start, run):
    start("github")
    remote.protect()
    run("rotate", event="workflow_dispatch", keys="a")
    assert "Merge " in run("rotate", event="workflow_dispatch", keys="a", code=1).log

    remote.merge(*remote.rescues())
    run("rotate", event="workflow_dispatch", keys="a")
    assert project.names() == ["a", "a", "a", "b", "c"]


def test_a_key_that_only_the_states_branch_vouches_for_is_held(project, remote, start, run):
    start("github")
    project.org.update(project.id_of("a"), {"name": "someone else's"})
    keys_before = json.dumps(project.org.keys[project.id_of("a")])

    run("rotate", event="workflow_dispatch", keys="a b", code=1)

    assert project.names() == ["b", "b", "c", "someone else's"]
    assert json.dumps(project.org.keys[project.id_of("a")]) == keys_before


def test_text_that_is_no_handle_changes_nothing_and_stays_text(project, start, run, run_on_gitlab):
    start("github")
    secret = project.issued[1]
    hostile = f"a\n::add-mask::x ##[error]x \x1b[2J <img> [x](//e.test) @team --target {secret}"

    for handles in (hostile, ","):
        job = run("rotate", event="workflow_dispatch", keys=handles, code=1)
        logs = job.log + run_on_gitlab(KEYCTL_ROTATE=handles, code=1)
        assert not [part for part in ("::add-mask", "##[", "\x1b", secret) if part in logs]
        outside_code = re.sub(r"(`+).*?\1", "", job.summary, flags=re.DOTALL)
        assert not re.search(r"(?<!\\)<img|(?<!\\)\[x\]\(|@team|\x1b", outside_code)
        assert secret not in job.summary
    assert project.names() == ["a", "b", "c"]


def test_on_gitlab_each_manifest_has_its_own_variable(project, start, run_on_gitlab):
    start("gitlab", file="prod.yaml")
    pipeline = yaml.safe_load((project.folder / ".gitlab/keyctl-prod.yml").read_text())
    assert pipeline["keyctl-prod-rotate"]["rules"][-1]["if"].endswith("&& $KEYCTL_PROD_ROTATE")
    for job in ("keyctl-prod-plan", "keyctl-prod-apply"):
        assert "$KEYCTL_PROD_ROTATE == null" in pipeline[job]["rules"][-1]["if"]
    open_to_everyone(project, "b")

    log = run_on_gitlab(
        KEYCTL_FILE="prod.yaml", KEYCTL_PROD_ROTATE="a b", KEYCTL_ROTATE="c", code=1
    )

    assert project.names() == ["a", "a", "b", "c"]
    assert "with `KEYCTL_PROD_ROTATE` set to `b`" in log


def test_a_schedule_on_gitlab_ignores_the_variable(project, start, run_on_gitlab):
    start("gitlab")
    assert "ignores KEYCTL_ROTATE" in run_on_gitlab("schedule", KEYCTL_ROTATE="a")
    assert project.names() == ["a", "b", "c"]
