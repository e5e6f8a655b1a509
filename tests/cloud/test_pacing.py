"""Requests are counted here, never timed."""

import threading

import pytest

from reconciler.cloud import pacing
from reconciler.state.local import LocalStore


def statuses(project):
    return {reply.status for _, reply in project.replies}


def many(count):
    return {f"k{number}": {} for number in range(count)}


@pytest.mark.parametrize("limit", [4, 10])
def test_the_limiter_follows_the_headers(project, limit):
    project.sandbox.api.rate_limit, project.sandbox.api.rate_window = limit, 0.3
    project.write(many(3 * limit)).apply()
    assert statuses(project) == {200}


def test_without_headers_the_documented_limit_holds(project, monkeypatch):
    monkeypatch.setattr(pacing, "DOCUMENTED_WINDOW", 0.3)
    project.sandbox.api.rate_limit, project.sandbox.api.rate_window = 10, 0.3

    def bare(request, serve):
        reply = serve(request)
        reply.headers.clear()
        return reply

    project.fail("*", "", bare, times=-1)
    project.write(many(25)).apply()
    assert statuses(project) == {200}


def test_a_429_is_waited_out_without_a_second_key(project):
    project.sandbox.api.rate_limit, project.sandbox.api.rate_window = 20, 0.5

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
