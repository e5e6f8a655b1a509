"""How many requests keyctl makes and how it keeps to rate limits, counted and never timed."""

import threading

import pytest

from reconciler.cloud import pacing
from reconciler.sandbox import ORGANIZATION_ID
from reconciler.state.local import LocalStore
from tests.support.project import KEYS_PATH
from tests.support.services import wait_until


def statuses(project):
    return {reply.status for _, reply in project.replies}


def many(count):
    return {f"k{number}": {} for number in range(count)}


@pytest.mark.parametrize(("headers", "writes"), [("own", 20), ("own", 25), ("none", 20)])
def test_no_429_by_the_headers_or_else_the_documented_limits(project, monkeypatch, headers, writes):
    monkeypatch.setattr(pacing, "DOCUMENTED_WINDOW", 0.5)
    vars(project.budgets).update(reads=40, writes=writes, window=0.5, headers=headers)
    project.write(many(3 * writes)).apply()
    assert statuses(project) == {200}


@pytest.mark.parametrize(
    ("reads", "writes", "headers"), [(10, None, "own"), (10, None, "none"), (40, 20, "reads")]
)
def test_other_budgets_than_expected_fail_nothing(project, monkeypatch, reads, writes, headers):
    monkeypatch.setattr(pacing, "DOCUMENTED_WINDOW", 0.5)
    vars(project.budgets).update(reads=reads, writes=writes, window=0.5, headers=headers)
    project.write(many(45)).apply()
    assert len(project.names()) == 45


def test_a_429_is_waited_out_without_a_second_key(project):
    vars(project.budgets).update(reads=20, writes=None, window=0.5)

    def rival(request, serve):
        probe = type(request)("GET", "/v1/whoami", {}, request.headers, b"", 0)
        while serve(probe).status != 429:
            pass
        return serve(request)

    project.fail("POST", "/keys", rival)
    project.write(many(3)).apply()
    assert 429 in statuses(project)
    assert project.names() == ["k0", "k1", "k2"]


@pytest.mark.parametrize("parallelism", [1, 4])
def test_creates_run_concurrently_on_reused_connections(project, parallelism):
    together, flying, peaks = threading.Barrier(parallelism, timeout=30), [], []

    def gather(request, serve):
        flying.append(request)
        peaks.append(len(flying))
        together.wait()
        flying.pop()
        return serve(request)

    project.fail("POST", "/keys", gather, times=-1)
    project.write(many(12)).apply("--parallelism", parallelism)
    assert max(peaks) == parallelism
    assert len({request.client_port for request in project.requests}) <= max(parallelism, 3)


def test_many_keys_need_two_requests_to_plan_and_few_saves(project, monkeypatch):
    saves, write = [], LocalStore.write
    monkeypatch.setattr(LocalStore, "write", lambda *given: saves.append(write(*given)))
    project.write(many(99)).apply()
    assert len(saves) < 150  # A create is on record three times.
    mark = len(project.requests)
    project.run("plan", "--detailed-exitcode")
    assert len(project.requests[mark:]) == 2


def test_a_list_from_before_another_applys_save_is_not_used(project, monkeypatch):
    locked = LocalStore.locked

    def overtaken(*given, **options):
        wait_until(lambda: len(project.replies) == 3, "the early list")
        project.spawn("apply", "--auto-approve")
        project.requests.clear()
        return locked(*given, **options)

    project.write({"app": {}}, organizationId=ORGANIZATION_ID)
    monkeypatch.setattr(LocalStore, "locked", overtaken)
    assert "No changes" in project.apply().out
    assert KEYS_PATH in [request.path for request in project.requests]
