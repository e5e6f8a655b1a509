"""Prints the table in docs/performance.md. Name some measurements to run only those."""

import os
import platform
import shlex
import sys
import tempfile
from collections.abc import Iterator, Sequence
from datetime import timedelta
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.bench import KEYCTL, UNLIMITED, Sample, bench
from reconciler.sandbox.budgets import Budgets
from tests.support.oversized import OVERSIZED
from tests.support.releases import RELEASES
from tests.support.remote import git
from tests.support.services import ROOT

Row = tuple[str, str, str, bool]  # Work, target, result, whether it is met.
APPLY = (KEYCTL, "apply", "--auto-approve")
PLAN = (KEYCTL, "plan", "--detailed-exitcode")


def _seconds(samples: Sequence[Sample]) -> str:
    return f"{median(sample.seconds for sample in samples):.2f} s"


def _ratio(first: Sequence[Sample], second: Sequence[Sample]) -> float:
    return median(a.seconds / b.seconds for a, b in zip(first, second, strict=True))


def _create(count: int, **budgets: Any) -> Sample:
    with bench(**budgets) as b:
        b.declare(count)
        sample = b.measure(*APPLY)
        assert b.keys_made == count
    return sample


def _official_loop(count: int) -> Sample:
    with bench() as b:
        role = next(role["id"] for role in b.sandbox.organization.roles if role["name"] == "Member")
        create = b.official.command(
            "key", "create", "--role-id", role, "--ip-allow", "203.0.113.0/24"
        )
        loop = f"for n in $(seq {count}); do {shlex.join(create)} --name key-$n; done"
        sample = b.measure("sh", "-c", loop)
        assert b.keys_made == count
    return sample


def create_20() -> Iterator[Row]:
    ours, theirs = zip(*((_create(20), _official_loop(20)) for _ in range(7)), strict=True)
    ratio = _ratio(theirs, ours)
    result = f"{ratio:.2f}x: {_seconds(ours)} against {_seconds(theirs)}"
    yield "Create 20 keys", "at least 3x as fast as a `clickhousectl` loop", result, ratio >= 3


def _paced(run: Sample, least: float) -> str:
    return f"{run.seconds / least:.2f}x: {run.seconds:.1f} s; {run.throttled} replies of 429"


def create_99() -> Iterator[Row]:
    run = _create(99)
    target = "at most 1.05x the 40 s that the limit imposes; no 429"
    yield "Create 99 keys", target, _paced(run, 40), run.seconds <= 42 and not run.throttled
    run = _create(99, headers="none")
    yield (
        "The same, with no rate-limit headers",
        "at most 1.10x",
        _paced(run, 40),
        run.seconds <= 44,
    )


def git_state() -> Iterator[Row]:
    with bench() as b:
        origin = b.folder / "origin.git"
        git(b.folder, "init", "--bare", origin)
        git(b.folder, "init")
        git(b.folder, "remote", "add", "origin", origin)
        (origin / "hooks/pre-receive").write_text("#!/bin/sh\nsleep 1\n")
        (origin / "hooks/pre-receive").chmod(0o755)
        b.declare(99, "{}\nbackend: git:bench")
        run = b.measure(*APPLY)
        pushes = git(origin, "rev-list", "--count", "keyctl-state/bench")
        assert b.keys_made == 99
    work, result = (
        "The same, with the state in Git at 1 s a push",
        f"{_paced(run, 40)}; {pushes} pushes",
    )
    yield work, "at most 1.25x", result, run.seconds <= 50


def other_budgets() -> Iterator[Row]:
    for work, budgets in (
        ("with headers that describe only the reads", {"headers": "reads"}),
        ("under one budget of 10", {"reads": 10, "writes": None}),
        (
            "under one budget of 10, with no headers",
            {"reads": 10, "writes": None, "headers": "none"},
        ),
    ):
        run = _create(99, **budgets)  # A failure ends the benchmark.
        result = f"99 made in {run.seconds:.1f} s; {run.throttled} replies of 429"
        yield f"The same, {work}", "no failure", result, True


def rotate_40() -> Iterator[Row]:
    with bench(latency=0, **UNLIMITED) as b:
        b.declare(40, "{rotation: {every: 30d}}")
        b.measure(*APPLY)
        organization, services = b.sandbox.organization, b.sandbox.api.services
        service_ids = [services.add(f"service-{number}") for number in range(10)]
        services.add_endpoint(service_ids[0], None, list(organization.keys)[1:])
        organization.clock_offset = timedelta(days=31)
        b.sandbox.latency, b.sandbox.api.budgets = 0.1, Budgets()
        run = b.measure(KEYCTL, "rotate", "--auto-approve")
        assert len(services.wide(service_ids[0])["openApiKeys"]) == 80
    work = "Rotate 40 keys, all bound to one endpoint, among 10 services"
    yield work, "at most 1.15x the 40 s that 81 writes impose", _paced(run, 40), run.seconds <= 46


def _round_trips_after_a_leak(command: Sequence[str], last_method: str) -> tuple[int, Sample]:
    """Run a command for one of three keys, while the other two have drifted."""
    with bench(latency=0, **UNLIMITED) as b:
        b.declare(3)
        b.measure(*APPLY)
        organization = b.sandbox.organization
        for key_id, key in list(organization.keys.items()):
            if key["name"] in ("key-1", "key-2"):
                organization.update(key_id, {"name": f"{key['name']}, renamed"})

        # The latency is long, so that start-up cannot pass for a round trip.
        b.sandbox.latency = 1.0
        sample = b.measure(*command, "--auto-approve")
        return b.round_trips_until(last_method), sample


