"""The README, the docs and the examples agree with what keyctl does."""

import inspect
import json
import re
import shlex
import subprocess
from itertools import pairwise
from typing import Self

import click
import pytest
import yaml
from markdown_it import MarkdownIt

import reconciler
from reconciler.cli import keyctl
from reconciler.model.lifecycle import Keyring, Phase, Stage
from reconciler.system.schema_files import schema_text
from tests.support.command_line import all_commands
from tests.support.services import ROOT, free_port

README, DOCS = ROOT / "README.md", ROOT / "docs"
TUTORIAL = DOCS / "tutorial.md"
PAGES = [README, ROOT / "CONTRIBUTING.md", ROOT / "SECURITY.md", *sorted(DOCS.rglob("*.md"))]


def path_from_root(page):
    return page.relative_to(ROOT).as_posix()


def tokens(page):
    for token in MarkdownIt("commonmark").enable("table").parse(page.read_text()):
        yield from (token, *(token.children or ()))


def fences(page, language):
    return [t.content for t in tokens(page) if t.type == "fence" and t.info == language]


def spans(*pages):
    return " ".join(t.content for page in pages for t in tokens(page) if t.type == "code_inline")


def anchors(page):
    """Return the anchor that GitHub and GitLab give each heading of a page."""
    page_tokens = MarkdownIt("commonmark").parse(page.read_text())
    headings = [text.content for tag, text in pairwise(page_tokens) if tag.type == "heading_open"]
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


MANIFESTS = {
    f"{path_from_root(page)}-{number}": text
    for page in PAGES
    if page != TUTORIAL
    for number, text in enumerate(fences(page, "yaml"), 1)
    if not text.startswith("# .")  # Another tool's file begins with its name.
} | {path.name: path.read_text() for path in (ROOT / "examples").glob("*.yaml")}


@pytest.mark.parametrize("name", MANIFESTS)
def test_each_manifest_is_valid_and_applies(project, name):
    # The key to import exists only in the reader's organization.
    text = re.sub(r"importId: \S+", f"importId: {project.stranger('old')['id']}", MANIFESTS[name])
    (project.folder / "keys.yaml").write_text(text)
    assert project.run("validate").err == ""
    elsewhere = re.search(r"^\s*(backend|secret|queryEndpoints):", text, re.MULTILINE)
    flags = ["--sandbox"] if elsewhere else []
    project.apply(*flags)
    project.run("plan", "--detailed-exitcode", *flags)


def test_the_readme_shows_the_real_plan(project):
    (project.folder / "keys.yaml").write_text(fences(README, "yaml")[0])
    printed = project.run("plan", "--sandbox").out
    assert re.sub("[0-9a-f]{64}", "…", printed) == fences(README, "text")[0]


def test_the_tutorial_works_as_written(project):
    script, shown = ["set -e", "trap 'kill $(jobs -p)' ERR"], []
    for token in (token for token in tokens(TUTORIAL) if token.type == "fence"):
        if token.info == "yaml":
            script.append(f"printf %s {shlex.quote(token.content)} > keys.yaml")
        elif token.info == "sh":
            script.append(re.sub("(keyctl check.*)", r"\1 || test $? = 2", token.content))
        else:
            script.append("echo NEXT")
            shown.append(token.content.splitlines())
    text = "\n".join(script).replace("8123", str(free_port()))
    ran = subprocess.run(["bash", "-c", text], capture_output=True, text=True, timeout=120)
    assert ran.returncode == 0, ran.stderr
    for lines, printed in zip(shown, ran.stdout.split("NEXT")[:-1], strict=True):
        assert [line for line in lines if line not in printed] == []
    assert (len(shown), project.requests) == (5, [])


def test_every_input_of_the_action_is_documented():
    action = yaml.safe_load((ROOT / "action.yml").read_text())
    assert {*action["inputs"], *action["outputs"]} <= {*spans(DOCS / "github.md").split()}


def test_the_python_example_runs(project, capsys):
    (project.folder / "keys.yaml").write_text(fences(README, "yaml")[0])
    (example,) = fences(DOCS / "python-api.md", "python")
    exec(example, {})
    assert capsys.readouterr().out == "create etl []\n[('etl', 'done')]\n"


@pytest.mark.parametrize("page", PAGES, ids=path_from_root)
def test_each_command_line_parses(page):
    lines = [line for text in fences(page, "sh") for line in text.splitlines()]
    lines += [t.content for t in tokens(page) if t.type == "code_inline"]
    known = dict(all_commands())
    for line in (line for line in lines if line.startswith("keyctl ")):
        words = shlex.split(line.partition(">")[0], comments=True)[1:]
        depth = 2 if words[0] == "state" else 1
        if words[0].startswith("-"):
            command, arguments = keyctl, words  # An option of keyctl itself, such as --version.
        else:
            command, arguments = known[tuple(words[:depth])], words[depth:]
        _, left, _ = command.make_parser(click.Context(command)).parse_args(arguments)
        assert left == [], line


@pytest.mark.parametrize("page", PAGES, ids=path_from_root)
def test_each_link_leads_somewhere(page):
    for link in filter(None, (t.attrs.get("href") or t.attrs.get("src") for t in tokens(page))):
        if not link.startswith("https://"):
            file, _, anchor = link.partition("#")
            target = page.parent / file if file else page
            assert target.exists(), link
            if anchor:
                assert anchor in anchors(target), link


@pytest.mark.parametrize("page", PAGES[1:], ids=path_from_root)
def test_each_page_is_one_link_away_from_the_readme(page):
    assert f"({path_from_root(page)})" in README.read_text()


def test_every_command_option_field_and_public_name_is_documented():
    def fields(node):
        if isinstance(node, dict):
            yield from node.get("properties", ())
            for child in node.values():
                yield from fields(child)

    written = spans(*PAGES) + "".join(MANIFESTS.values())
    names = {*fields(json.loads(schema_text("manifest"))), *reconciler.__all__}
    for path, command in all_commands():
        names |= {" ".join(path), *(p.opts[-1] for p in command.params if p.opts[0][0] == "-")}
    assert [name for name in names if not re.search(rf"(?<![\w-]){name}(?![\w-])", written)] == []


def test_the_life_cycle_diagram_has_every_state_and_transition():
    page = DOCS / "architecture.md"
    drawn = set(re.findall(r"\w+", fences(page, "mermaid")[0] + spans(page)))
    steps = [name for name, member in vars(Keyring).items() if inspect.isfunction(member)]
    transitions = {
        name for name in steps if vars(Keyring)[name].__annotations__.get("return") is Self
    }
    assert len(transitions) > 10
    names = {*transitions, *Stage.__members__, *Phase.__members__}
    assert {name for name in names - drawn if not name.startswith("_")} == set()


def test_the_path_of_an_apply_names_functions_that_exist():
    text = (DOCS / "architecture.md").read_text()
    steps = re.findall(r"^\| \d+ \| `(\S+)` \| `(\S+)` \|", text, re.MULTILINE)
    assert len(steps) > 10
    for file, name in steps:
        function = name.rpartition(".")[2]
        assert f"def {function}(" in (ROOT / "reconciler" / file).read_text()
