"""The steps of the GitHub Action, called directly without a runner."""

import base64
import gzip
import re
import subprocess

import pytest
import yaml

from reconciler.pipelines import apply_job, install
from tests.support.github import ADMIN_TOKEN, FORBIDDEN, error
from tests.support.pull_requests import merge_pull_request
from tests.support.remote import git


@pytest.fixture
def due(project, remote, github, places, run):
    """A key in an age file, applied by the pipeline a month ago."""
    project.write({"app": {"secret": places.block("age", "app"), "rotation": {"every": "30d"}}})
    run()
    merge_pull_request(remote, github)
    run("apply")
    remote.pull()
    project.travel(days=31)


def test_one_comment_for_each_manifest_stays_up_to_date(project, github, run):
    for _ in range(120):
        github.say(7, "looks good", "someone")
    project.write({"app": {}})
    job = run()
    assert (job.outputs["has-changes"], "1 to create" in job.summary) == ("true", True)
    assert github.comments[120]["body"].endswith(job.summary.rstrip())
    forged = github.comments[0]["body"] = github.comments[120]["body"]
    project.run("apply", "--expect", job.outputs["digest"])
    assert run(file="./keys.yaml").outputs["has-changes"] == "false"
    assert (len(github.comments), github.comments[0]["body"]) == (121, forged)
    assert "No changes" in github.comments[120]["body"]
    (project.folder / "other.yaml").write_text("version: 1\nkeys:\n")
    job = run(code=1, file="other.yaml")
    assert (job.outputs, job.log.startswith("::error file=other.yaml,line=2,")) == ({}, True)
    assert "No plan could be made" in github.comments[121]["body"]


@pytest.mark.parametrize(
    ("reply", "blames_a_permission"),
    [
        (FORBIDDEN, True),
        (error(403, "API rate limit exceeded"), False),
        (error(403, "Unable to create comment because issue is locked."), False),
        (error(502, "Bad gateway"), False),
    ],
)
def test_a_failed_comment_is_a_warning_with_its_real_cause(
    project, github, run, monkeypatch, reply, blames_a_permission
):
    github.refusing_comments = reply
    monkeypatch.delenv("CLICKHOUSE_CLOUD_API_KEY")
    project.write({})
    job = run(refresh="false")
    assert ("Not refreshed" in job.summary, reply.body["message"] in job.log) == (True, True)
    assert ("pull-requests: write" in job.log) == blames_a_permission


def test_a_plan_warns_of_what_the_merge_would_refuse_and_not_of_its_own_key(project, run):
    keys = {"applier": {"roles": ["Admin"]}, "reader": {"roles": [project.reader]}}
    project.write(keys).apply()
    project.run_as(project.secret("applier"))
    project.write({**keys, "other": {}}).apply()
    project.run_as(project.secret("reader"))
    project.write({"reader": {**keys["reader"], "rotation": {"trigger": "1", "overlap": "0s"}}})
    summary = run().summary
    assert (
        "applier: after the merge, keyctl will refuse to delete "
        "the key that the pipeline's apply job runs with"
    ) in summary
    assert ("vanish with the runner: reader" in summary, "reader: the merge" in summary) == (
        True,
        False,
    )


@pytest.mark.parametrize(
    ("author", "code"), [("someone", 1), ("other-app[bot]", 1), ("release-account", 0)]
)
def test_it_trusts_only_its_own_comment(project, remote, github, places, run, author, code):
    project.write({"app": {"secret": places.block("age", "app")}})
    run()
    github.comments[0]["user"]["login"] = author
    merge_pull_request(remote, github)
    job = run("apply", code=code, token=ADMIN_TOKEN)
    assert len(project.names()) == 1 - code
    assert ("no merged pull request has reviewed" in job.summary) == bool(code)
    assert github.comments[1]["body"].endswith(job.summary.rstrip())


def test_a_merge_leaves_a_due_rotation_to_rotate(project, remote, github, due, run):
    before = project.id_of("app")
    keys = yaml.safe_load((project.folder / "keys.yaml").read_text())["keys"]
    project.write({**keys, "old": {"importId": project.stranger("old")["id"]}})
    assert "1 to replace" in run(comment="false").summary
    assert "0 to replace" in run(no_rotate="true").summary
    merge_pull_request(remote, github, "import")
    run("apply")
    remote.pull()
    assert (project.id_of("app"), len(project.state()["keys"])) == (before, 2)
    assert "No changes" in run("apply").summary


def test_a_job_that_waited_starts_from_the_state_that_the_last_one_pushed(
    project, remote, due, run
):
    waiting = remote.checkout()
    run("rotate")
    assert "No rotation is due" in run("rotate", folder=waiting).summary


