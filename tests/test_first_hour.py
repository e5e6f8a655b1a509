"""A newcomer with five keys and no Git repository follows the docs for a laptop."""

import json
import os
import shlex
import subprocess
import sys

from markdown_it import MarkdownIt

from reconciler.sandbox import KEY_ID, KEY_SECRET
from tests.support.command_line import run_on_terminal
from tests.support.project import OFFICE
from tests.support.services import ROOT

CONSOLE_KEYS = ["Grafana", "terraform (prod)", "dbt", "Anna's laptop", "billing-export"]

# The newcomer's program calls the API with the key in its environment, and notes which key it is.
MY_APP = f"""#!{sys.executable}
import json, os, requests
key_id, secret = os.environ["CLICKHOUSE_CLOUD_API_KEY"], os.environ["CLICKHOUSE_CLOUD_API_SECRET"]
url = os.environ["CLICKHOUSE_API_URL"] + "/v1/organizations"
requests.get(url, auth=(key_id, secret)).raise_for_status()
with open("used.json", "w") as file:
    json.dump({{"keyId": key_id, "keySecret": secret}}, file)
"""


def edit_manifest(project, diff):
    lines = diff.splitlines()
    before = "".join(f"\n{line[1:]}" for line in lines if line[0] != "+") + "\n"
    after = "".join(f"\n{line[1:]}" for line in lines if line[0] != "-") + "\n"
    manifest = project.folder / "keys.yaml"
    assert manifest.read_text().count(before) == 1
    # The newcomer puts their own address in the access list.
    manifest.write_text(manifest.read_text().replace(before, after.replace(*OFFICE, "127.0.0.1")))


def type_command(project, line, monkeypatch):
    """Run one line of the docs as the newcomer would, and return what it printed."""
    if line.startswith("export "):
        assignments = shlex.split(line, comments=True)[1:]
        for assignment, value in zip(assignments, (KEY_ID, KEY_SECRET), strict=True):
            monkeypatch.setenv(assignment.removesuffix("=…"), value)
        return ""

    if line.startswith("keyctl "):
        arguments = shlex.split(line, comments=True)[1:]
        status, screen = run_on_terminal(project, *arguments, typed=[(b"accepted", b"yes\n")])
    else:
        ran = subprocess.run(["bash", "-c", line], capture_output=True, text=True, timeout=60)
        status, screen = ran.returncode, ran.stdout + ran.stderr
    assert status == 0, screen
    return screen


def follow(text, project, monkeypatch):
    """Carry out each code block of a page, starting without credentials and outside Git."""
    monkeypatch.delenv("CLICKHOUSE_CLOUD_API_KEY")
    monkeypatch.delenv("CLICKHOUSE_CLOUD_API_SECRET")
    monkeypatch.setenv("GIT_CEILING_DIRECTORIES", str(project.folder.parent))
    for block in MarkdownIt().parse(text):
        if block.info == "diff":
            edit_manifest(project, block.content)
        elif block.type == "fence":
            for line in block.content.splitlines():
                screen = type_command(project, line, monkeypatch)
                assert "error" not in screen.lower(), screen
                assert "warning" not in screen.lower(), screen


def test_the_readme_imports_the_keys_without_changing_them(project, monkeypatch):
    imported = [project.stranger(name) for name in CONSOLE_KEYS]
    settings_before = {key["id"]: dict(project.org.keys[key["id"]]) for key in imported}
    readme = (ROOT / "README.md").read_text()

    follow(readme.partition("\n## On a laptop\n")[2].partition("\n## ")[0], project, monkeypatch)

    assert {key_id: project.org.keys[key_id] for key_id in settings_before} == settings_before
    recorded_ids = {key["id"] for key in project.state()["keys"].values()}
    assert recorded_ids == {*settings_before, project.admin_id}


def test_the_guide_imports_adds_uses_rotates_and_renames_without_an_error(project, monkeypatch):
    imported = [project.stranger(name) for name in CONSOLE_KEYS]
    settings_before = {key["id"]: dict(project.org.keys[key["id"]]) for key in imported}
    (project.folder / "my-app").write_text(MY_APP)
    os.chmod(project.folder / "my-app", 0o700)

    follow((ROOT / "docs/laptop.md").read_text(), project, monkeypatch)

    assert {key_id: project.org.keys[key_id] for key_id in settings_before} == settings_before
    recorded_ids = {key["id"] for key in project.state()["keys"].values()}
    assert recorded_ids == {*settings_before, project.admin_id, project.id_of("loader")}

    first = json.loads((project.folder / "used.json").read_text())
    current = project.json("output", "loader")
    assert len({KEY_ID, first["keyId"], current["keyId"]}) == 3
    assert (project.works(first), project.works(current)) == (True, True)
    assert project.names().count("loader") == 2
    assert not (project.folder / ".git").exists()
    project.assert_converged()
