"""Exit statuses, the environment, terminals, and the sandbox flag."""

import json
import os
import re
import signal
import subprocess
import sys

import jsonschema
import pytest
import requests

from reconciler.sandbox import KEY_ID, KEY_SECRET
from reconciler.version import __version__
from tests.support.command_line import all_commands, run_on_terminal
from tests.support.services import BIN, ROOT


@pytest.mark.parametrize(
    "arguments",
    [
        ["plan", "--nope"],
        ["nope"],
        [],
        ["plan", "--format", "xml"],
        ["apply", "--parallelism", "0"],
        ["audit", "--unused-for", "soon"],
        ["plan", "--destroy", "--replace", "app"],
        ["plan", "--no-refresh", "--out", "plan.json"],
        ["plan", "--sandbox", "--api-url", "https://example.test"],
        ["plan", "--replace", "nobody"],
        ["plan", "-f", "missing.yaml"],
    ],
)
def test_a_usage_error_exits_with_1_and_not_2(project, arguments):
    assert project.write({"app": {}}).run(*arguments, code=1).err


def test_version_and_completion(project):
    assert project.run("--version").out == f"keyctl {__version__}\n"
    words = {
        "_KEYCTL_COMPLETE": "bash_complete",
        "COMP_WORDS": "keyctl plan --det",
        "COMP_CWORD": "2",
    }
    offered = subprocess.check_output([BIN / "keyctl"], env={**os.environ, **words}, text=True)
    assert offered == "plain,--detailed-exitcode\n"


def test_help_imports_no_slow_library():
    code = "import sys; from reconciler import cli; cli.run(['--help']); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"yaml", "jsonschema", "requests", "boto3", "filelock", "rich"} & {*loaded}


def test_every_schema_is_valid_and_the_manifests_is_printed(project):
    for path in (ROOT / "schemas").iterdir():
        jsonschema.Draft202012Validator.check_schema(json.loads(path.read_text()))
    printed = json.loads(project.run("schema").out)
    assert printed == json.loads((ROOT / "schemas/manifest.schema.json").read_text())


def test_without_a_terminal_or_approval_apply_stops(project):
    assert "--auto-approve" in project.write({"app": {}}).spawn("apply", code=1).err
    assert project.writes() == []


@pytest.mark.parametrize(("answer", "code", "names"), [(b"yes\n", 0, ["app"]), (b"y\n", 1, [])])
def test_on_a_terminal_apply_asks(project, answer, code, names):
    status, seen = run_on_terminal(project.write({"app": {}}), "apply", typed=[(b"'yes'", answer)])
    assert (status, project.names()) == (code, names)
    assert "\x1b[32m+" in seen


def test_a_change_made_while_apply_asks_is_noticed(project):
    project.write({"app": {}}).apply()
    project.write({"app": {"name": "new"}})
    status, seen = run_on_terminal(
        project,
        "apply",
        typed=[(b"'yes'", b"yes\n")],
        before_typing=lambda: project.org.update(project.id_of("app"), {"name": "theirs"}),
    )
    assert (status, project.names()) == (1, ["theirs"])
    assert 'name was "app", and is now "theirs"' in seen


def test_no_colour_in_a_pipe_or_with_no_color(project):
    assert "\x1b" not in project.write({"app": {}}).run("plan").text
    assert "\x1b[3" not in run_on_terminal(project, "plan", NO_COLOR="1")[1]


def test_a_long_wait_says_why(project):
    project.budgets.writes, project.budgets.window = 2, 1.6
    project.write({name: {} for name in "abc"})
    status, seen = run_on_terminal(project, "apply", "--auto-approve")
    assert status == 0
    assert re.search(r"rate limit: \d s", seen)
    assert re.search("━.*  1/3", seen)
    assert "Waiting, rate limit: " in project.run("destroy", "--auto-approve").err


def test_the_older_variable_names_and_a_v1_url_work(project, monkeypatch):
    monkeypatch.setenv("CLICKHOUSE_API_URL", project.sandbox.url + "/v1/")
    monkeypatch.delenv("CLICKHOUSE_CLOUD_API_SECRET")
    assert "CLICKHOUSE_CLOUD_API_SECRET is not" in project.write({"app": {}}).refused()
    monkeypatch.delenv("CLICKHOUSE_CLOUD_API_KEY")
    monkeypatch.setenv("CLICKHOUSE_TOKEN_KEY", KEY_ID)
    monkeypatch.setenv("CLICKHOUSE_TOKEN_SECRET", KEY_SECRET + "\n")
    project.apply()
    assert project.names() == ["app"]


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


def test_hash_prompts_without_echo(project):
    typed = [(b"Key ID", b"typed-key-id\n"), (b"Key secret", b"typed-secret\n")]
    status, seen = run_on_terminal(project, "hash", typed=typed)
    assert (status, 'keyIdSuffix: "y-id"' in seen, "typed" in seen) == (0, True, False)


@pytest.mark.parametrize(
    ("path", "command"), list(all_commands()), ids=[" ".join(p) for p, _ in all_commands()]
)
def test_help_says_when_to_use_a_command_and_gives_an_example(project, path, command):
    out = project.run(*path, "--help").out
    assert re.search(r"(Use|Run) it ", out)
    assert re.search(rf"Examples?:\n +keyctl {' '.join(path)}", out)
    assert all(option.help for option in command.params if option.opts[0].startswith("-"))


def test_options_that_do_nothing_are_unlisted_and_still_parse(project):
    assert not re.search("--allow-|--command-", project.run("destroy", "--help").out)
    assert "--file" not in project.run("schema", "--help").out
    project.write({}).run("destroy", "--auto-approve", "--allow-command", "--command-timeout=5")
    project.run("schema", "--file=x", "--state=y", "--sandbox", "--verbose")