def test_a_commit_that_lands_during_the_run_is_kept(project, remote, places, due, run):
    def meanwhile(request, serve):
        (project.folder / "notes").write_text("unrelated")
        remote.propose("notes"), remote.merge("notes")
        return serve(request)

    project.fail("POST", "/keys", meanwhile)
    run("rotate")
    remote.pull()
    assert (places.read("age", "app")["id"], remote.rescues()) == (project.id_of("app"), [])
    assert ((project.folder / "notes").exists(), len(project.names())) == (True, 2)


def test_files_are_committed_with_s3_state_after_a_failure_and_despite_gitignore(
    project, remote, github, places, aws, run
):
    (project.folder / ".gitignore").write_text("*.age\n")
    age = {"age": {**places.block("age", "")["age"], "path": "apps/{handle}/key.age"}}
    keys = {"app": {"secret": age}, "failing": {"secret": {"command": ["false"]}}}
    project.write(keys, backend=f"s3://{aws.bucket()}/keys.json")
    run()
    merge_pull_request(remote, github)
    assert "Apply incomplete: 1 created" in run("apply", code=1, allow_command="true").summary
    assert git(remote.bare, "show", "--name-only", "--format=", "main") == "apps/app/key.age"


def test_what_a_killed_run_wrote_is_committed(project, remote, places, due, run, monkeypatch):
    def killed(*_):
        raise SystemExit

    folder = remote.checkout()
    with monkeypatch.context() as patch, pytest.raises(SystemExit):  # noqa: PT012
        patch.setattr(apply_job, "push_state_file", killed)
        run("rotate", folder=folder)
    assert "was killed" in run("rotate", folder=folder, steps=["rescue"], code=1).summary
    assert run("rotate", folder=folder, steps=["rescue"]).summary == ""
    remote.pull()
    assert (len(project.names()), project.alarms()) == (2, [])


def test_when_no_branch_takes_the_state_the_log_has_it(project, remote, places, due, run):
    project.fail("PATCH", "", lambda request, serve: remote.protect("*") or serve(request))
    log = run("rotate", code=1).log
    packed = base64.b64decode(re.search(r"keyctl-files: (\S+)", log)[1])
    remote.pull()
    subprocess.run(["tar", "-xz"], input=packed, check=True)
    assert (len(project.names()), places.read("age", "app")["id"]) == (2, project.id_of("app"))
    assert not [half for half in project.issued if half.encode() in gzip.decompress(packed)]


def test_a_file_that_cannot_be_pushed_leaves_the_old_key_in_service(
    project, remote, places, due, run
):
    project.fail("POST", "/keys", lambda request, serve: remote.protect("*") or serve(request))
    assert "cannot push secrets/app.json.age" in run("rotate", code=1).log
    project.travel(days=2)
    assert project.works(places.read("age", "app"))


def test_a_file_behind_a_link_is_committed(project, remote, github, places, run):
    (project.folder / "real").mkdir()
    (project.folder / "real/README").touch()
    (project.folder / "secrets").symlink_to("real")
    project.write({"app": {"secret": places.block("age", "app")}})
    run()
    merge_pull_request(remote, github)
    run("apply")
    remote.pull()
    assert project.works(places.read("age", "app"))


def test_a_job_that_cannot_push_at_all_changes_no_key(project, remote, due, run):
    folder = remote.checkout()
    git(folder, "remote", "set-url", "--push", "origin", remote.scratch / "read-only")
    assert "no key was changed" in run("rotate", folder=folder, code=1).summary
    assert len(project.names()) == 1


def test_drift_and_status_fail_the_job_and_say_why(project, due, run):
    assert "No drift" in run("drift").summary
    project.org.update(project.id_of("app"), {"name": "edited"})
    project.travel(days=1)
    assert "edited" in run("drift", code=1).summary
    assert "::error title=keyctl::app: its rotation was due" in run("status", code=1).log


@pytest.mark.parametrize(
    ("command", "said"), [("apply", "runs only on a branch"), ("destroy", "must be one of")]
)
def test_a_pull_request_cannot_be_applied(project, run, command, said):
    assert said in run(command, code=1, event="pull_request", steps=["prepare"]).log


def test_it_installs_only_what_the_job_needs(project, places, monkeypatch):
    secret = [places.block(kind, "app") for kind in ("vault", "sops", "github")]
    project.write({"app": {"secret": secret}}, backend="s3://bucket/keys.json")
    assert install.extras_to_install("keys.yaml", uses_destinations=False) == {"aws"}
    assert install.extras_to_install("keys.yaml", uses_destinations=True) == {
        "aws",
        "vault",
        "github",
    }
    monkeypatch.setenv("PATH", "")
    assert "sops" in install.extras_to_install("keys.yaml", uses_destinations=True)
