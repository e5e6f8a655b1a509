"""The `--sandbox` flag and the `keyctl sandbox` command."""

import json
import signal

import requests


def test_the_sandbox_flag_persists_and_touches_nothing_real(project, monkeypatch):
    monkeypatch.setenv("CI", "true")
    keys = {
        "app": {"secret": {"vault": {"path": "app"}}},
        "job": {"secret": {"command": ["touch", "ran"]}},
    }
    project.write(keys, backend="s3://real-bucket/keys.json")
    assert "(sandbox)" in project.apply("--sandbox").out
    assert project.json("plan", "--sandbox", "--detailed-exitcode")["sandbox"] is True
    assert project.requests == []
    assert {path.name for path in project.folder.iterdir()} == {"keys.yaml", ".keyctl"}
    assert (project.folder / ".keyctl/sandbox/secrets/app.json").exists()


def test_the_sandbox_command_serves_the_same_keys(project):
    project.write({"app": {}}).apply("--sandbox")
    server = project.start("sandbox")
    try:
        url = server.stdout.readline().strip().removeprefix("export CLICKHOUSE_API_URL=")
        secret = json.loads((project.folder / ".keyctl/sandbox/secrets/app.json").read_text())
        reply = requests.get(f"{url}/v1/whoami", auth=(secret["keyId"], secret["keySecret"]))
        assert reply.json()["result"]["keyId"] == secret["id"]
    finally:
        server.send_signal(signal.SIGTERM)
        project.finish(server, code=130)
