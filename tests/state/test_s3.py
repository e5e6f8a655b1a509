"""The S3 backend, with its lock and its lease."""

import json
import threading
from datetime import timedelta

import pytest
from botocore.client import BaseClient

from reconciler.core import clock
from reconciler.core.reporting import Reporter
from reconciler.destinations.vault import VaultSecret
from reconciler.state import bucket, lease
from reconciler.state.s3 import S3Store
from tests.support.services import wait_until


@pytest.fixture
def url(aws):
    return f"s3://{aws.bucket()}/prod/keys.json"


def stored(url):
    return json.loads(S3Store(url, Reporter()).read())


def test_the_state_lives_in_s3(project, url):
    project.write({"app": {}}, backend=url).apply()
    assert stored(url)["keys"]["app"]["id"] == project.secret("app")["id"]
    assert not project.state_path.exists()
    project.assert_converged()


def test_a_lock_names_its_holder_and_can_be_released(project, url):
    project.write({"app": {}}, backend=url)
    with S3Store(url, Reporter()).locked():
        error = project.refused()
        assert (", pid " in error, " s ago" in error, "keyctl state unlock" in error) == (True,) * 3
        project.run("plan")
        project.run("drift")
        assert "Released" in project.run("state", "unlock").out
        project.apply()
    assert "not locked" in project.run("state", "unlock").out


def test_two_applies_started_together_make_each_key_once(project, url):
    project.sandbox.latency = 0.1
    project.write({"a": {}, "b": {}}, backend=url)
    both = [project.start("apply", "--auto-approve") for _ in range(2)]
    ended = [project.finish(process, code=None) for process in both]
    assert all(ran.code == 0 or "is locked by" in ran.err for ran in ended)
    assert (len(project.writes()), project.names()) == (2, ["a", "b"])


def test_a_save_never_overwrites_another_writer(project, url, aws):
    theirs = {}

    def meddle(request, serve):
        theirs.update(stored(url), note="theirs")
        aws.s3.put_object(Bucket=url.split("/")[2], Key="prod/keys.json", Body=json.dumps(theirs))
        return serve(request)

    project.write({"app": {}}, backend=url).fail("POST", "/keys", meddle)
    error = project.apply(code=1).err
    assert ("changed by someone else" in error, "state push" in error) == (True, True)
    assert stored(url) == theirs
    rescued = json.loads((project.folder / "keys.errored.state.json").read_text())
    assert rescued["pending"]["app"]["key"]["id"] in project.org.keys


def test_a_write_whose_reply_is_lost_is_not_a_conflict(project, url, monkeypatch):
    call = BaseClient._make_api_call

    def twice(client, operation, parameters):
        if operation == "PutObject":
            call(client, operation, dict(parameters))
        return call(client, operation, parameters)

    monkeypatch.setattr(BaseClient, "_make_api_call", twice)
    project.write({"app": {}}, backend=url).apply()
    assert list(stored(url)["keys"]) == ["app"]


def test_moving_to_s3_is_one_step(project, url):
    project.write({"app": {}}).apply()
    assert "keyctl state push keys.state.json" in project.write({"app": {}}, backend=url).refused()
    project.run("state", "push", "keys.state.json")
    assert stored(url) == project.state()
    project.assert_converged()


def test_a_missing_bucket_is_not_an_empty_state(project, aws):
    assert (
        "NoSuchBucket" in project.write({"a": {}}, backend="s3://absent/k").run("plan", code=1).err
    )


def lock(url):
    return {"Bucket": url.split("/")[2], "Key": "prod/keys.json.lock"}


@pytest.mark.parametrize(("lease", "code"), [({"leaseSeconds": 300}, 0), ({}, 1)])
def test_a_lapsed_lease_is_taken_over_and_a_lock_without_one_never(
    project, url, aws, monkeypatch, lease, code
):
    ticket = {"id": "1", "holder": "a dead runner", "at": "2020-01-01T00:00:00Z", **lease}
    aws.s3.put_object(**lock(url), Body=json.dumps(ticket))
    assert "is locked by" in project.write({"app": {}}, backend=url).refused()
    monkeypatch.setattr(bucket, "_server_time", lambda reply: clock.now() + timedelta(minutes=6))
    assert "a dead runner" in project.apply(code=code).err
    assert project.names() == ["app"][code:]


def test_a_live_run_renews_its_lease_and_learns_when_it_has_lost_it(url, aws, monkeypatch):
    monkeypatch.setattr(lease, "LEASE", 1.0)
    lost = threading.Event()
    with S3Store(url, Reporter()).locked(on_loss=lost.set):
        wait_until(
            lambda: json.load(aws.s3.get_object(**lock(url))["Body"])["renewal"] > 2, "renewals"
        )
        wait_until(
            lambda: aws.s3.put_object(**lock(url), Body="theirs") and lost.wait(1), "the loss"
        )
    assert aws.s3.get_object(**lock(url))["Body"].read() == b"theirs"


def test_a_run_that_has_lost_its_lease_stops_writing(project, url, aws):
    def take_over(request, serve):
        aws.s3.put_object(**lock(url), Body="theirs")
        return serve(request)

    project.write({"a": {}, "b": {}}, backend=url).fail("POST", "/keys", take_over)
    assert "no longer holds" in project.apply("--parallelism", 1, code=1).err
    assert (project.names(), stored(url)["keys"]) == (["a"], {})
    assert not (project.folder / ".keyctl/secrets/a.json").exists()


def test_a_run_that_wakes_between_two_destinations_writes_no_more(
    project, url, places, monkeypatch
):
    def sleeps_after(*arguments):
        stamp = deliver(*arguments)
        monkeypatch.setattr(VaultSecret, "deliver", deliver)
        project.spawn("state", "unlock")
        project.spawn("apply", "--auto-approve", "--replace", "a")
        return stamp

    deliver, block = VaultSecret.deliver, [places.block(kind, "a") for kind in ("vault", "age")]
    project.write({"a": {"secret": block}}, backend=url).apply()
    monkeypatch.setattr(VaultSecret, "deliver", sleeps_after)
    project.write({"a": {"secret": block, "rotation": {"trigger": "1"}}}, backend=url)
    said = project.apply(code=1).err
    assert ("no longer holds" in said, "state push" in said) == (True, False)
    assert [project.works(places.read(kind, "a")) for kind in ("vault", "age")] == [True, True]


def test_a_run_that_has_lost_its_lease_changes_no_key(project, url, aws):
    def take_over(request, serve):
        aws.s3.put_object(**lock(url), Body="theirs")
        return serve(request)

    project.write({"a": {}}, backend=url).apply()
    project.write({}, backend=url).fail("GET", "/services", take_over)
    assert ("no longer holds" in project.apply(code=1).err, project.names()) == (True, ["a"])
