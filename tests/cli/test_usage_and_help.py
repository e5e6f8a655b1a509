"""Usage errors, help, the version, shell completion and `keyctl schema`."""

import json
import os
import re
import subprocess
import sys

import jsonschema
import pytest

from reconciler.cli import keyctl
from reconciler.version import __version__
from tests.support.command_line import all_commands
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
    version_line = rf"keyctl {re.escape(__version__)}( \(.+\))?\n"
    assert re.fullmatch(version_line, project.run("--version").out)
    assert project.run("version").out == project.run("--version").out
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


def test_help_lists_every_command_once_under_its_purpose(project):
    out = project.run("--help").out
    sections = dict(re.findall(r"^(\w[\w ]+):\n((?:  .*\n)+)", out, re.MULTILINE))
    del sections["Options"]
    listed = re.findall(r"^  (\w+) ", "".join(sections.values()), re.MULTILINE)
    assert sorted(listed) == sorted(keyctl.commands)
    assert "  plan " in sections["Change keys"]
    assert "  drift " in sections["Inspect keys"]
    assert "..." not in "".join(sections.values())


def test_only_check_and_rotate_ask_to_be_scheduled():
    scheduled = [
        path
        for path, command in all_commands()
        if re.search("on a schedule|daily|every day", " ".join(command.help.split()))
    ]
    assert sorted(scheduled) == [("check",), ("rotate",)]
