"""The Action's own steps, against the sandbox and a stand-in for GitHub's comment API."""

import json
import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
import yaml

from reconciler.sandbox import Sandbox
from reconciler.sandbox.messages import Reply
from tests.support.services import ROOT

ACTION = yaml.safe_load((ROOT / "action.yml").read_text())


class GitHub:
    def __init__(self):
        self.comments, self.read_only = [], False

    def __call__(self, request, _):
        assert request.headers["authorization"] == "Bearer the-token"
        match request.method, request.path.removeprefix("/repos/acme/keys/issues/").split("/"):
            case "GET", ["7", "comments"]:
                size, page = int(request.query["per_page"]), int(request.query["page"])
                return Reply(200, self.comments[size * (page - 1) : size * page])
            case "POST", ["7", "comments"] if not self.read_only:
                return Reply(201, self.add(json.loads(request.body)["body"], "Bot"))
            case "PATCH", ["comments", number] if not self.read_only:
                self.comments[int(number)].update(json.loads(request.body))
                return Reply(200, {})
        return Reply(403, {"message": "Resource not accessible by integration"})

    def add(self, body, kind):
        self.comments.append({"id": len(self.comments), "body": body, "user": {"type": kind}})
        return self.comments[-1]


def run_step(step, inputs, **env):
    context = {f"inputs.{name}": spec["default"] for name, spec in ACTION["inputs"].items()}
    context |= {f"inputs.{name}": value for name, value in inputs.items()}
    context |= {
        "inputs.github-token": "the-token",
        "steps.python.outputs.python-path": sys.executable,
    }
    own = {
        n: context[re.fullmatch(r"\$\{\{ (.*) }}", v)[1]] for n, v in step.get("env", {}).items()
    }
    command = ["bash", "--noprofile", "--norc", "-eo", "pipefail", "-c", step["run"]]
    return subprocess.run(command, env={**os.environ, **env, **own}, capture_output=True, text=True)


@pytest.fixture
def github():
    with Sandbox() as server:
        server.intercept = stand_in = GitHub()
        stand_in.url = server.url
        yield stand_in


def test_the_action(project, github, tmp_path_factory, monkeypatch):
    temp = tmp_path_factory.mktemp("runner")
    (temp / "event").write_text('{"pull_request": {"number": 7}}')
    runner = {
        "RUNNER_TEMP": str(temp),
        "GITHUB_ACTION_PATH": str(ROOT),
        "GITHUB_API_URL": github.url,
        "GITHUB_REPOSITORY": "acme/keys",
        "GITHUB_EVENT_PATH": str(temp / "event"),
        "GITHUB_OUTPUT": str(temp / "output"),
        "GITHUB_STEP_SUMMARY": str(temp / "summary"),
    }
    for module in ("pip", "venv", "reconciler", "yaml"):
        Path(f"{module}.py").write_text("raise SystemExit('code from the pull request ran')")
    make, install, plan = (step for step in ACTION["runs"]["steps"] if "run" in step)
    assert run_step(make, {}, **runner).returncode == 0
    # The install is real, but finds its dependencies here and not in a registry.
    (site,) = temp.glob("keyctl/lib/*/site-packages")
    (site / "tests.pth").write_text(sysconfig.get_path("purelib"))
    installed = run_step(install, {}, PIP_NO_INDEX="1", PIP_NO_BUILD_ISOLATION="0", **runner)
    assert (site / "reconciler").is_dir(), installed.stderr

    def act(code=0, **inputs):
        for name in ("output", "summary"):
            (temp / name).write_text("")
        ran = run_step(plan, inputs, **runner)
        assert ran.returncode == code, ran.stderr
        outputs = dict(line.split("=") for line in (temp / "output").read_text().splitlines())
        return outputs, (temp / "summary").read_text(), ran.stdout

    for _ in range(120):
        github.add("looks good", "User")
    project.write({"app": {}})
    outputs, summary, _ = act()
    assert (outputs.keys(), outputs["has-changes"]) == (ACTION["outputs"].keys(), "true")
    assert "1 to create" in summary
    assert github.comments[120]["body"].endswith(summary.rstrip())

    forged = github.comments[0]["body"] = github.comments[120]["body"]
    project.run("apply", "--expect", outputs["digest"])
    assert act(file="./keys.yaml")[0]["has-changes"] == "false"
    assert (len(github.comments), github.comments[0]["body"]) == (121, forged)
    assert "No changes" in github.comments[120]["body"]

    Path("other.yaml").write_text("version: 1\nkeys:\n")
    outputs, _, log = act(code=1, file="other.yaml")
    assert (outputs, log.startswith("::error file=other.yaml,line=2,")) == ({}, True)
    assert "No plan could be made" in github.comments[121]["body"]

    github.read_only = True
    monkeypatch.setenv("CLICKHOUSE_CLOUD_API_KEY", "")
    monkeypatch.setenv("CLICKHOUSE_CLOUD_API_SECRET", "")
    _, summary, log = act(refresh="false")
    assert ("Not refreshed" in summary, log.startswith("::warning")) == (True, True)