def leaks() -> Iterator[Row]:
    revoke = (KEYCTL, "revoke", "key-0")
    replace = (KEYCTL, "apply", "--replace", "key-0", "--target", "key-0")
    for work, command, last_method, most in (
        ("`revoke`, until the key is disabled", revoke, "PATCH", 2),
        ("`--replace`, until the key is deleted", replace, "DELETE", 4),
    ):
        round_trips, sample = _round_trips_after_a_leak(command, last_method)
        result = f"{round_trips} round trips; {sample.requests} requests in all"
        yield work, f"at most {most} round trips in a row", result, round_trips <= most


def start_up() -> Iterator[Row]:
    with bench(latency=0, **UNLIMITED) as b:
        b.declare(99)
        b.measure(*APPLY)
        b.sandbox.latency = 0.1
        script = (sys.executable, str(Path(__file__).with_name("bare.py")))
        commands = (PLAN, script, (KEYCTL, "--help"), b.official.command("key", "list", "--all"))
        rounds = [[b.measure(*command) for command in commands] for _ in range(21)]
    plan, bare, helps, official = zip(*rounds, strict=True)
    ratio, requests = _ratio(plan, bare), max(sample.requests for sample in plan)
    result = (
        f"{requests} requests; {ratio:.2f}x: {_seconds(plan)} against {_seconds(bare)}. "
        f"`clickhousectl cloud key list --all`: {_seconds(official)}"
    )
    target = "at most 2 requests, and 1.0x a bare script"
    yield "Plan, 99 unchanged keys", target, result, requests <= 2 and ratio <= 1
    ratio = _ratio(helps, bare)
    yield "`--help`", "at most 0.4x that script", f"{ratio:.2f}x: {_seconds(helps)}", ratio <= 0.4


def _set_up(source: Path, script: str) -> Sample:
    with bench() as b:
        b.declare(99)
        variables = [f"{name}={os.environ[name]}" for name in os.environ if _is_pips(name)]
        variables += [f"PYTHON={os.path.realpath(sys.executable)}", f"SOURCE={source}"]
        return b.measure("env", *variables, "PIP_NO_CACHE_DIR=1", "bash", "-ec", script)


def _is_pips(name: str) -> bool:
    """What it takes to reach this machine's package index."""
    return name.startswith(("PIP_", "SSL_", "REQUESTS_")) or name == "HOME"


def set_up() -> Iterator[Row]:
    """Each Action's install, and its next step, which pays for any bytecode that is missing."""
    prepare = "reconciler.pipelines.github prepare"
    released = (
        '"$PYTHON" -I -m venv env; env/bin/python -I -m pip install --quiet "$SOURCE"; '
        f"env/bin/python -I -m {prepare}"
    )
    locked = f'bash "$SOURCE/locks/install.sh" "$PYTHON" "$PWD/env"; bash env/module {prepare}'
    ours, theirs = [], []
    for _ in range(5):
        for samples, commit, script in ((ours, "HEAD", locked), (theirs, RELEASES[2], released)):
            with tempfile.TemporaryDirectory() as source:
                git(ROOT, "clone", ".", source)
                git(source, "checkout", commit)
                samples.append(_set_up(Path(source), f"unset HTTP_PROXY HTTPS_PROXY; {script}"))
    ratio = _ratio(ours, theirs)
    result = f"{ratio:.2f}x: {_seconds(ours)} against {_seconds(theirs)}"
    target = "at most a third of a plain `pip install`'s"
    yield "The Action's set-up", target, result, ratio <= 1 / 3


def _apply_then_plan(count: int) -> tuple[Sample, Sample]:
    with bench(latency=0, **UNLIMITED) as b:
        b.declare(count)
        return b.measure(*APPLY), b.measure(*PLAN)


def scale() -> Iterator[Row]:
    rounds = [(*_apply_then_plan(100), *_apply_then_plan(1000)) for _ in range(5)]
    few_applies, few_plans, applies, plans = zip(*rounds, strict=True)
    for name, many, few in (("Plan", plans, few_plans), ("Apply", applies, few_applies)):
        ratio, peak = _ratio(many, few), max(sample.megabytes for sample in many)
        result = f"{ratio:.1f}x: {_seconds(many)} against {_seconds(few)}; {peak:.0f} MB"
        target = "at most 12x as long; under 100 MB"
        yield f"{name}, 1,000 keys against 100", target, result, ratio <= 12 and peak < 100


def limits() -> Iterator[Row]:
    seconds, peak = 0.0, 0.0
    with bench() as b:
        for make in OVERSIZED.values():
            (b.folder / "keys.yaml").write_text(make())
            runs = [b.measure(KEYCTL, "validate", status=1) for _ in range(3)]
            seconds = max(seconds, median(run.seconds for run in runs))
            peak = max(peak, *(run.megabytes for run in runs))
    result = f"at worst {seconds:.2f} s and {peak:.0f} MB"
    yield (
        "Refuse a manifest past a limit",
        "under 2 s and 200 MB",
        result,
        seconds < 2 and peak < 200,
    )


def main(names: Sequence[str]) -> None:
    print(f"Against the sandbox, on Python {platform.python_version()}, {platform.machine()}.\n")
    print("| Work | Target | Measured | Met |\n| --- | --- | --- | --- |")
    for measurement in (
        create_20,
        create_99,
        git_state,
        other_budgets,
        rotate_40,
        leaks,
        start_up,
        set_up,
        scale,
        limits,
    ):
        if not names or measurement.__name__ in names:
            for *cells, met in measurement():
                print(f"| {' | '.join(cells)} | {'yes' if met else 'no'} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
